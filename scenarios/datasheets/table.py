"""A table of numbers under a header, whose faults are reported with their line."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from dercosim.models.arrays import Bools, Floats
from dercosim.scenarios.errors import Refusal
from dercosim.scenarios.readers.text import read_text


class Datasheet:
    def __init__(self, file: Path) -> None:
        text = read_text(file, lenient=True)
        reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=text.partition("\n")[0].count))
        rows = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
        self.file, self.header = file, [name.strip() for name in rows[0][1]]
        self.lines = np.array([line for line, _ in rows[1:]])
        self.cells = np.array([(row + [""] * 99)[: len(self.header)] for _, row in rows[1:]], dtype=object)

    def find(self, pattern: str) -> tuple[int, re.Match[str]] | None:
        """The first column whose name matches, in lower case and with single spaces for all punctuation but %."""
        names = (re.sub(r"[^a-z0-9%]+", " ", name.casefold()).strip() for name in self.header)
        return next(((k, match) for k, name in enumerate(names) if (match := re.fullmatch(pattern, name))), None)

    def column(self, pattern: str, example: str) -> tuple[Floats, re.Match[str]]:
        if not (found := self.find(pattern)):
            raise Refusal(f"{self.file} has no column such as {example}; name one so, with its unit")
        return self.numbers(found[0]), found[1]

    def numbers(self, column: int) -> Floats:
        numbers = pd.to_numeric(pd.Series(self.cells[:, column]), errors="coerce").to_numpy(dtype=np.float64)
        self.refuse(~np.isfinite(numbers), f"{self.header[column]!r} is not a number there; correct or remove the row")
        return numbers

    def refuse(self, wrong: Bools, reason: str) -> None:
        if wrong.any():
            raise Refusal(f"{self.file}, line {self.lines[wrong.argmax()]}: {reason}")
