"""Where a file's table of series begins, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.scenarios.errors import Refusal
from dercosim.scenarios.readers.cells import HEAD, Cells, Texts, flags
from dercosim.scenarios.readers.layouts import Layout, recognise
from dercosim.scenarios.readers.numbers import is_number
from dercosim.scenarios.readers.stamps import is_stamp
from dercosim.scenarios.readers.text import words
from dercosim.scenarios.readers.units import unit_in

TIME_WORDS = r"time|date|datum|zeit|tijd|fecha|\b(hours?|hora|heure|ts|epoch|day|start|end|from|to|von|bis)\b"
_CALENDAR = "year|jahr|ano", "month|monat|mes", "day|tag|dia"
_WIDE = str.maketrans("（）［］", "()[]")
_SPREADSHEET_DAYS = 25_569  # from the day on which spreadsheets begin to count until 1970


@dataclass(frozen=True)
class Section:
    layout: Layout
    title: str  # all that stands above the header
    names: list[str]  # empty for a column that has none
    body: Cells  # all that stands below it
    dates: int  # a column that has a date in each row of data


def find_section(cells: Cells) -> Section:
    head = cells.rows(HEAD)
    if (layout := recognise(head)).reshape:
        head = (cells := layout.reshape(cells)).rows(HEAD)
    if not (counts := _stamp_counts(head)) or max(counts.values()) < 2 < len(head):
        head = (cells := _with_dates(cells, head)).rows(HEAD)
        counts = _stamp_counts(head)
    if not counts:
        fault = "a header, and rows with a time such as 2022-06-15 13:00 and a value"
        raise Refusal(f"{cells.files[0]} holds no table of series in its first {HEAD} rows; it needs {fault}")
    dates = max(counts, key=counts.__getitem__)
    dated = [at for at, row in enumerate(head) if dates < len(row) and is_stamp(row[dates])]
    # A title may hold a date too, but no number beside it.
    start = next((at for at in dated if any(map(is_number, head[at]))), dated[-1])
    above = [at for at in range(start) if any(letter.isalnum() for cell in head[at] for letter in cell)]
    while above and above[-1] in dated:
        start = above.pop()
    names = head[above.pop()] if above and len(head[above[-1]]) > 1 else [""] * len(cells.columns)
    if looks_dated("".join(names[dates : dates + 1])):
        raise Refusal(
            f"{cells.place(start - 1)}: {names[dates]!r:.60} is not a time in the form of the rest; correct it"
        )
    if above and _are_units(names, dates) and sum(map(bool, head[above[-1]])) >= sum(map(bool, names)):
        units = [unit.strip("()[]") for unit in names] + [""] * len(cells.columns)
        names = [
            f"{name} ({unit})" if unit and f"({unit})" not in name else name
            for name, unit in zip(head[above.pop()], units, strict=False)
        ]
    body = cells.take(slice(start, None))
    for column in body.columns[len(names) :]:
        if (filled := flags(pc.not_equal(column, "")) & _dated(body.columns[dates])).any():
            raise Refusal(
                f"{body.place(int(filled.argmax()))}: it has more cells than the header; check its separators"
            )
    names = names[: max((at + 1 for at, name in enumerate(names) if name or _is_used(body.columns[at])), default=0)]
    title = "\n".join(" ".join(head[at]) for at in above)
    return Section(
        layout, title, [" ".join(name.translate(_WIDE).split()) for name in names], body.keep(range(len(names))), dates
    )


def looks_dated(text: str) -> bool:
    return bool(re.match(r"\d+\D\d+\D\d", text))


def _dated(texts: Texts) -> np.ndarray:
    return flags(pc.match_substring_regex(texts, r"\d\d.*\d\d"))


def _is_used(texts: Texts) -> bool:
    return bool(flags(pc.not_equal(texts, "")).any())


def _stamp_counts(head: list[list[str]]) -> Counter[int]:
    return Counter(at for row in head for at, cell in enumerate(row) if len(cell) > 5 and is_stamp(cell))


def _are_units(row: list[str], dates: int) -> bool:
    """Whether this is a second header row, of units."""
    cells = [cell.strip("()[]") for at, cell in enumerate(row) if at != dates]
    is_named = re.search(TIME_WORDS, words("".join(row[dates : dates + 1])))
    return (
        not is_named
        and all(len(cell.split()) < 2 for cell in cells)
        and any((unit := unit_in(cell)[0]) and unit.text == cell for cell in cells)
    )


def _with_dates(cells: Cells, head: list[list[str]]) -> Cells:
    """Spell out dates that are plain numbers, which only the header can tell from values."""
    for header, row in enumerate(head):
        names, columns = [words(name) for name in row], list(cells.columns)
        parts = [[at for at, name in enumerate(names) if re.fullmatch(part, name)] for part in _CALENDAR]
        if all(parts):
            dates = pc.binary_join_element_wise(*(columns[part[0]] for part in parts), "-")
            columns[parts[0][0]] = pa.concat_arrays([dates[:header], pa.array(["date"]), dates[header + 1 :]])
            return replace(cells, columns=columns).keep(sorted(set(range(len(columns))) - {parts[1][0], parts[2][0]}))
        for at, name in enumerate(names):
            if re.search(TIME_WORDS, name) and (dates := _counted(columns[at], header + 1)) is not None:
                columns[at] = dates
                return replace(cells, columns=columns)
    return cells


def _counted(texts: Texts, start: int) -> Texts | None:
    """Stamps for 20220615 and 202206151300, for Unix time in s or ms, and for a spreadsheet's count of days."""
    first = next(filter(None, texts[start : start + HEAD].to_pylist()), "")
    if re.fullmatch(compact := r"((?:19|20)\d\d)([01]\d)([0-3]\d)(\d{4}|\d{6})?", first):
        return pc.utf8_trim_whitespace(pc.replace_substring_regex(texts, f"^{compact}$", r"\1-\2-\3 \4"))
    for form, unit_s, origin, zone in (
        (r"^1\d{9}(\.\d*)?$", 1, 0, "Z"),
        (r"^1\d{12}$", 1e-3, 0, "Z"),
        (r"^[3-5]\d{4}([.,]\d+)?$", 86_400, _SPREADSHEET_DAYS, ""),
    ):
        if re.match(form, first):
            fits = pc.match_substring_regex(texts, form)
            counts = pc.replace_substring(pc.if_else(fits, texts, "0"), ",", ".").fill_null("0").cast(pa.float64())
            times = pa.array(np.rint((counts.to_numpy() - origin) * unit_s).astype("datetime64[s]")).cast(pa.string())
            return pc.if_else(fits, pc.binary_join_element_wise(times, zone, ""), texts)
    return None
