"""The steps from a table's stamps to intervals of time in a known zone."""
