"""Scheduling stores whose losses are not convex (Tziovani 2023, chapter 3). Charging is positive."""
