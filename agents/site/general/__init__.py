"""Planners of batteries, and the one model of a site that they share. Charging is positive."""
