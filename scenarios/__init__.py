"""The scenario schema, readers of input files, and the wiring of the mosaik world."""
