"""Day-ahead bids and real-time operation of a renewable plant with a battery (Tziovani 2023, chapter 6)."""
