"""Dates, times of day, ranges and period numbers, in any usual spelling.

A column has few shapes, such as "00.00.0000 00:00". The grammar runs once on each, and tells where the digits are.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from dercosim.models.clock import DAY_S
from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import Texts, raw, translated
from dercosim.scenarios.readers.times.zones import CLOCKS, OFFSETS_H

Order = Literal["dmy", "mdy", "ymd"]

# Digits become 0, and each byte of a letter beyond ASCII becomes a question mark.
_SHAPE = bytes(ord("0") if chr(byte) in "0123456789" else byte for byte in range(128)).lower() + b"?" * 128
# English, German, Dutch, Danish, French, Spanish, Portuguese and Italian.
_MONTHS = (
    *("jan|ene|gen", r"fe[bv]|f\?+v", r"mar|m\?+r|mr[zt]|maa", "a[pbv]r", "ma[yijg]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|ao", "se[pt]", "o[ckut]t", "nov", r"de[cz]|dic|d\?+c"),
)
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z?]*"
_DATE = (
    r"(?:[a-z]{2,10}\.?,? )?"  # the weekday
    r"(?:(?P<@year>0000)[-/.](?P<@month>00?)[-/.](?P<@day>00?)"
    r"|(?P<@first>00?)(?P<@mark>[-/.]) ?(?P<@second>00?)[-/.] ?(?P<@last>0000|00)"
    rf"|(?P<@day_a>00?)(?:st|nd|rd|th)?\.?[- /]?(?P<@name_a>{_MONTH})\.?[- /,]{{0,2}}(?P<@year_a>0000|00)"
    rf"|(?P<@name_b>{_MONTH})\.? (?P<@day_b>00?)(?:st|nd|rd|th)?,? (?P<@year_b>0000)"
    r"|(?P<@year_c>0000)(?P<@month_c>00)(?P<@day_c>00)(?=[t: _]0))(?!0)"
)
_CLOCK = (
    r"(?:kl\.? ?)?(?P<@hour>00?)(?:[:.h]?(?P<@minute>00)(?:[:.]?(?P<@sec>00)(?:[.,](?P<@tenth>0)0*)?)?)?"
    r"(?:[ ?]*(?P<@half>[ap])\.? ?m\.?)?(?: ?(?:h|uhr))?"
)
_NAMED = f"(?: ?\\(?(?P<@zone>{'|'.join(sorted([*CLOCKS, *OFFSETS_H], key=len, reverse=True))})\\)?)?"
_OFFSET = r"(?: ?(?P<@sign>[+-])(?P<@ahead_h>00?)(?::?(?P<@ahead_min>00))?(?:\[[a-z_/]+\])?)?"
_PERIOD = r" #h?(?P<period>0+)(?:q(?P<quarter>0))?"
_TO = r"(?:[ ?]*(?:-|to|bis|/)[ ?]*| *\?+ *)"


def _grammar(offset: str) -> re.Pattern[str]:
    start = f"{_DATE}(?:(?:[t:_]|,?[ ?]+){_CLOCK}{_NAMED}{offset}|{_PERIOD})?"
    end = f"(?:{_DATE}(?:[t:_]|,?[ ?]+)?)?(?:{_CLOCK}{_NAMED}{offset})?"
    return re.compile(f"{start.replace('@', '')}(?:{_TO}(?=.){end.replace('@', 'end_')})?")


_WITH_OFFSETS, _WITHOUT_OFFSETS = _grammar(_OFFSET), _grammar("")


@dataclass(frozen=True)
class Stamps(Rows):
    """What each row says of its time. A part that no row has is None."""

    wall_s: Ints  # on the file's clock, since 1970
    offset_s: Floats | None = None  # NaN in a row that states none
    length_s: Ints | None = None  # on the file's clock, or 0
    period: Ints | None = None  # counted from 1, on the day that `wall_s` begins
    zone: str | None = None  # that the cells name
    closes_days: bool = False  # the hour 24 occurs, so the stamps mark ends


@lru_cache(maxsize=4096)
def _match(shape: str, grammar: re.Pattern[str] = _WITH_OFFSETS) -> re.Match[str] | None:
    return grammar.fullmatch(shape) if len(shape) < 120 else None


@lru_cache(maxsize=4096)
def stamp_parts(text: str) -> frozenset[str]:
    """The names of the parts that a stamp has, such as "hour" and "sign". Empty if it is no stamp."""
    match = _match(text.encode().translate(_SHAPE).decode())
    return frozenset(name for name, part in match.groupdict().items() if part) if match else frozenset()


def is_stamp(text: str) -> bool:
    return _match(text.encode().translate(_SHAPE).decode()) is not None


class StampColumn:
    """A column's distinct texts, grouped by their shapes."""

    def __init__(self, texts: Texts) -> None:
        coded = texts.fill_null("").dictionary_encode()
        self.codes, self.texts = coded.indices.to_numpy(), coded.dictionary
        self._starts, self._bytes = raw(self.texts)
        coded = translated(self.texts, _SHAPE).dictionary_encode()
        self.shape_codes, self.shapes = coded.indices.to_numpy(), coded.dictionary.to_pylist()

    def are_stamps(self) -> Bools:
        fits = np.array([_match(shape) is not None for shape in self.shapes], dtype=bool)
        return np.asarray(fits[self.shape_codes][self.codes])

    def fields(self, grammar: re.Pattern[str]) -> dict[str, Ints]:
        """Each part of each distinct text as a number, or −1 where a text lacks it."""
        fields: dict[str, Ints] = {}
        order = np.argsort(self.shape_codes, kind="stable")
        groups = np.split(order, np.bincount(self.shape_codes).cumsum()[:-1])
        for shape, rows in zip(self.shapes, groups, strict=True):
            match = _match(shape, grammar)
            for name, part in match.groupdict().items() if match else ():
                if match and part:
                    field = re.sub("_[abc]$", "", name).replace("name", "month")
                    values = fields.setdefault(field, np.full(len(order), -1))
                    values[rows] = self._number(rows, *match.span(name)) if part[0] == "0" else _word(field, part)
        return fields

    def _number(self, rows: Ints, start: int, end: int) -> Ints:
        number, at = np.zeros(len(rows), dtype=np.int64), self._starts[rows]
        for place in range(start, end):
            number = 10 * number + (self._bytes[at + place] - ord("0"))
        return number


def _word(field: str, word: str) -> int:
    if field.endswith("month"):
        return next(number for number, month in enumerate(_MONTHS, start=1) if re.match(month, word))
    return [*OFFSETS_H, *CLOCKS].index(word) if field.endswith("zone") else int(word in ("p", "-", "."))


def read_stamps(column: StampColumn, place: Callable[[int], str], order: Order | None, usual: Order | None) -> Stamps:
    """Without `order`, day and month come in the only order that fits every row, else in the `usual` one."""
    fields, absent = column.fields(_WITH_OFFSETS), np.full(len(column.texts), -1)

    def part(name: str) -> Ints:
        return fields.get(name, absent)

    def refuse(wrong: Bools, issue: str) -> InvalidInput:
        row = int(wrong[column.codes].argmax())
        return InvalidInput(f"{place(row)}: {column.texts[column.codes[row]].as_py()!r:.60} {issue}")

    if _offsets_are_ends(part) or any("kl" in shape for shape in column.shapes):
        fields = column.fields(_WITHOUT_OFFSETS)
    orders: list[Order] = [order] if order else ["dmy", "mdy", "ymd"] if "first" in fields else ["ymd"]
    days = {each: _days(part, "", each) for each in orders}
    clock_s = _clock_s(part, "")
    order = min(orders, key=lambda each: np.isnan(days[each]).sum())
    if (wrong := np.isnan(days[order] + clock_s)).any():
        raise refuse(wrong, "is not a time in the form of the rest; correct it, as in 2022-06-15 13:00")
    fitting = [each for each in orders if not np.isnan(days[each]).any()]
    if usual in fitting or (part("mark").max() == 1 and (usual := "dmy") in fitting):  # points go with the day first
        order = usual or order
    elif (unsure := np.any([days[each] != days[order] for each in fitting], axis=0)).any():
        choices = " or ".join(f'"{each}"' for each in fitting)
        raise refuse(unsure, f"may have its day or its month first; set `date_order` to {choices}")

    wall_s, length_s, period = days[order] * DAY_S + clock_s, None, None
    if "end_hour" in fields or "end_day" in fields or "end_first" in fields:
        dated_s = _days(part, "end_", order) * DAY_S + _clock_s(part, "end_") - wall_s
        undated_s = np.where(part("end_hour") < 0, 0, (_clock_s(part, "end_") - clock_s) % DAY_S)
        length_s = np.nan_to_num(np.where(np.isnan(dated_s), undated_s, dated_s)).astype(np.int64)
    if "period" in fields:
        period = np.where(part("quarter") < 0, part("period"), 4 * part("period") + part("quarter") - 4)
    named_s = np.append([3600.0 * hours for hours in OFFSETS_H.values()], [np.nan] * (len(CLOCKS) + 1))[part("zone")]
    ahead_s = (1 - 2 * part("sign")) * (3600 * part("ahead_h") + 60 * np.maximum(part("ahead_min"), 0))
    offset_s = np.where(part("sign") < 0, named_s, ahead_s)
    zone = max(part("zone").max(), part("end_zone").max()) - len(OFFSETS_H)
    stamps = Stamps(
        wall_s.astype(np.int64),
        None if np.isnan(offset_s).all() else offset_s,
        length_s,
        period,
        list(CLOCKS.values())[zone] if zone >= 0 else None,
        bool((clock_s == DAY_S).any()),
    )
    return _with_closing_midnights(stamps.take(column.codes), (clock_s == 0)[column.codes])


def order_in(heading: str) -> Order | None:
    """The order that a heading such as "Date (MM/DD/YYYY)" spells out."""
    forms: dict[Order, str] = {"dmy": r"(dd|tt)\Wmm\W(yy|jj)", "mdy": r"mm\Wdd\Wyy", "ymd": r"yy\Wmm\Wdd"}
    return next((order for order, form in forms.items() if re.search(form, heading, re.IGNORECASE)), None)


def _offsets_are_ends(part: Callable[[str], Ints]) -> bool:
    """In 13:00-14:00 the second time looks like an offset, but it moves with the first."""
    ahead_s = 3600 * part("ahead_h") + 60 * part("ahead_min")
    if not part("sign").max() == part("sign").min() == 1:
        return False
    count = len(np.unique(ahead_s))
    return count > 3 or (count > 1 and not np.ptp((ahead_s - _clock_s(part, "")) % DAY_S))


def _with_closing_midnights(stamps: Stamps, at_midnight: Bools) -> Stamps:
    """If each day's last row is stamped 00:00 under that day's own date, those rows end their days."""
    for way in (1, -1) if stamps.length_s is None else ():
        wall_s, rows = stamps.wall_s[::way], np.flatnonzero(at_midnight[::way])
        back_s = (wall_s[rows - 1] - wall_s[rows])[wall_s[rows - 1] != wall_s[rows]]
        if back_s.size and rows[0] and ((back_s > DAY_S * 0.9) & (back_s < DAY_S)).all():
            return replace(stamps, wall_s=stamps.wall_s + DAY_S * at_midnight, closes_days=True)
    return stamps


def _days(part: Callable[[str], Ints], side: str, order: Order) -> Floats:
    """Since 1970, or NaN for a date that does not exist."""
    loose = dict(zip(order, (part(side + name) for name in ("first", "second", "last")), strict=True))
    year, month, day = (np.maximum(part(side + name), loose[name[0]]) for name in ("year", "month", "day"))
    year = np.where((year >= 0) & (year < 100), 1970 + (year - 70) % 100, year)
    valid = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    firsts = np.arange("1900-01", "2201-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
    months = np.where(valid, 12 * (year - 1900) + month - 1, 0)
    days = firsts[months] + day - 1
    return np.where(valid & (days < firsts[months + 1]), days, np.nan)


def _clock_s(part: Callable[[str], Ints], side: str) -> Floats:
    """Since midnight, to the nearest second, or NaN for a time that does not exist."""
    hour, minute, second, tenth = (np.maximum(part(side + name), 0) for name in ("hour", "minute", "sec", "tenth"))
    half = part(side + "half")
    clock_s = 3600 * np.where(half < 0, hour, hour % 12 + 12 * half) + 60 * minute + second
    valid = (clock_s <= DAY_S) & (minute < 60) & (second < 60) & ((half < 0) | (hour <= 12))
    return np.where(valid, np.where(clock_s == DAY_S - 1, clock_s, clock_s + (tenth >= 5)), np.nan)
