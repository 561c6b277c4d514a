"""The physical models and their numerics, with the clock, event log, cache and checkpoint protocol that all share."""
