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
from dercosim.scenarios.readers.tables.columns import Texts, offsets_and_bytes, translate_bytes
from dercosim.scenarios.readers.times.zones import CLOCKS, OFFSETS_H

Order = Literal["dmy", "mdy", "ymd"]
# Gives the named part of each distinct stamp, such as "hour", as numbers that are −1 where a stamp lacks it.
_PartLookup = Callable[[str], Ints]

# Digits become 0, and each byte of a letter beyond ASCII becomes a question mark.
_SHAPE = bytes(ord("0") if chr(byte) in "0123456789" else byte for byte in range(128)).lower() + b"?" * 128
# English, German, Dutch, Danish, French, Spanish, Portuguese and Italian.
_MONTHS = (
    *("jan|ene|gen", r"fe[bv]|f\?+v", r"mar|m\?+r|mr[zt]|maa", "a[pbv]r", "ma[yijg]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|ao", "se[pt]", "o[ckut]t", "nov", r"de[cz]|dic|d\?+c"),
)
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z?]*"
# In a group's name, @ becomes nothing for the start of a range and "end_" for its end. The suffixes _a, _b and _c
# keep the names in the alternatives apart.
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
    """Return the pattern for the shape of a stamp or a range, in which `offset` may follow each time of day."""
    start = f"{_DATE}(?:(?:[t:_]|,?[ ?]+){_CLOCK}{_NAMED}{offset}|{_PERIOD})?"
    end = f"(?:{_DATE}(?:[t:_]|,?[ ?]+)?)?(?:{_CLOCK}{_NAMED}{offset})?"
    return re.compile(f"{start.replace('@', '')}(?:{_TO}(?=.){end.replace('@', 'end_')})?")


_WITH_OFFSETS = _grammar(_OFFSET)
_WITHOUT_OFFSETS = _grammar("")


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
    """Return the names of the parts that a stamp has, such as "hour" and "sign". Any other text has none."""
    match = _match(text.encode().translate(_SHAPE).decode())
    return frozenset(name for name, part in match.groupdict().items() if part) if match else frozenset()


def is_stamp(text: str) -> bool:
    """Return whether a text has the shape of a date, with or without a time. Its numbers are not checked."""
    return _match(text.encode().translate(_SHAPE).decode()) is not None


class StampColumn:
    """A column's distinct texts, grouped by their shapes.

    `codes` gives each row's position in `texts`, and `shape_codes` gives each text's position in `shapes`.
    """

    def __init__(self, texts: Texts) -> None:
        encoded_texts = texts.fill_null("").dictionary_encode()
        self.codes = encoded_texts.indices.to_numpy()
        self.texts = encoded_texts.dictionary
        self._offsets, self._bytes = offsets_and_bytes(self.texts)
        encoded_shapes = translate_bytes(self.texts, _SHAPE).dictionary_encode()
        self.shape_codes = encoded_shapes.indices.to_numpy()
        self.shapes = encoded_shapes.dictionary.to_pylist()

    def are_stamps(self) -> Bools:
        """Return which rows have the shape of a stamp."""
        fits = np.array([_match(shape) is not None for shape in self.shapes], dtype=bool)
        return np.asarray(fits[self.shape_codes][self.codes])

    def fields(self, grammar: re.Pattern[str]) -> dict[str, Ints]:
        """Return each part of each distinct text as a number, or −1 where a text lacks it."""
        fields: dict[str, Ints] = {}
        order = np.argsort(self.shape_codes, kind="stable")
        groups = np.split(order, np.bincount(self.shape_codes).cumsum()[:-1])
        for shape, rows in zip(self.shapes, groups, strict=True):
            match = _match(shape, grammar)
            if not match:
                continue
            for name, part in match.groupdict().items():
                if not part:
                    continue
                field = re.sub("_[abc]$", "", name).replace("name", "month")
                values = fields.setdefault(field, np.full(len(order), -1))
                if part[0] == "0":
                    values[rows] = self._number(rows, match.start(name), match.end(name))
                else:
                    values[rows] = _word_number(field, part)
        return fields

    def _number(self, rows: Ints, start: int, end: int) -> Ints:
        """Return the number that the digits from `start` to `end` spell in each of these texts."""
        number = np.zeros(len(rows), dtype=np.int64)
        offsets = self._offsets[rows]
        for place in range(start, end):
            number = 10 * number + (self._bytes[offsets + place] - ord("0"))
        return number


def _word_number(field: str, word: str) -> int:
    """Return the number that stands for a part without digits.

    A month has its number, and a zone its position among the known ones. The p of p.m., a minus sign and a point
    between day and month are 1, and their alternatives are 0.
    """
    if field.endswith("month"):
        return next(number for number, month in enumerate(_MONTHS, start=1) if re.match(month, word))
    if field.endswith("zone"):
        return [*OFFSETS_H, *CLOCKS].index(word)
    return 1 if word in ("p", "-", ".") else 0


def read_stamps(
    column: StampColumn, place: Callable[[int], str], order: Order | None, usual_order: Order | None
) -> Stamps:
    """Return what each row of a column says of its time. `place` names a row in an error.

    Without `order`, day and month come in the only order that fits every row, else in `usual_order`.
    """
    fields = column.fields(_WITH_OFFSETS)
    absent = np.full(len(column.texts), -1)

    def part(name: str) -> Ints:
        return fields.get(name, absent)

    def reject_texts(wrong: Bools, issue: str) -> None:
        if wrong.any():
            row = int(wrong[column.codes].argmax())
            raise InvalidInput(f"{place(row)}: {column.texts[column.codes[row]].as_py()!r:.60} {issue}")

    if _offsets_are_ends(part) or any("kl" in shape for shape in column.shapes):
        fields = column.fields(_WITHOUT_OFFSETS)
    candidates: list[Order]
    if order:
        candidates = [order]
    elif "first" in fields:
        candidates = ["dmy", "mdy", "ymd"]
    else:
        candidates = ["ymd"]
    days = {candidate: _days(part, "", candidate) for candidate in candidates}
    clock_s = _clock_s(part, "")
    order = min(candidates, key=lambda candidate: np.isnan(days[candidate]).sum())
    reject_texts(
        np.isnan(days[order] + clock_s), "is not a time in the form of the rest; correct it, as in 2022-06-15 13:00"
    )
    fitting = [candidate for candidate in candidates if not np.isnan(days[candidate]).any()]
    if usual_order is not None and usual_order in fitting:
        order = usual_order
    elif part("mark").max() == 1 and "dmy" in fitting:  # points go with the day first
        order = "dmy"
    else:
        is_ambiguous = np.any([days[candidate] != days[order] for candidate in fitting], axis=0)
        choices = " or ".join(f'"{candidate}"' for candidate in fitting)
        reject_texts(is_ambiguous, f"may have its day or its month first; set `date_order` to {choices}")

    wall_s = days[order] * DAY_S + clock_s
    length_s = None
    if "end_hour" in fields or "end_day" in fields or "end_first" in fields:
        length_s = _lengths_s(part, order, wall_s, clock_s)
    period = None
    if "period" in fields:
        period = np.where(part("quarter") < 0, part("period"), 4 * part("period") + part("quarter") - 4)
    stamps = Stamps(
        wall_s=wall_s.astype(np.int64),
        offset_s=_offsets_s(part),
        length_s=length_s,
        period=period,
        zone=_named_zone(part),
        closes_days=bool((clock_s == DAY_S).any()),
    )
    at_midnight = clock_s == 0
    return _with_closing_midnights(stamps.take(column.codes), at_midnight[column.codes])


def _lengths_s(part: _PartLookup, order: Order, wall_s: Floats, clock_s: Floats) -> Ints:
    """Return the length of each range, or 0 for a stamp that is none. An end without a date comes within a day."""
    end_clock_s = _clock_s(part, "end_")
    dated_s = _days(part, "end_", order) * DAY_S + end_clock_s - wall_s
    undated_s = np.where(part("end_hour") < 0, 0, (end_clock_s - clock_s) % DAY_S)
    length_s = np.where(np.isnan(dated_s), undated_s, dated_s)
    return np.nan_to_num(length_s).astype(np.int64)


def _offsets_s(part: _PartLookup) -> Floats | None:
    """Return each stamp's offset from UTC, from its digits or else its zone's name, or None if no stamp has one."""
    # Zones with summer time have no one offset. The last NaN is the one that an absent part's −1 picks.
    offset_by_zone_s = np.append([3600.0 * hours for hours in OFFSETS_H.values()], [np.nan] * (len(CLOCKS) + 1))
    named_s = offset_by_zone_s[part("zone")]
    ahead_s = (1 - 2 * part("sign")) * (3600 * part("ahead_h") + 60 * np.maximum(part("ahead_min"), 0))
    offset_s = np.where(part("sign") < 0, named_s, ahead_s)
    return None if np.isnan(offset_s).all() else offset_s


def _named_zone(part: _PartLookup) -> str | None:
    """Return the zone with summer time that the stamps name, as CET/CEST does, if they name one."""
    position = max(part("zone").max(), part("end_zone").max()) - len(OFFSETS_H)
    return list(CLOCKS.values())[position] if position >= 0 else None


def order_in(heading: str) -> Order | None:
    """Return the order of day, month and year that a heading such as "Date (MM/DD/YYYY)" spells out."""
    forms: dict[Order, str] = {"dmy": r"(dd|tt)\Wmm\W(yy|jj)", "mdy": r"mm\Wdd\Wyy", "ymd": r"yy\Wmm\Wdd"}
    return next((order for order, form in forms.items() if re.search(form, heading, re.IGNORECASE)), None)


def _offsets_are_ends(part: _PartLookup) -> bool:
    """Return whether what looks like an offset is the end of a range. In 13:00-14:00 it moves with the first time."""
    if not part("sign").max() == part("sign").min() == 1:
        return False
    ahead_s = 3600 * part("ahead_h") + 60 * part("ahead_min")
    count = len(np.unique(ahead_s))
    return count > 3 or (count > 1 and not np.ptp((ahead_s - _clock_s(part, "")) % DAY_S))


def _with_closing_midnights(stamps: Stamps, at_midnight: Bools) -> Stamps:
    """Return the stamps with their midnights a day later, if each day's last row has 00:00 under its own date."""
    if stamps.length_s is not None:
        return stamps
    for direction in 1, -1:  # a file may also run backwards in time
        wall_s = stamps.wall_s[::direction]
        rows = np.flatnonzero(at_midnight[::direction])
        back_s = wall_s[rows - 1] - wall_s[rows]
        back_s = back_s[back_s != 0]
        if back_s.size and rows[0] and ((back_s > DAY_S * 0.9) & (back_s < DAY_S)).all():
            return replace(stamps, wall_s=np.where(at_midnight, stamps.wall_s + DAY_S, stamps.wall_s), closes_days=True)
    return stamps


def _days(part: _PartLookup, side: str, order: Order) -> Floats:
    """Return the days since 1970, or NaN for a date that does not exist. `side` is "end_" for the end of a range."""
    # A date such as 01/02/03 has only a first, a second and a last number, whose meaning `order` gives.
    position = dict(zip(order, ("first", "second", "last"), strict=True))
    year = np.maximum(part(side + "year"), part(side + position["y"]))
    month = np.maximum(part(side + "month"), part(side + position["m"]))
    day = np.maximum(part(side + "day"), part(side + position["d"]))
    year = np.where((year >= 0) & (year < 100), 1970 + (year - 70) % 100, year)
    valid = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    month_starts = np.arange("1900-01", "2201-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
    months = np.where(valid, 12 * (year - 1900) + month - 1, 0)
    days = month_starts[months] + day - 1
    return np.where(valid & (days < month_starts[months + 1]), days, np.nan)


def _clock_s(part: _PartLookup, side: str) -> Floats:
    """Return the time since midnight, to the nearest second, or NaN for a time that does not exist."""
    hour = np.maximum(part(side + "hour"), 0)
    minute = np.maximum(part(side + "minute"), 0)
    second = np.maximum(part(side + "sec"), 0)
    rounds_up = part(side + "tenth") >= 5
    half = part(side + "half")  # 0 for a.m. and 1 for p.m.
    clock_s = 3600 * np.where(half < 0, hour, hour % 12 + 12 * half) + 60 * minute + second
    valid = (clock_s <= DAY_S) & (minute < 60) & (second < 60) & ((half < 0) | (hour <= 12))
    rounded_s = np.where(rounds_up & (clock_s != DAY_S - 1), clock_s + 1, clock_s)
    return np.where(valid, rounded_s, np.nan)
