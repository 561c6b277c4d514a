"""The steps from a file's bytes to a table with named columns and a stamp for each row.

`series_table.read_table` drives them in this order. `cells` turns a file into text cells, by `delimited` for text and
by `workbooks` for spreadsheets. `layouts` recognises the files of known publishers, and `weather` and `nem12` bring
the odd ones into shape. `header` finds where the table begins and what its columns are called, and `diagnosis` says
why if there is none. `side_by_side` separates tables that share a header, and `titles` reads what stands above it.
Once a series is asked for, `headings` finds its column by name, and `numbers` converts its cells.
All of them hold a column as an Arrow array of strings, for which `columns` has the basic operations.
"""
