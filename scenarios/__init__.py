"""The way from a scenario to a run: its keys, the readers of its files, the builders, and the mosaik world."""
