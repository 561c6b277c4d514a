"""The keys of the grid and its feeders."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator

from dercosim.scenarios.keys.fields import Loss, Name, NotNegative, Number, Positive, Table, Whole
from dercosim.scenarios.keys.sources import Names, Sheet

NAMED_GRIDS = "simbench:", "pandapower:"
USUAL_BAND_PU = 0.9, 1.1  # at a bus for which neither the scenario nor the feeder states limits
_MOST_LOADING = 5  # a larger share of the ratings was surely meant as a percentage


def _grid_source(value: Any) -> Any:
    if isinstance(value, str | Path | None) or hasattr(value, "ext_grid"):
        return value
    raise ValueError(f'must be a file, "simbench:CODE", "pandapower:NAME" or a pandapower net, not {value!r}')


def _share_of_ratings(value: float) -> float:
    if value > _MOST_LOADING:
        raise ValueError(f"is a share of the ratings, not a percentage; write {value / 100:g} for {value:g}%")
    return value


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
    v_min: Annotated[Number, Field(ge=0.5, le=1.5)] | None = None
    """The lowest voltage at every bus, in p.u. By default each bus has the limit that its feeder states, or 0.9."""
    v_max: Annotated[Number, Field(ge=0.5, le=1.5)] | None = None
    """The highest voltage at every bus, in p.u. By default each bus has the limit that its feeder states, or 1.1."""
    max_loading: Annotated[Positive, AfterValidator(_share_of_ratings)] | None = None
    """The share of its rated current that every line and transformer may carry, such as 0.8. By default each has the
    limit that its feeder states, or 1."""
    feeders: list[Feeder] = Field(default_factory=list)
    """Several separate ones. The grid's `copies` and `background` then hold for each as well."""
    variation: Loss = 0.1
    """In a copy, each site's load and generation are scaled by their own draws within this share."""
    import_limit_kw: NotNegative | None = None
    """On what all feeders together draw at their sources."""
    export_limit_kw: NotNegative | None = None
    """On what all feeders together give back."""
