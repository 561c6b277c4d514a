"""Batteries: their parameters, losses, cells, converters and wear, and the plants that simulate them."""
