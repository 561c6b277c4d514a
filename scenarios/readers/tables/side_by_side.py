"""Tables that stand side by side under one header, each with its own times."""

from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import Cells
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS, Texts, to_mask
from dercosim.scenarios.readers.tables.headings import lowest_level
from dercosim.scenarios.readers.tables.numbers import is_number
from dercosim.scenarios.readers.times.dates import heading_stem
from dercosim.scenarios.readers.times.stamps import StampColumn, is_stamp, read_stamps
from dercosim.scenarios.readers.times.time_columns import names_end

_SAMPLE_ROWS = 12


def subtable_columns(names: list[str], body: Cells, stamp_columns: list[int]) -> list[range]:
    """Return the columns of each subtable, which is one of the tables that stand side by side.

    A further column of stamps with values of its own makes a subtable if it repeats the first one's heading, follows
    an empty column, or has another step or count of rows.
    """
    lead = stamp_columns[0]
    values_come_first = _has_values(body, range(lead)) and not _has_values(body, range(stamp_columns[-1], len(names)))
    starts = [0]
    last_stamp_column = lead
    for at in stamp_columns[1:]:
        # What comes before the first subtable's times comes before this one's too.
        start = at - lead if values_come_first or names[at - lead : at] == names[:lead] else at
        if start <= last_stamp_column:
            continue
        before = range(starts[-1] if values_come_first else last_stamp_column, start)
        if not _has_values(body, before) or not _has_values(body, range(start, len(names))):
            continue
        is_repeated = heading_stem(lowest_level(names[at])) == heading_stem(names[lead])
        if names_end(names[at]) and not is_repeated:
            continue
        is_apart = not names[start - 1] and not _count_filled(body.columns[start - 1])
        lead_stamps = body.columns[lead]
        stamps = body.columns[at]
        if is_repeated or is_apart or _differs_in_length(lead_stamps, stamps) or _differs_in_step(lead_stamps, stamps):
            starts.append(start)
            last_stamp_column = at
    return [range(start, end) for start, end in pairwise([*starts, len(names)])]


def _differs_in_step(first: Texts, second: Texts) -> bool:
    """Return whether two columns of stamps both have an even step, but not the same one."""
    steps_s = {_even_step_s(first), _even_step_s(second)}
    return len(steps_s) == 2 and 0 not in steps_s


def _even_step_s(texts: Texts) -> int:
    """Return the distance between a column's first stamps if they are evenly spaced, and otherwise zero."""
    try:
        stamps = read_stamps(StampColumn(texts[:_SAMPLE_ROWS]), place=str, order=None, usual_order="dmy")
    except InvalidInput:
        return 0
    distances_s = np.diff(stamps.wall_s)
    return int(distances_s[0]) if len(distances_s) > 1 and not np.ptp(distances_s) else 0


def _has_values(body: Cells, columns: range) -> bool:
    """Return whether any of these columns has a number in its first rows."""
    return any(is_number(cell or "") for at in columns for cell in body.columns[at][:HEAD_ROWS].to_pylist())


def _count_filled(texts: Texts) -> int:
    return int(to_mask(pc.not_equal(texts, "")).sum())


def _differs_in_length(first: Texts, second: Texts) -> bool:
    """Return whether one column's stamps go on below the other's last row, and the shorter has no hole above that."""
    shorter, longer = sorted((first, second), key=_count_filled)
    count = _count_filled(shorter)
    if _count_filled(shorter[:count]) != count:
        return False
    return count < len(longer) and is_stamp(longer[count].as_py() or "")
