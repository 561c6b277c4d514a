"""The keys of the grid and its feeders."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from dercosim.scenarios.keys.fields import Loss, Name, NotNegative, Number, Positive, Table, Whole
from dercosim.scenarios.keys.sources import Names, Sheet

NAMED_GRIDS = "simbench:", "pandapower:"


def _grid_source(value: Any) -> Any:
    if isinstance(value, str | Path | None) or hasattr(value, "ext_grid"):
        return value
    raise ValueError(f'must be a file, "simbench:CODE", "pandapower:NAME" or a pandapower net, not {value!r}')


class _Source(Table):
    background: bool = True
    """Keep the feeder's own loads, static generators and storage, as unbilled sites."""
    copies: Annotated[Whole, Field(ge=1)] = 1
    """How often the feeder is there, with all its sites. A copy's names end in #2, #3 and so on."""
    voltage_kv: Positive | None = None
    """Of a table of lines: the nominal voltage between phases."""
    source_bus: Names | None = None
    """Of a table of lines: one bus or a list, held at 1 p.u. By default the one bus to which no line leads."""
    sheet: Sheet | None = None
    """Of a table of lines, as for a series."""
    decimal: Literal[".", ","] | None = None
    """Of a table of lines, as for a series."""


class Feeder(_Source):
    name: Name
    """By which sites name it."""
    source: Annotated[Any, PlainValidator(_grid_source)]
    """A feeder file, "pandapower:NAME" or "simbench:CODE"."""


class Grid(_Source):
    source: Annotated[Any, PlainValidator(_grid_source)] = None
    """A feeder file, "pandapower:NAME" or "simbench:CODE". It is required unless `feeders` are listed."""
    v_min: Annotated[Number, Field(ge=0.5, le=1.5)] = 0.9
    """In p.u., at every bus."""
    v_max: Annotated[Number, Field(ge=0.5, le=1.5)] = 1.1
    """In p.u., at every bus."""
    feeders: list[Feeder] = Field(default_factory=list)
    """Several separate ones. The grid's `copies` and `background` then hold for each as well."""
    variation: Loss = 0.1
    """In a copy, each site's load and generation are scaled by their own draws within this share."""
    import_limit_kw: NotNegative | None = None
    """On what all feeders together draw at their sources."""
    export_limit_kw: NotNegative | None = None
    """On what all feeders together give back."""
