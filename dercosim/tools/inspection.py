"""How one series or feeder file is read, outside any scenario."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.scenarios.keys.grid import NAMED_GRIDS, Grid
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading.document import override
from dercosim.scenarios.loading.errors import InputError, InputIssue, InvalidInput, IssueCollector, printable
from dercosim.scenarios.loading.validation import Document, validated
from dercosim.scenarios.readers.feeders.facts import feeder_facts
from dercosim.scenarios.readers.feeders.feeder_file import read_feeder
from dercosim.scenarios.readers.feeders.line_table import find_header
from dercosim.scenarios.readers.feeders.nets import SUFFIXES
from dercosim.scenarios.readers.series.account import Account, shown_unit
from dercosim.scenarios.readers.series.file_series import Library
from dercosim.scenarios.readers.tables.cells import read_cells
from dercosim.scenarios.readers.times.zones import moments

_LARGEST_LINE_TABLE = 20_000_000  # bytes; a larger table is not opened twice to find out what it is
_OPTIONS = "column", "zone", "unit"


@dataclass(frozen=True)
class Inspection:
    """`table` has the columns time and value (UTC; kW, or price per MWh; short gaps filled), or bus and vm_pu."""

    title: str
    facts: dict[str, str]
    notes: list[str]
    table: pd.DataFrame

    def __str__(self) -> str:
        return "\n".join([format_facts(self.title, self.facts), *(printable(f"Note: {note}.") for note in self.notes)])


def format_facts(title: str, facts: Mapping[str, str]) -> str:
    return "\n".join(map(printable, [title, *(f"  {name:<10}{fact}" for name, fact in facts.items())]))


def inspect(
    file: str | Path,
    *,
    column: str | None = None,
    zone: str | None = None,
    unit: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Inspection:
    """Read a series or a feeder as a scenario would. Print the result, or use its `facts`, `notes` and `table`.

    `settings` holds any other keys of a series or of [grid]. Raises InputError on bad input.
    """
    given = {key: value for key, value in zip(_OPTIONS, (column, zone, unit), strict=True) if value is not None}
    issues, is_feeder = IssueCollector(""), _is_feeder(str(file), settings or {})
    document: Document = {}
    override(document, {**given, **(settings or {}), "source" if is_feeder else "file": str(file)}, Path.cwd(), issues)
    try:
        if is_feeder:
            keys = validated(Grid, document, issues, {})
            issues.raise_any()
            grid = read_feeder(keys)
            facts, voltages = feeder_facts(grid)
            return Inspection(str(file), facts, grid.notes, voltages)
        for key in {"year", "simbench"} & set(document):
            issues.add(key, "needs a scenario; leave it out")
            del document[key]
        source = validated(Series, document, issues, {})
        issues.raise_any()
        return _series(str(file), source)
    except InvalidInput as invalid:
        raise InputError(InputIssue("", "", _with_options(reason)) for reason in invalid.args) from None


def _is_feeder(file: str, settings: Mapping[str, Any]) -> bool:
    if (
        file.startswith(NAMED_GRIDS)
        or Path(file).suffix.lower() in SUFFIXES
        or {"voltage_kv", "source_bus"} & {*settings}
    ):
        return True
    sheet = settings.get("sheet")
    with suppress(ValueError, OSError):
        if Path(file).stat().st_size < _LARGEST_LINE_TABLE:
            return find_header(read_cells(Path(file), None if sheet is None else str(sheet))) is not None
    return False


def _series(title: str, source: Series) -> Inspection:
    record = Library(zone=None).read(source, quantity=None)
    account = Account.of(record, source)
    track = record.track.filled(account.short_gaps)
    table = pd.DataFrame(
        {"time": moments(track.starts), "value": shown_unit(record)[1] * source.scale * track.values + 0}
    )
    return Inspection(title, account.facts(), record.notes, table)


def _with_options(reason: str) -> str:
    """Outside a scenario, the key that a cure names is given on the command line."""
    if not (key := re.search(r"(?:set|raise) `([^`]+)`", reason)):
        return reason
    return f"{reason} [--{key[1]} …]" if key[1] in _OPTIONS else f"{reason} [--set '{key[1]}=…']"
