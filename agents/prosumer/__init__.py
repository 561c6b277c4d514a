"""The prosumer agent, with its shared meters and planning under uncertainty."""
