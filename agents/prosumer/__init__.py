"""The prosumer agent, with its vehicles, shared meters and planning under uncertainty."""
