"""Readers of the files that users bring.

`text` turns any file into bytes or text. A time series then passes through three packages: `tables` finds its
columns, `times` finds the interval for which each row stands, and `series` puts its values on a run's steps.
`feeders` reads grids, and `datasheets` fits models to tests of equipment; both use `tables` for their cells.
"""
