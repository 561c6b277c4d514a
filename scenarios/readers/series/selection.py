"""Which column and which rows of a table a series means, and what the file says of its unit."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.series.units import Unit, parse_unit, unit_in
from dercosim.scenarios.readers.tables.cells import HEAD
from dercosim.scenarios.readers.tables.headings import Headings, lowest_level
from dercosim.scenarios.readers.tables.numbers import Mark, are_blank, is_blank, is_number, read_numbers
from dercosim.scenarios.readers.tables.series_table import SeriesTable
from dercosim.scenarios.readers.tables.titles import unit_of_column
from dercosim.scenarios.readers.text import folded, garbled, some, words

Where = Mapping[str, Sequence[str]]

_CODES = r"(.* )?id|customer|ean|mpan|nmi|postcode|block|bus|branch"  # numbers that are no values
# Text that tells one series from another, unlike a status.
_SUBJECTS = r".*\b(meter|site|name|geoname|area|zone|region|register|channel|category|sensor|participant|sequence)"
_UNITS = "unit|units|uom|unit of measure(ment)?|eenheid|einheit|unidad|unite"


@dataclass(frozen=True)
class Selection:
    column: int
    rows: Ints | None  # None for all
    where: dict[int, list[str]]


class Catalogue:
    """A table's series. What it learns of the table serves them all."""

    def __init__(self, table: SeriesTable) -> None:
        self.table = table
        self.headings = Headings(table.names, table.layout)
        self._groups: dict[int, dict[str, Ints]] = {}

    def part_of(self, column: str | None) -> int:
        """Which of the tables that stand side by side holds a series."""
        if not any(self.table.parts):
            return 0
        found = self._main() if column is None else self.headings.find(column)
        if column is not None and len({self.table.parts[at] for at in found}) > 1:
            raise self._ambiguous(column, found)
        return self.table.parts[found[0]] if found else 0

    def select(self, column: str | None, where: Where) -> list[Selection]:
        """In a long table, `column` may also name a label, or a label and a column: "DK1 SpotPriceEUR"."""
        table, chosen = self.table, {}
        for name, wanted in where.items():
            at = self._column(name) if self.headings.find(name) else self._missing(name, table.names)
            chosen[at] = [self._label(at, label) for label in wanted]
        if column is not None and not self.headings.find(column):
            at, label, column = self._split(column)
            chosen[at] = [label]
        columns = self._main() if column is None else [self._column(column)]
        rows: Ints | None = None
        for at, labels in chosen.items():
            found = reduce(np.union1d, (self.groups(at)[label] for label in labels))
            rows = found if rows is None else np.intersect1d(rows, found, assume_unique=True)
        if rows is not None and not rows.size:
            raise InvalidInput(f"{table.label} has no row that meets all of `where`; leave a part of it out")
        for at in (at for at in self._subjects if at not in chosen and at not in columns):
            if len(labels := self._distinct(at, rows)) > 1:
                raise InvalidInput(f"{table.label} holds several series; {self.cure(at, labels)}")
        return [Selection(at, rows, chosen) for at in columns]

    def numbers(self, selection: Selection, decimal: Mark | None) -> Floats:
        cells = self.table.cells if selection.rows is None else self.table.cells.take(selection.rows)
        numbers = read_numbers(cells, selection.column, decimal, self.table.layout.decimal)
        for form, placeholder in self.table.layout.missing.items():
            if re.search(form, folded(self.table.names[selection.column])):
                numbers[numbers == placeholder] = np.nan
        return numbers

    def titled_unit(self, selection: Selection) -> Unit | None:
        """From the titles and comments above the table."""
        if not self.table.title:
            return None
        name = self.headings.short(selection.column)
        return unit_of_column(self.table.title, name, is_only_series=len(self.series) == 1)

    def unit(self, selection: Selection) -> Unit | None:
        """From the column's name, a column of units, or the layout."""
        table, name = self.table, self.table.names[selection.column]
        unit = unit_in(name)[0] or parse_unit(self._constant(_UNITS, selection) or "")
        if unit is None and table.layout.units:
            first = 0 if selection.rows is None else int(selection.rows[0])
            text = "\n".join(map(folded, [name, table.title, *table.cells.take(slice(first, first + 1)).rows()[0]]))
            matches = ((re.search(form, text, re.MULTILINE), unit) for form, unit in table.layout.units.items())
            spelt = next((match.expand(unit) for match, unit in matches if match), "")
            unit = parse_unit(re.sub(r"(?i)^\w{3}/mwh", lambda price: f"{price[0][:3].upper()}/MWh", spelt))
        if unit and unit.kind == "price" and unit.worth == 1 and (money := self._constant("currency", selection)):
            return parse_unit(unit.text.replace(unit.money, money))
        return None if unit and unit.money.casefold() == "currency" else unit

    def groups(self, at: int) -> dict[str, Ints]:
        """The rows of each label in a column."""
        if at not in self._groups:
            coded = self.table.cells.columns[at].fill_null("").dictionary_encode()
            codes, labels = coded.indices.to_numpy(), coded.dictionary.to_pylist()
            order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
            self._groups[at] = dict(zip(labels, np.split(order, np.bincount(codes).cumsum()[:-1]), strict=True))
        return self._groups[at]

    def cure(self, at: int, labels: Sequence[str]) -> str:
        return f"set `where.{self.headings.key(at)}` to one of {some([label for label in labels if label])}"

    @cached_property
    def series(self) -> list[int]:
        """The columns that hold values."""
        names, layout = self.table.names, self.table.layout
        found = [
            at
            for at, name in enumerate(names)
            if not re.fullmatch(_CODES, words(name))
            and not re.search(layout.labels, folded(name))
            and self._is_numeric(at)
        ]
        return [at for at in found if not re.fullmatch(r"column \d+", names[at])] or found

    def _is_numeric(self, at: int) -> bool:
        texts = self.table.cells.columns[at]
        for part in texts[:10], texts:
            if cells := part.filter(~are_blank(part))[:HEAD].to_pylist():
                return 2 * sum(map(is_number, cells)) >= len(cells)
        return False

    @cached_property
    def _subjects(self) -> list[int]:
        names = [words(self.headings.short(at)) for at in range(len(self.table.names))]
        coded = [at for at, name in enumerate(names) if re.fullmatch(r"(.* )?id|customer|ean|mpan|nmi", name)]
        named = [at for at, name in enumerate(names) if re.fullmatch(_SUBJECTS, name) and not self._is_numeric(at)]
        return [at for at in coded + named if self.table.parts[at] == self.table.part]

    @cached_property
    def _headed(self) -> dict[str, list[int]]:
        """This table's columns of units, and those of currencies."""
        table = self.table
        names = {at: folded(lowest_level(name)) for at, name in enumerate(table.names) if table.parts[at] == table.part}
        return {form: [at for at, name in names.items() if re.fullmatch(form, name)] for form in (_UNITS, "currency")}

    def _column(self, wanted: str) -> int:
        first, *others = found = self.headings.find(wanted)
        columns = self.table.cells.columns
        if not all(columns[at].equals(columns[first]) for at in others):
            raise self._ambiguous(wanted, found)
        return first

    def _ambiguous(self, wanted: str, found: list[int]) -> InvalidInput:
        names = some([self.headings.spelling(at) for at in found])
        return InvalidInput(f"{self.table.label} has {len(found)} columns named {wanted!r}; choose from {names}")

    def _missing(self, wanted: str, choices: Sequence[str]) -> int:
        raise InvalidInput(f"{self.table.label} has no column {wanted!r}; {suggest(wanted, choices)}")

    def _choices(self) -> list[str]:
        spellings = [self.headings.spelling(at) for at in self.series]
        found = {alias: self.headings.find(alias) for alias in self.headings.aliases if alias not in spellings}
        aliases = [alias for alias, columns in found.items() if len(columns) == 1 and columns[0] in self.series]
        return [*aliases, *spellings]

    def _main(self) -> list[int]:
        for form in self.table.layout.main:
            if found := [at for at in self.series if re.search(form, folded(self.table.names[at]))]:
                return found
        if not self.series:
            raise InvalidInput(f"{self.table.label} has no column of numbers; write values with no unit in their cells")
        if len(self.series) > 1:
            raise InvalidInput(f"{self.table.label} holds several series; set `column`: {suggest('', self._choices())}")
        return self.series

    def _labels(self, at: int, wanted: str) -> list[str]:
        if wanted in (labels := self.groups(at)):
            return [wanted]
        forms = garbled(wanted) | {folded(wanted)}
        return [label for label in labels if folded(label) in forms or self.headings.is_alias(wanted, label)]

    def _label(self, at: int, wanted: str) -> str:
        if len(found := self._labels(at, wanted)) != 1:
            cure = suggest("", found) if found else suggest(wanted, self.groups(at))
            raise InvalidInput(f"{self.table.label} has no {self.table.names[at]} {wanted!r}; {cure}")
        return found[0]

    def _split(self, wanted: str) -> tuple[int, str, str | None]:
        """The column and the label that a name holds, and the rest of the name."""

        def readings() -> Iterator[tuple[str, str | None]]:
            yield wanted, None
            for gap in re.finditer(r"[ :/]+", wanted):
                sides = wanted[: gap.start()], wanted[gap.end() :]
                yield from ((label, rest) for label, rest in (sides, sides[::-1]) if self.headings.find(rest))

        columns = [at for at in range(len(self.table.names)) if at not in self.series]
        for label, rest in readings():
            if len(found := [at for at in columns if len(self._labels(at, label)) == 1]) == 1:
                return found[0], self._label(found[0], label), rest
        labels = [label for at in self._subjects for label in self.groups(at) if len(self.groups(at)) > 1]
        return self._missing(wanted, [*self._choices(), *labels]), "", None

    def _distinct(self, at: int, rows: Ints | None) -> list[str]:
        texts = self.table.cells.columns[at]
        return [label for label in (texts if rows is None else texts.take(rows)).unique().to_pylist() if label]

    def _constant(self, heading: str, selection: Selection) -> str | None:
        """The one text that a series has in its column of units or currencies."""
        if not (columns := self._headed[heading]):
            return None
        # Where each series has such a column, they all follow their values or all come before them.
        if self.series and columns[0] < self.series[0]:
            at = max((at for at in columns if at < selection.column), default=columns[0])
        else:
            at = min((at for at in columns if at > selection.column), default=columns[-1])
        labels = [label for label in self._distinct(at, selection.rows) if not is_blank(label)]
        if len(set(map(folded, labels))) > 1:
            raise InvalidInput(f"{self.table.label} mixes units; {self.cure(at, labels)}")
        return labels[0] if labels else None
