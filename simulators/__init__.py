"""Thin mosaik simulators around the agents, plants and coordinators."""
