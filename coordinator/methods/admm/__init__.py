"""The alternating direction method of multipliers, and its projection onto the network's limits."""
