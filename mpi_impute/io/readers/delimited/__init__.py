"""CSV and TSV files, as people and spreadsheets save them.

`sniffing` finds the `dialect` and the `header` from the start of a file. `chunks` cuts the rest
into chunks of whole records, at places that depend on the file alone, so that the ranks can divide
them. `parsing` turns a chunk into columns, without its `non_data_lines`. `partial_scan` counts what
a range of chunks holds, and `scan` decides each column's type from all of them. `reader` serves
rows from the spooled chunks, and parses only those that this rank has not seen.
"""
