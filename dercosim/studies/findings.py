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
class SpreadPanel:
    """A panel that draws several percentages for each case, such as one for each seed, with their range and median.

    It is a study's only panel. A value of NaN means that not even 0 was reached, and is drawn hollow at 0.
    """

    points: pd.DataFrame  # with the columns `case`, `value` and `mark`
    mark_label: str  # what the marks tell apart


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A study's figures and notes for its summary, its table, and the panels that plot that table."""

    figures: dict[str, Any]
    table: pd.DataFrame  # its first column is the plot's horizontal axis, or names the cases of its bars
    panels: Mapping[str, list[str] | FrontPanel | SpreadPanel]  # each panel's label, and the columns that it draws
    notes: list[str]


def has_cases(table: pd.DataFrame) -> bool:
    """Return whether a study's table has a row for each named case, rather than for each time or number."""
    return isinstance(table.iloc[0, 0], str)
