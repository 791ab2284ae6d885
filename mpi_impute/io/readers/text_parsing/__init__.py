"""Numbers and dates that are written as text, in a file of any format or in a frame.

A `tally` of a column's values tells what it holds, and its `notation` how to decode them.
"""
