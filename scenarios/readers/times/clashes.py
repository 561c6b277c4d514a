"""Rows that clash with each other or with the clock."""

from collections.abc import Iterator

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.selection import Catalogue
from dercosim.scenarios.readers.tables.series_table import SeriesTable
from dercosim.scenarios.readers.times.timeline import Timeline
from dercosim.scenarios.readers.times.zones import local


def check_twins(catalogue: Catalogue, timeline: Timeline, rows: Ints, values: Floats, zone: str) -> None:
    """Rows for one time must agree, as those of overlapping exports do."""
    table, (first, second) = catalogue.table, values[timeline.twins]
    if (differ := (first != second) & ~(np.isnan(first) & np.isnan(second))).any():
        pair = timeline.twins[:, differ.argmax()]
        when = local(timeline.starts[timeline.rows == pair[1]][0], zone)
        cure = "keep one"
        if table.repeats == "day":
            when = f"{when[11:16]}, and no column of dates"
            cure = "add the dates, or keep one day"
        elif not table.zone_is_sure and not table.repeats:
            cure = "keep one, or set `zone` to the file's own if its clock went back then"
        for at, column in enumerate(table.cells.columns):
            is_label = at not in catalogue.series and table.parts[at] == table.part
            if is_label and len(column.take(rows[pair]).unique()) > 1:
                cure = catalogue.cure(at, [label or "" for label in column.take(rows).unique().to_pylist()])
                break
        raise InvalidInput(f"{table.cells.place(rows[pair[0]])}: there is more than one row for {when}; {cure}")


def check_clock(
    table: SeriesTable, source: Series, timeline: Timeline, rows: Ints, values: Floats, zone: str
) -> Iterator[str]:
    """A file with 24 hours on every day may keep a fixed offset or follow the clock. Only the `zone` key can tell."""
    skipped, is_told = timeline.skipped[np.isfinite(values[timeline.skipped])], source.zone or table.layout.even_days
    cure = f"set `zone` to the file's own: a fixed offset such as UTC+1, or {zone} if it does follow that clock"
    if table.zone_is_sure:
        cure = f"correct it, or set `zone` to {zone} to have such rows left out"
    if skipped.size and not is_told:
        raise InvalidInput(f"{table.cells.place(rows[skipped[0]])}: it has a time which {zone} skips; {cure}")
    if timeline.once.size and not (source.zone or table.zone_is_sure):
        raise InvalidInput(
            f"{table.cells.place(rows[timeline.once[0]])}: it has only once an hour which {zone} repeats; {cure}"
        )
    if skipped.size:
        day = local(table.stamps.wall_s[rows[skipped[0]]], "UTC")[:16]
        yield f"rows at times that {zone} skips are left out: {skipped.size}, from {day}"
