"""The model of a flywheel, and the identification of its parameters from a log."""
