"""Which column and which rows of a table a series means, and what the file says of its unit."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.series.temperatures import parse_temperature_unit, temperature_unit_in
from dercosim.scenarios.readers.series.units import Unit, leading_unit, parse_unit, unit_in
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS
from dercosim.scenarios.readers.tables.headings import Headings, lowest_level
from dercosim.scenarios.readers.tables.numbers import Mark, are_blank, is_blank, is_number, read_numbers
from dercosim.scenarios.readers.tables.series_table import SeriesTable
from dercosim.scenarios.readers.tables.titles import unit_of_column
from dercosim.scenarios.readers.text import fold_name, garbled_forms, some, words

Where = Mapping[str, Sequence[str]]

_CODES = r"(.* )?id|customer|ean|mpan|nmi|postcode|block|bus|branch"  # numbers that are no values
# Text that tells one series from another, unlike a status.
_IDENTIFIERS = r".*\b(meter|site|name|geoname|area|zone|region|register|channel|category|sensor|participant|sequence)"
_UNITS = "unit|units|uom|unit of measure(ment)?|eenheid|einheit|unidad|unite"


@dataclass(frozen=True)
class Selection:
    """The column and the rows of a table that hold one series."""

    column: int
    rows: Ints | None  # None for all
    where: dict[int, list[str]]  # the labels that select those rows, by their column


class Catalogue:
    """The series that a table holds, and the ways to select one. What it learns of the table serves them all.

    A long table holds several series in one column, and tells them apart by the labels in another.
    """

    def __init__(self, table: SeriesTable) -> None:
        self.table = table
        self.headings = Headings(table.names, table.layout)
        self._groups: dict[int, dict[str, Ints]] = {}

    def subtable_of(self, column: str | None) -> int:
        """Return which of the tables that stand side by side holds a series."""
        if not any(self.table.column_subtables):
            return 0
        found = self._main_columns() if column is None else self.headings.find(column)
        if column is not None and len({self.table.column_subtables[at] for at in found}) > 1:
            raise self._ambiguity_error(column, found)
        return self.table.column_subtables[found[0]] if found else 0

    def select(self, column: str | None, where: Where) -> list[Selection]:
        """Return the column that a name means, or else the table's main columns, with the rows that meet `where`.

        In a long table, `column` may also name a label, or a label and a column: "DK1 SpotPriceEUR".
        """
        table = self.table
        chosen = {}
        for name, wanted in where.items():
            if not self.headings.find(name):
                raise self._missing_error(name, table.names)
            at = self._column(name)
            chosen[at] = [self._label(at, label) for label in wanted]
        if column is not None and not self.headings.find(column):
            at, label, column = self._split_name(column)
            chosen[at] = [label]
        columns = self._main_columns() if column is None else [self._column(column)]
        rows: Ints | None = None
        for at, labels in chosen.items():
            found = reduce(np.union1d, (self.groups(at)[label] for label in labels))
            rows = found if rows is None else np.intersect1d(rows, found, assume_unique=True)
        if rows is not None and not rows.size:
            raise InvalidInput(f"{table.label} has no row that meets all of `where`; leave a part of it out")
        for at in self._identifier_columns:
            if at in chosen or at in columns:
                continue
            labels = self._distinct_labels(at, rows)
            if len(labels) > 1:
                raise InvalidInput(f"{table.label} holds several series; {self.where_remedy(at, labels)}")
        return [Selection(column=at, rows=rows, where=chosen) for at in columns]

    def numbers(self, selection: Selection, decimal: Mark | None) -> Floats:
        """Return a series' values as the file has them. Blank cells and the layout's placeholders are NaN."""
        cells = self.table.cells if selection.rows is None else self.table.cells.take(selection.rows)
        numbers = read_numbers(cells, selection.column, decimal, self.table.layout.decimal)
        for form, placeholder in self.table.layout.missing.items():
            if re.search(form, fold_name(self.table.names[selection.column])):
                numbers[numbers == placeholder] = np.nan
        return numbers

    def title_unit(self, selection: Selection, read_unit: Callable[[str], Unit | None] = leading_unit) -> Unit | None:
        """Return the unit that the titles and comments above the table give for a series."""
        if not self.table.title:
            return None
        name = self.headings.short_name(selection.column)
        return unit_of_column(self.table.title, name, is_only_series=len(self.series) == 1, read_unit=read_unit)

    def unit(self, selection: Selection) -> Unit | None:
        """Return the unit that a series' heading, a column of units, or the layout gives for it."""
        unit, _ = unit_in(self.table.names[selection.column])
        if unit is None:
            unit = parse_unit(self._unit_label(_UNITS, selection) or "")
        if unit is None and self.table.layout.units:
            unit = self._layout_unit(selection)
        if unit is None:
            return None
        if unit.kind == "price" and unit.worth == 1:
            currency = self._unit_label("currency", selection)
            if currency:
                return parse_unit(unit.text.replace(unit.money, currency))
        return None if unit.money.casefold() == "currency" else unit

    def temperature_unit(self, selection: Selection) -> Unit | None:
        """Return the unit of temperature that a series' heading, a column of units, or a weather layout gives."""
        unit, _ = temperature_unit_in(self.table.names[selection.column])
        unit = unit or parse_temperature_unit(self._unit_label(_UNITS, selection) or "")
        air, _ = self.table.layout.weather or ("", "")
        if unit is None and air and selection.column in self.headings.find(air):
            return parse_temperature_unit("degC")
        return unit

    def _layout_unit(self, selection: Selection) -> Unit | None:
        """Return the unit that the layout infers from a series' heading, the title, and the series' first row."""
        table = self.table
        first = 0 if selection.rows is None else int(selection.rows[0])
        (first_row,) = table.cells.take(slice(first, first + 1)).rows()
        text = "\n".join(map(fold_name, [table.names[selection.column], table.title, *first_row]))
        for form, template in table.layout.units.items():
            if match := re.search(form, text, re.MULTILINE):
                # A currency's code that comes from the folded text needs its capitals back.
                spelt = re.sub(r"(?i)^\w{3}/mwh", lambda price: f"{price[0][:3].upper()}/MWh", match.expand(template))
                return parse_unit(spelt)
        return None

    def groups(self, at: int) -> dict[str, Ints]:
        """Return the rows of each label in a column."""
        if at not in self._groups:
            encoded = self.table.cells.columns[at].fill_null("").dictionary_encode()
            codes = encoded.indices.to_numpy()
            labels = encoded.dictionary.to_pylist()
            order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
            rows_by_code = np.split(order, np.bincount(codes).cumsum()[:-1])
            self._groups[at] = dict(zip(labels, rows_by_code, strict=True))
        return self._groups[at]

    def where_remedy(self, at: int, labels: Sequence[str]) -> str:
        """Return the advice to choose one of a column's labels with the `where` key."""
        choices = some([label for label in labels if label])
        return f"set `where.{self.headings.key(at)}` to one of {choices}"

    @cached_property
    def series(self) -> list[int]:
        """The columns that hold values. Those without a name count only if there are no others."""
        names = self.table.names
        layout = self.table.layout
        found = [
            at
            for at, name in enumerate(names)
            if not re.fullmatch(_CODES, words(name))
            and not re.search(layout.labels, fold_name(name))
            and self._is_numeric(at)
        ]
        return [at for at in found if not re.fullmatch(r"column \d+", names[at])] or found

    def _is_numeric(self, at: int) -> bool:
        """Return whether at least half of a column's first cells that are not blank are numbers."""
        texts = self.table.cells.columns[at]
        for sample in texts[:10], texts:
            cells = sample.filter(~are_blank(sample))[:HEAD_ROWS].to_pylist()
            if cells:
                return 2 * sum(map(is_number, cells)) >= len(cells)
        return False

    @cached_property
    def _identifier_columns(self) -> list[int]:
        """The columns whose labels tell one series from another, such as a meter's number."""
        names = [words(self.headings.short_name(at)) for at in range(len(self.table.names))]
        coded = [at for at, name in enumerate(names) if re.fullmatch(r"(.* )?id|customer|ean|mpan|nmi", name)]
        named = [at for at, name in enumerate(names) if re.fullmatch(_IDENTIFIERS, name) and not self._is_numeric(at)]
        return [at for at in coded + named if self.table.column_subtables[at] == self.table.subtable]

    @cached_property
    def _unit_columns(self) -> dict[str, list[int]]:
        """This table's columns of units, and those of currencies, by the pattern of their headings."""
        table = self.table
        columns = [at for at, subtable in enumerate(table.column_subtables) if subtable == table.subtable]
        names = {at: fold_name(lowest_level(table.names[at])) for at in columns}
        return {form: [at for at, name in names.items() if re.fullmatch(form, name)] for form in (_UNITS, "currency")}

    def _column(self, wanted: str) -> int:
        """Return the column that a known name means. It may mean several only if their cells are the same."""
        found = self.headings.find(wanted)
        first, *others = found
        columns = self.table.cells.columns
        if not all(columns[at].equals(columns[first]) for at in others):
            raise self._ambiguity_error(wanted, found)
        return first

    def _ambiguity_error(self, wanted: str, found: list[int]) -> InvalidInput:
        names = some([self.headings.spelling(at) for at in found])
        return InvalidInput(f"{self.table.label} has {len(found)} columns named {wanted!r}; choose from {names}")

    def _missing_error(self, wanted: str, choices: Sequence[str]) -> InvalidInput:
        return InvalidInput(f"{self.table.label} has no column {wanted!r}; {suggest(wanted, choices)}")

    def _choices(self) -> list[str]:
        """Return the names by which users can ask for each series, with the aliases first."""
        spellings = [self.headings.spelling(at) for at in self.series]
        found = {alias: self.headings.find(alias) for alias in self.headings.aliases if alias not in spellings}
        aliases = [alias for alias, columns in found.items() if len(columns) == 1 and columns[0] in self.series]
        return [*aliases, *spellings]

    def _main_columns(self) -> list[int]:
        """Return the columns that are meant if none is named: the layout's main ones, or else the only series."""
        for form in self.table.layout.main:
            if found := [at for at in self.series if re.search(form, fold_name(self.table.names[at]))]:
                return found
        if not self.series:
            raise InvalidInput(f"{self.table.label} has no column of numbers; write values with no unit in their cells")
        if len(self.series) > 1:
            choices = suggest("", self._choices())
            raise InvalidInput(f"{self.table.label} holds several series; set `column`: {choices}")
        return self.series

    def _matching_labels(self, at: int, wanted: str) -> list[str]:
        """Return the labels in a column that a name may mean."""
        labels = self.groups(at)
        if wanted in labels:
            return [wanted]
        forms = garbled_forms(wanted) | {fold_name(wanted)}
        return [label for label in labels if fold_name(label) in forms or self.headings.is_alias(wanted, label)]

    def _label(self, at: int, wanted: str) -> str:
        """Return the one label in a column that a name means."""
        found = self._matching_labels(at, wanted)
        if len(found) != 1:
            remedy = suggest("", found) if found else suggest(wanted, self.groups(at))
            raise InvalidInput(f"{self.table.label} has no {self.table.names[at]} {wanted!r}; {remedy}")
        return found[0]

    def _split_name(self, wanted: str) -> tuple[int, str, str | None]:
        """Return the column and the label that a name such as "DK1 SpotPriceEUR" holds, and the rest of the name."""
        label_columns = [at for at in range(len(self.table.names)) if at not in self.series]
        for label, rest in self._possible_splits(wanted):
            found = [at for at in label_columns if len(self._matching_labels(at, label)) == 1]
            if len(found) == 1:
                return found[0], self._label(found[0], label), rest
        labels = [label for at in self._identifier_columns for label in self.groups(at) if len(self.groups(at)) > 1]
        raise self._missing_error(wanted, [*self._choices(), *labels])

    def _possible_splits(self, wanted: str) -> Iterator[tuple[str, str | None]]:
        """Yield each way to read a name as a label alone, or as a label and a column in either order."""
        yield wanted, None
        for gap in re.finditer(r"[ :/]+", wanted):
            left = wanted[: gap.start()]
            right = wanted[gap.end() :]
            if self.headings.find(right):
                yield left, right
            if self.headings.find(left):
                yield right, left

    def _distinct_labels(self, at: int, rows: Ints | None) -> list[str]:
        texts = self.table.cells.columns[at]
        if rows is not None:
            texts = texts.take(rows)
        return [label for label in texts.unique().to_pylist() if label]

    def _unit_label(self, heading: str, selection: Selection) -> str | None:
        """Return the one text that a series has in its column of units or currencies, if it has any."""
        columns = self._unit_columns[heading]
        if not columns:
            return None
        # Where each series has such a column, they all follow their values or all come before them.
        if self.series and columns[0] < self.series[0]:
            at = max((at for at in columns if at < selection.column), default=columns[0])
        else:
            at = min((at for at in columns if at > selection.column), default=columns[-1])
        labels = [label for label in self._distinct_labels(at, selection.rows) if not is_blank(label)]
        if len(set(map(fold_name, labels))) > 1:
            raise InvalidInput(f"{self.table.label} mixes units; {self.where_remedy(at, labels)}")
        return labels[0] if labels else None
