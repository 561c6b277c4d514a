"""The steps from a table's column to a series in the product's units, on a run's steps."""
