"""Turns what a run recorded into its tables, events and summary, and ranks the cases of a comparison."""
