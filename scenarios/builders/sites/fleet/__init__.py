"""A fleet: a prosumer at every load of a feeder, with equipment that is drawn at random."""
