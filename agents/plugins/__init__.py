"""The wrappers that run users' own agents, planners and forecasters, and check all that they return."""
