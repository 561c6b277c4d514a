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


class _FeederOptions(Table):
    """The keys that `[grid]` and each of its listed feeders have in common."""

    background: bool = True
    """Whether the feeder's own loads, static generators and storage are kept, as unbilled sites."""
    copies: Annotated[Whole, Field(ge=1)] = 1
    """The number of times that the feeder is there, with all its sites. A copy's names end in #2, #3 and so on."""
    voltage_kv: Positive | None = None
    """The nominal voltage between phases, for a feeder that is given as a table of lines."""
    source_bus: Names | None = None
    """The bus or list of buses held at 1 p.u., for a feeder that is given as a table of lines. By default it is the one
    bus to which no line leads.
    """
    sheet: Sheet | None = None
    """The sheet of a workbook that holds the table of lines. It is needed if several sheets hold numbers."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of a table of lines. It is needed if the table has only ambiguous numbers, such as 1.250."""


class Feeder(_FeederOptions):
    """An entry of `[[grid.feeders]]`: one of several separate feeders."""

    name: Name
    """The feeder's name, by which sites refer to it."""
    source: Annotated[Any, PlainValidator(_grid_source)]
    """The feeder to read: a file, "pandapower:NAME" or "simbench:CODE"."""


class Grid(_FeederOptions):
    """The `[grid]` table: the feeder or feeders on which the sites stand, and their limits."""

    source: Annotated[Any, PlainValidator(_grid_source)] = None
    """The feeder to read: a file, "pandapower:NAME" or "simbench:CODE". It is required unless `feeders` are listed."""
    v_min: Annotated[Number, Field(ge=0.5, le=1.5)] | None = None
    """The lowest voltage at every bus, in p.u. By default each bus has the limit that its feeder states, or 0.9."""
    v_max: Annotated[Number, Field(ge=0.5, le=1.5)] | None = None
    """The highest voltage at every bus, in p.u. By default each bus has the limit that its feeder states, or 1.1."""
    max_loading: Annotated[Positive, AfterValidator(_share_of_ratings)] | None = None
    """The share of its rated current that every line and transformer may carry, such as 0.8. By default each has the
    limit that its feeder states, or 1."""
    feeders: list[Feeder] = Field(default_factory=list)
    """Several separate feeders, in place of `source`. The grid's `copies` and `background` then hold for each as well.
    """
    variation: Loss = 0.1
    """In a copy of a feeder, each site's load and generation are scaled by their own random draws within this share."""
    import_limit_kw: NotNegative | None = None
    """The most that all feeders together may draw at their sources."""
    export_limit_kw: NotNegative | None = None
    """The most that all feeders together may give back at their sources."""
