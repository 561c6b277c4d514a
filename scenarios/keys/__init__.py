"""The scenario's tables. Each key's docstring is its entry in docs/reference.md."""
