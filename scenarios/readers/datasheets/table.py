"""A table of numbers under a header, whose faults are reported with their line."""

import re
from pathlib import Path

import numpy as np

from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import HEAD, read_cells
from dercosim.scenarios.readers.tables.numbers import are_blank, is_number, read_numbers
from dercosim.scenarios.readers.times.stamps import StampColumn, is_stamp, read_stamps

_PER_HOUR = {"s": 3600, "min": 60, "h": 1}


class Datasheet:
    def __init__(self, file: Path) -> None:
        """The header is the first row of two or more names. Empty rows do not count."""
        cells = read_cells(file)
        cells = cells.take(np.flatnonzero(~np.all([are_blank(column) for column in cells.columns], axis=0)))
        names = ([cell for cell in row if cell] for row in cells.rows(HEAD))
        top = next((k for k, row in enumerate(names) if len(row) > 1 and not any(map(is_number, row))), len(cells))
        if top + 1 >= len(cells):
            raise InvalidInput(f"{file} holds no table; it needs a header, and rows below it")
        self.file, self.header, self._body = file, cells.rows(top + 1)[top], cells.take(slice(top + 1, None))
        self.lines = self._body.lines

    def find(self, pattern: str) -> tuple[int, re.Match[str]] | None:
        """The first column whose name matches, in lower case and with single spaces for all punctuation but %."""
        names = (re.sub(r"[^a-z0-9%]+", " ", name.casefold().replace("%", " %")).strip() for name in self.header)
        return next(((k, match) for k, name in enumerate(names) if (match := re.fullmatch(pattern, name))), None)

    def column(self, pattern: str, example: str) -> tuple[Floats, re.Match[str]]:
        if not (found := self.find(pattern)):
            raise InvalidInput(f"{self.file} has no column such as {example}; name one so, with its unit")
        return self.numbers(found[0]), found[1]

    def shares(self, pattern: str, example: str) -> Floats:
        """A column of fractions, or of percentages if its name or its size says so."""
        values, match = self.column(f"(?:{pattern})( %| percent)?", example)
        return values / (100 if match[1] or np.median(values) > 2 else 1)

    def counts(self, pattern: str, example: str) -> Floats:
        """A column of large whole numbers, in which 4.500 is unlikely to mean four and a half."""
        values, _ = self.column(pattern, example)
        found = self.find(pattern)
        assert found
        marked = np.array([bool(re.fullmatch(r"\d+[.,]\d{3}", text.strip())) for text in self.texts(found[0])])
        self.refuse(
            marked & (values < 1000), "the mark may stand for thousands or decimals; write the number without it"
        )
        return values

    def hours(self, example: str = "Time (s)") -> Floats:
        """From elapsed times with a unit, or from stamps."""
        found = self.find(r"time ?(?:stamp)?|date ?(?:time)?")
        if found and is_stamp(self.texts(found[0])[0]):
            stamps = read_stamps(StampColumn(self._body.columns[found[0]]), self._body.place, None, None)
            hours = (stamps.wall_s - (0 if stamps.offset_s is None else np.nan_to_num(stamps.offset_s))) / 3600
        else:
            elapsed, unit = self.column(r"(?:test |total |elapsed )?time (s|min|h)(?:ec|ours?)?", example)
            hours = elapsed / _PER_HOUR[unit[1]]
        self.refuse(np.diff(hours, prepend=hours[0]) < 0, "the time goes back; sort the rows, or split the file there")
        return np.asarray(hours - hours[0])

    def texts(self, column: int) -> list[str]:
        return [text or "" for text in self._body.columns[column].to_pylist()]

    def numbers(self, column: int) -> Floats:
        numbers = read_numbers(self._body, column, usual=".", cure="remove the row")
        self.refuse(np.isnan(numbers), f"{self.header[column]!r} is not a number there; correct or remove the row")
        return numbers

    def refuse(self, wrong: Bools, reason: str) -> None:
        if wrong.any():
            raise InvalidInput(f"{self._body.place(int(wrong.argmax()))}: {reason}")
