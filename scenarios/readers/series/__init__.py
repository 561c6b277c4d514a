"""The steps from a table's column to a series in the product's units, on a run's steps.

`reader` is the entry, and takes any value that a scenario may give for a series. For a file it asks `file_series`,
which has `selection` pick the column and rows and `units` decide the unit, and then has `meters` turn a counter's
readings into power, or `pv_power` turn irradiance into PV power. The result is a `track.Track` on the file's own
intervals. `reader` averages that over the run's steps, and `account` describes it for users.
`simbench` supplies SimBench's profiles in place of a file, and also its grids.
"""
