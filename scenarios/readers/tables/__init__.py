"""The steps from a file's cells to a table with named columns."""
