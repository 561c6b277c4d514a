"""Studies of the coordinators and of the channel between them and the sites."""
