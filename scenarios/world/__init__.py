"""The mosaik world of a run: its simulators, their connections and its workers."""
