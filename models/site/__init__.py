"""The plant of a site: its inverters, its connection to the grid, and droop control."""
