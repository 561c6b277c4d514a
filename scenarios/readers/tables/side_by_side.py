"""Tables that stand side by side under one header, each with its own times."""

import numpy as np
import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import HEAD, Cells, Texts, flags
from dercosim.scenarios.readers.tables.headings import lowest_level
from dercosim.scenarios.readers.tables.numbers import is_number
from dercosim.scenarios.readers.times.dates import heading_stem
from dercosim.scenarios.readers.times.stamps import StampColumn, is_stamp, read_stamps
from dercosim.scenarios.readers.times.time_columns import names_end

_SAMPLE = 12


def table_columns(names: list[str], body: Cells, dated: list[int]) -> list[range]:
    """The columns of each table. `dated` are the columns of stamps.

    A further column of stamps with values of its own makes a table if it repeats the first one's heading, follows an
    empty column, or has another step or count of rows.
    """
    lead = dated[0]
    values_come_first = _has_values(body, range(lead)) and not _has_values(body, range(dated[-1], len(names)))
    firsts = [0]
    last_dated = lead
    for at in dated[1:]:
        # What comes before the first table's times comes before this one's too.
        first = at - lead if values_come_first or names[at - lead : at] == names[:lead] else at
        if first <= last_dated:
            continue
        before = range(firsts[-1] if values_come_first else last_dated, first)
        if not _has_values(body, before) or not _has_values(body, range(first, len(names))):
            continue
        is_repeated = heading_stem(lowest_level(names[at])) == heading_stem(names[lead])
        if names_end(names[at]) and not is_repeated:
            continue
        is_apart = not names[first - 1] and not _count(body.columns[first - 1])
        pair = body.columns[lead], body.columns[at]
        if is_repeated or is_apart or _differs_in_length(*pair) or _differs_in_step(*pair):
            firsts.append(first)
            last_dated = at
    return [range(first, end) for first, end in zip(firsts, [*firsts[1:], len(names)], strict=True)]


def _differs_in_step(first: Texts, second: Texts) -> bool:
    steps_s = {_even_step_s(first), _even_step_s(second)}
    return len(steps_s) == 2 and 0 not in steps_s


def _even_step_s(texts: Texts) -> int:
    """The one distance between a column's first stamps, or zero."""
    try:
        stamps = read_stamps(StampColumn(texts[:_SAMPLE]), str, None, "dmy")
    except InvalidInput:
        return 0
    distances_s = np.diff(stamps.wall_s)
    return int(distances_s[0]) if len(distances_s) > 1 and not np.ptp(distances_s) else 0


def _has_values(body: Cells, columns: range) -> bool:
    return any(is_number(cell or "") for at in columns for cell in body.columns[at][:HEAD].to_pylist())


def _count(texts: Texts) -> int:
    return int(flags(pc.not_equal(texts, "")).sum())


def _differs_in_length(first: Texts, second: Texts) -> bool:
    """Whether one column's stamps go on below the other's last row, and the shorter has no empty cell before that."""
    shorter, longer = sorted((first, second), key=_count)
    count = _count(shorter)
    return _count(shorter[:count]) == count and any(is_stamp(cell or "") for cell in longer[count:][:1].to_pylist())
