"""Users' tables of cells, converters and cycle life, and the models that are fitted to them."""
