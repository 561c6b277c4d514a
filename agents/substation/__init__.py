"""A flywheel at a transformer (Tziovani 2023, chapter 5). Charging and import are positive."""
