"""What a study's `run` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, kw_only=True)
class FrontPanel:
    """A panel that draws a Pareto front: one column of the table against another, with some rows marked."""

    x_column: str
    y_column: str
    x_label: str
    marked_column: str  # true in the rows that are marked


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A study's figures and notes for its summary, its table, and the panels that plot that table."""

    figures: dict[str, Any]
    table: pd.DataFrame  # its first column is the plot's horizontal axis, or names the cases of its bars
    panels: Mapping[str, list[str] | FrontPanel]  # each panel's label, and the columns that it draws
    notes: list[str]


def has_cases(table: pd.DataFrame) -> bool:
    """Return whether a study's table has a row for each named case, rather than for each time or number."""
    return isinstance(table.iloc[0, 0], str)
