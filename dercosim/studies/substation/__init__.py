"""Studies of a flywheel at a substation (Tziovani 2023, chapter 5)."""
