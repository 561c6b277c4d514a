"""Interfaces to the optimisation solvers."""
