"""Users' own agents, planners and forecasters, and the vehicles that are written as one."""
