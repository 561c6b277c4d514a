"""The agents that make decisions: prosumers, producers, flywheel substations and the market."""
