"""The built-in devices behind a meter: electric vehicles, heat pumps and hot-water tanks."""
