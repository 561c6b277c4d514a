"""Rows that clash with each other or with the clock."""

from collections.abc import Iterator

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.selection import Catalogue
from dercosim.scenarios.readers.tables.series_table import SeriesTable
from dercosim.scenarios.readers.times.timeline import Timeline
from dercosim.scenarios.readers.times.zones import local_time_text


def check_duplicates(catalogue: Catalogue, timeline: Timeline, rows: Ints, values: Floats, zone: str) -> None:
    """Check that rows for one time agree, as those of overlapping exports do. `rows` are the series' in its table."""
    table = catalogue.table
    dropped, kept = values[timeline.duplicates]
    differ = (dropped != kept) & ~(np.isnan(dropped) & np.isnan(kept))
    if not differ.any():
        return
    pair = timeline.duplicates[:, differ.argmax()]
    when = local_time_text(timeline.starts[timeline.rows == pair[1]][0], zone)
    remedy = "keep one"
    if table.repeats == "day":
        when = f"{when[11:16]}, and no column of dates"
        remedy = "add the dates, or keep one day"
    elif not table.zone_is_sure and not table.repeats:
        remedy = "keep one, or set `zone` to the file's own if its clock went back then"
    # If a label tells the two rows apart, they belong to different series.
    for at, column in enumerate(table.cells.columns):
        is_label = at not in catalogue.series and table.column_subtables[at] == table.subtable
        if is_label and len(column.take(rows[pair]).unique()) > 1:
            labels = [label or "" for label in column.take(rows).unique().to_pylist()]
            remedy = catalogue.where_remedy(at, labels)
            break
    raise InvalidInput(f"{table.cells.place(rows[pair[0]])}: there is more than one row for {when}; {remedy}")


def check_clock(
    table: SeriesTable, source: Series, timeline: Timeline, rows: Ints, values: Floats, zone: str
) -> Iterator[str]:
    """Check the rows at which the clocks change, and yield a note if some are left out.

    A file with 24 hours on every day may keep a fixed offset or follow the clock. Only the `zone` key can tell.
    """
    skipped = timeline.skipped[np.isfinite(values[timeline.skipped])]
    may_drop_rows = source.zone or table.layout.even_days
    remedy = f"set `zone` to the file's own: a fixed offset such as UTC+1, or {zone} if it does follow that clock"
    if table.zone_is_sure:
        remedy = f"correct it, or set `zone` to {zone} to have such rows left out"
    if skipped.size and not may_drop_rows:
        raise InvalidInput(f"{table.cells.place(rows[skipped[0]])}: it has a time which {zone} skips; {remedy}")
    if timeline.unrepeated.size and not (source.zone or table.zone_is_sure):
        place = table.cells.place(rows[timeline.unrepeated[0]])
        raise InvalidInput(f"{place}: it has only once an hour which {zone} repeats; {remedy}")
    if skipped.size:
        first_time = local_time_text(table.stamps.wall_s[rows[skipped[0]]], "UTC")[:16]
        yield f"rows at times that {zone} skips are left out: {skipped.size}, from {first_time}"
