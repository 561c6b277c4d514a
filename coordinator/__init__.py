"""Coordination methods, and the executors that run local solves."""
