"""The producer agent, which bids a day ahead and operates a renewable plant (Tziovani 2023, chapter 6)."""
