"""Results: their tables, summary and folder."""
