"""Parsing numbers and dates that are stored as text, in a file of any format or in a frame.

A `tally` of a column's values tells what the column holds, and its `notation` how to parse them.
"""
