"""The feeder: its branches, its limits, the branch-flow model and the AC power flow."""
