"""Tables that stand side by side under one header, each with its own times."""

import re

import pyarrow.compute as pc

from dercosim.scenarios.readers.cells import HEAD, Cells, Texts, flags
from dercosim.scenarios.readers.headings import lowest_level
from dercosim.scenarios.readers.numbers import is_number
from dercosim.scenarios.readers.stamps import is_stamp
from dercosim.scenarios.readers.text import folded
from dercosim.scenarios.readers.times import names_end


def table_columns(names: list[str], body: Cells, dated: list[int]) -> list[range]:
    """The columns of each table. `dated` are the columns of stamps.

    A further table begins at a column of stamps that has values on both sides, if it repeats the first one's heading,
    follows an empty column, or has another count of rows.
    """
    firsts = [0]
    for at in dated[1:]:
        if not (_has_values(body, range(max(firsts[-1], dated[0]), at)) and _has_values(body, range(at, len(names)))):
            continue
        is_repeated = _stem(names[at]) == _stem(names[dated[0]])
        if names_end(names[at]) and not is_repeated:
            continue
        is_apart = not names[at - 1] and not _count(body.columns[at - 1])
        if is_repeated or is_apart or _differs_in_length(body.columns[dated[0]], body.columns[at]):
            # Labels that come before the first table's times come before this one's too.
            has_labels = names[at - dated[0] : at] == names[: dated[0]]
            firsts.append(at - dated[0] if has_labels else at)
    return [range(first, end) for first, end in zip(firsts, [*firsts[1:], len(names)], strict=True)]


def _stem(name: str) -> str:
    """Programs number a heading that comes again, as in time.1."""
    return re.sub(r"[ ._]*\(?\d\)?$", "", folded(lowest_level(name)))


def _has_values(body: Cells, columns: range) -> bool:
    return any(is_number(cell or "") for at in columns for cell in body.columns[at][:HEAD].to_pylist())


def _count(texts: Texts) -> int:
    return int(flags(pc.not_equal(texts, "")).sum())


def _differs_in_length(first: Texts, second: Texts) -> bool:
    """Whether one column's stamps go on below the other's last row, and the shorter has no empty cell before that."""
    shorter, longer = sorted((first, second), key=_count)
    count = _count(shorter)
    return _count(shorter[:count]) == count and any(is_stamp(cell or "") for cell in longer[count:][:1].to_pylist())
