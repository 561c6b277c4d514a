"""Who decides: prosumers, producers, flywheel substations and the market."""
