"""The workers that run a coordination's solves, in threads or on Ray."""
