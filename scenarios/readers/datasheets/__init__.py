"""Users' tables of cells, converters, cycle life and flywheels, and the models that are fitted to them.

`table` acts first: it opens a file as a `Datasheet`, whose columns are found by name. One of `cells`, `converters`,
`cycle_life` and `flywheels` then checks the numbers that it needs. Those that fit a model from `dercosim.models`
return it with notes on how well it fits.
"""
