"""The labels that a table of lines gives its buses, beside their numbers in a run's tables."""

import pandas as pd

from dercosim.scenarios.builders.grids import Grids

_BUS_COLUMNS = "bus", "from_bus", "to_bus"


def with_bus_labels(grids: Grids, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a column such as `bus_label` after each column of buses.

    It is returned as it is unless some feeder has labels that are not numbers.
    """
    if not any(feeder.file.bus_labels for feeder in grids.read):
        return table
    table = table.copy()
    for column in _BUS_COLUMNS:
        if column in table:
            position = list(table.columns).index(column) + 1
            table.insert(position, f"{column}_label", _labels(grids, table, column))
    return table


def bus_texts(grids: Grids, rows: pd.DataFrame) -> "pd.Series[str]":
    """Return how a message names the bus of each row: "bus 3", or "bus 3 (farm)"."""
    numbers = rows.bus.astype(str)
    labels = _labels(grids, rows, "bus")
    has_only_number = (labels == "") | (labels == numbers)
    return "bus " + numbers.where(has_only_number, numbers + " (" + labels + ")")


def _labels(grids: Grids, table: pd.DataFrame, column: str) -> "pd.Series[str]":
    """Return the label of each bus in a column, or an empty text for a bus that has none."""
    labels = pd.Series("", table.index, dtype=object)
    for feeder in grids.parts:
        if feeder.file.bus_labels:
            on_feeder = table.feeder == feeder.name
            labels[on_feeder] = table[column][on_feeder].map(feeder.file.bus_labels)
    return labels.where(labels.notna(), "")
