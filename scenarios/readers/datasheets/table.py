"""A table of numbers under a header, whose errors are reported with their line."""

import re
from pathlib import Path

import numpy as np

from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import Cells, read_cells
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS
from dercosim.scenarios.readers.tables.numbers import are_blank, is_number, read_numbers
from dercosim.scenarios.readers.times.stamps import StampColumn, is_stamp, read_stamps

_PER_HOUR = {"s": 3600, "min": 60, "h": 1}


class Datasheet:
    """A table from a file, whose columns are found by patterns for their names.

    The header is the first row of two or more names, and empty rows do not count. `lines` holds the line number of
    each row below the header. Where a method takes an `example`, that is the name suggested if the column is missing.
    """

    def __init__(self, file: Path) -> None:
        cells = read_cells(file)
        is_empty = np.all([are_blank(column) for column in cells.columns], axis=0)
        cells = cells.take(np.flatnonzero(~is_empty))
        header_row = _header_row(cells)
        if header_row is None or header_row + 1 >= len(cells):
            raise InvalidInput(f"{file} holds no table; it needs a header, and rows below it")
        self.file = file
        self.header = cells.rows(header_row + 1)[header_row]
        self._body = cells.take(slice(header_row + 1, None))
        self.lines = self._body.lines

    def find(self, pattern: str) -> tuple[int, re.Match[str]] | None:
        """Return the first column whose name matches, and the match.

        Names are compared in lower case, and with single spaces for all punctuation but %.
        """
        for column, name in enumerate(self.header):
            plain_name = re.sub(r"[^a-z0-9%]+", " ", name.casefold().replace("%", " %")).strip()
            if match := re.fullmatch(pattern, plain_name):
                return column, match
        return None

    def column(self, pattern: str, example: str) -> tuple[Floats, re.Match[str]]:
        """Return the numbers in a column that must exist, and the match of its name."""
        column, match = self._require(pattern, example)
        return self.numbers(column), match

    def shares(self, pattern: str, example: str) -> Floats:
        """Return a column as fractions. It holds percentages if its name or the size of its values says so."""
        values, match = self.column(f"(?:{pattern})( %| percent)?", example)
        is_percent = match[1] or np.median(values) > 2
        return values / (100 if is_percent else 1)

    def counts(self, pattern: str, example: str) -> Floats:
        """Return a column of large whole numbers, in which 4.500 is unlikely to mean four and a half."""
        column, _ = self._require(pattern, example)
        values = self.numbers(column)
        has_mark = np.array([bool(re.fullmatch(r"\d+[.,]\d{3}", text.strip())) for text in self.texts(column)])
        self.reject_rows(
            has_mark & (values < 1000), "the mark may stand for thousands or decimals; write the number without it"
        )
        return values

    def hours(self, example: str = "Time (s)") -> Floats:
        """Return each row's hours since the first row, from stamps or from elapsed times with a unit."""
        found = self.find(r"time ?(?:stamp)?|date ?(?:time)?")
        if found and is_stamp(self.texts(found[0])[0]):
            column = StampColumn(self._body.columns[found[0]])
            stamps = read_stamps(column, self._body.place, order=None, usual_order=None)
            offset_s = 0 if stamps.offset_s is None else np.nan_to_num(stamps.offset_s)
            hours = (stamps.wall_s - offset_s) / 3600
        else:
            elapsed, unit = self.column(r"(?:test |total |elapsed )?time (s|min|h)(?:ec|ours?)?", example)
            hours = elapsed / _PER_HOUR[unit[1]]
        goes_back = np.diff(hours, prepend=hours[0]) < 0
        self.reject_rows(goes_back, "the time goes back; sort the rows, or split the file there")
        return np.asarray(hours - hours[0])

    def texts(self, column: int) -> list[str]:
        """Return a column's cells as they are written."""
        return [text or "" for text in self._body.columns[column].to_pylist()]

    def numbers(self, column: int) -> Floats:
        """Return a column's cells as numbers. A blank cell is an error."""
        numbers = read_numbers(self._body, column, usual_mark=".", remedy="remove the row")
        issue = f"{self.header[column]!r} is not a number there; correct or remove the row"
        self.reject_rows(np.isnan(numbers), issue)
        return numbers

    def reject_rows(self, wrong: Bools, reason: str) -> None:
        """Raise InvalidInput with the line of the first wrong row, if any row is wrong."""
        if wrong.any():
            raise InvalidInput(f"{self._body.place(int(wrong.argmax()))}: {reason}")

    def _require(self, pattern: str, example: str) -> tuple[int, re.Match[str]]:
        found = self.find(pattern)
        if not found:
            raise InvalidInput(f"{self.file} has no column such as {example}; name one so, with its unit")
        return found


def _header_row(cells: Cells) -> int | None:
    """Return the first row that has two or more names and no number."""
    for at, row in enumerate(cells.rows(HEAD_ROWS)):
        names = [cell for cell in row if cell]
        if len(names) > 1 and not any(map(is_number, names)):
            return at
    return None
