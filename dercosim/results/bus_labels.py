"""The labels that a table of lines gives its buses, beside their numbers in a run's tables."""

import pandas as pd

from dercosim.scenarios.builders.grids import Grids

_BUS_COLUMNS = "bus", "from_bus", "to_bus"


def with_bus_labels(grids: Grids, table: pd.DataFrame) -> pd.DataFrame:
    """Adds a column such as `bus_label` after each column of buses, if any feeder has labels that are not numbers."""
    if not any(part.file.bus_labels for part in grids.read):
        return table
    table = table.copy()
    for column in _BUS_COLUMNS:
        if column in table:
            table.insert(list(table.columns).index(column) + 1, f"{column}_label", _labels(grids, table, column))
    return table


def bus_texts(grids: Grids, rows: pd.DataFrame) -> "pd.Series[str]":
    """How a message names the bus of each row: "bus 3", or "bus 3 (farm)"."""
    numbers = rows.bus.astype(str)
    labels = _labels(grids, rows, "bus")
    return "bus " + numbers.where((labels == "") | (labels == numbers), numbers + " (" + labels + ")")


def _labels(grids: Grids, table: pd.DataFrame, column: str) -> "pd.Series[str]":
    labels = pd.Series("", table.index, dtype=object)
    for part in grids.parts:
        if part.file.bus_labels:
            own = table.feeder == part.name
            labels[own] = table[column][own].map(part.file.bus_labels)
    return labels.where(labels.notna(), "")
