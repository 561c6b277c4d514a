"""Studies of coordination on a feeder (Tziovani 2023, chapter 4)."""
