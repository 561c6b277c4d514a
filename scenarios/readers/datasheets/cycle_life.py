"""Cycle life from a table of the cycles that a battery lasts at each depth of discharge."""

from pathlib import Path

import numpy as np

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.datasheets.table import Datasheet

_MIN_ROWS = 3


def read_cycle_life(file: Path) -> tuple[Floats, Floats]:
    """Return the table's depths of discharge as shares of the capacity, and the number of cycles at each."""
    sheet = Datasheet(file)
    depth = sheet.shares("depth|dod|depth of discharge", "Depth or DoD (%)")
    cycles = sheet.counts(r"(?:number of )?cycles|cycle life", "Cycles")
    sheet.reject_rows((depth <= 0) | (depth > 1), "a depth must be above 0 and at most 100%")
    sheet.reject_rows(cycles < 1, "a battery lasts at least one cycle; correct the row")
    direction = np.sign(depth[-1] - depth[0])
    is_out_of_order = np.append(False, direction * np.diff(depth) <= 0)
    sheet.reject_rows(is_out_of_order, "the depth is out of order; sort the rows by it")
    lasts_no_less = np.append(False, direction * np.diff(cycles) >= 0)
    sheet.reject_rows(lasts_no_less, "deeper cycles must give fewer of them; correct the row")
    if len(depth) < _MIN_ROWS:
        raise InvalidInput(f"{file}, line {sheet.lines[-1]}: the table is too short; it needs {_MIN_ROWS} depths")
    return depth, cycles
