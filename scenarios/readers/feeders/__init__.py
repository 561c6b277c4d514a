"""Readers of feeder files: pandapower nets, MATPOWER cases and tables of lines."""
