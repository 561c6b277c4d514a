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
from dercosim.scenarios.loading.validation import Document, validate
from dercosim.scenarios.readers.feeders.facts import feeder_facts
from dercosim.scenarios.readers.feeders.feeder_file import read_feeder
from dercosim.scenarios.readers.feeders.line_table import find_header
from dercosim.scenarios.readers.feeders.nets import SUFFIXES
from dercosim.scenarios.readers.series.account import SeriesSummary, shown_unit
from dercosim.scenarios.readers.series.file_series import FileSeriesReader
from dercosim.scenarios.readers.tables.cells import read_cells
from dercosim.scenarios.readers.times.zones import moments

_LARGEST_LINE_TABLE_BYTES = 20_000_000  # a larger table is not opened twice to find out what it is
_KEYS_WITH_OPTIONS = "column", "zone", "unit"  # the command line has --column, --zone and --unit


@dataclass(frozen=True)
class Inspection:
    """How a series or a feeder was read: the facts about it, notes on what was assumed, and its values.

    For a series, `table` has the columns time (UTC) and value (kW, or price per MWh), with short gaps filled. For a
    feeder it has the columns bus and vm_pu.
    """

    title: str
    facts: dict[str, str]
    notes: list[str]
    table: pd.DataFrame

    def __str__(self) -> str:
        notes = [printable(f"Note: {note}.") for note in self.notes]
        return "\n".join([format_facts(self.title, self.facts), *notes])


def format_facts(title: str, facts: Mapping[str, str]) -> str:
    """The title, and below it one line for each fact, as text that is safe to print."""
    lines = [title, *(f"  {name:<10}{fact}" for name, fact in facts.items())]
    return "\n".join(map(printable, lines))


def inspect(
    file: str | Path,
    *,
    column: str | None = None,
    zone: str | None = None,
    unit: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Inspection:
    """Read a series or a feeder as a scenario would. Print the result, or use its `facts`, `notes` and `table`.

    `settings` holds any other keys of a series or of [grid]. Bad input raises InputError.
    """
    settings = settings or {}
    is_feeder = _is_feeder(str(file), settings)
    options = {"column": column, "zone": zone, "unit": unit}
    keys = {key: value for key, value in options.items() if value is not None}
    keys.update(settings)
    keys["source" if is_feeder else "file"] = str(file)
    issues = IssueCollector("")
    document: Document = {}
    override(document, keys, Path.cwd(), issues)
    try:
        if is_feeder:
            return _inspect_feeder(str(file), document, issues)
        return _inspect_series(str(file), document, issues)
    except InvalidInput as invalid:
        messages = [_with_option(reason) for reason in invalid.args]
        raise InputError(InputIssue(file="", key="", message=message) for message in messages) from None


def _is_feeder(file: str, settings: Mapping[str, Any]) -> bool:
    """Whether the file holds a feeder and not a series, by its name, by the keys given, or else by its header."""
    if file.startswith(NAMED_GRIDS) or Path(file).suffix.lower() in SUFFIXES:
        return True
    if "voltage_kv" in settings or "source_bus" in settings:
        return True
    sheet = settings.get("sheet")
    with suppress(ValueError, OSError):
        if Path(file).stat().st_size < _LARGEST_LINE_TABLE_BYTES:
            cells = read_cells(Path(file), None if sheet is None else str(sheet))
            return find_header(cells) is not None
    return False


def _inspect_feeder(title: str, document: Document, issues: IssueCollector) -> Inspection:
    grid = validate(Grid, document, issues, {})
    issues.raise_any()
    feeder_file = read_feeder(grid)
    facts, voltages = feeder_facts(feeder_file)
    return Inspection(title=title, facts=facts, notes=feeder_file.notes, table=voltages)


def _inspect_series(title: str, document: Document, issues: IssueCollector) -> Inspection:
    """Read the series that the document's keys describe, on its own dates."""
    for key in {"year", "simbench"} & set(document):
        issues.add(key, "needs a scenario; leave it out")
        del document[key]
    source = validate(Series, document, issues, {})
    issues.raise_any()
    series = FileSeriesReader(zone=None).read(source, quantity=None)
    account = SeriesSummary.of(series, source)
    track = series.track.filled(account.short_gaps)
    _, unit_factor = shown_unit(series)
    values = unit_factor * source.scale * track.values + 0  # adding 0 turns -0.0 into 0.0
    table = pd.DataFrame({"time": moments(track.starts), "value": values})
    return Inspection(title=title, facts=account.facts(), notes=series.notes, table=table)


def _with_option(reason: str) -> str:
    """The reason, with the command-line option that sets the key which its cure names, as there is no scenario."""
    match = re.search(r"(?:set|raise) `([^`]+)`", reason)
    if not match:
        return reason
    key = match[1]
    return f"{reason} [--{key} …]" if key in _KEYS_WITH_OPTIONS else f"{reason} [--set '{key}=…']"
