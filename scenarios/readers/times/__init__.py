"""The steps from a table's stamps to intervals of time in a known zone.

While a table is read, `dates` makes a column of dates if it has none, `time_columns` joins the columns that tell the
time into one text a row, and `stamps` parses those texts. When a series is asked for, `file_zones` decides which clock
the stamps are on, `timeline` gives each row its interval, and `clashes` checks rows that repeat a time or that the
clock skips. `repeats` handles daily shapes and typical years at each of these stages, and maps them onto a run's dates.
`zones` has the conversions between clocks that they share.
"""
