"""The scenario's tables. Their docstrings, and those of their keys, are docs/reference.md and an editor's tooltips."""
