"""Studies of the battery planners, after the papers that they come from."""
