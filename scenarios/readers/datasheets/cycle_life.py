"""Cycle life from a table of the cycles that a battery lasts at each depth of discharge."""

from pathlib import Path

import numpy as np

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.datasheets.table import Datasheet

_FEWEST_ROWS = 3


def read_cycle_life(file: Path) -> tuple[Floats, Floats]:
    """Depths as shares, and cycles."""
    sheet = Datasheet(file)
    depth = sheet.shares("depth|dod|depth of discharge", "Depth or DoD (%)")
    cycles = sheet.counts(r"(?:number of )?cycles|cycle life", "Cycles")
    sheet.refuse((depth <= 0) | (depth > 1), "a depth must be above 0 and at most 100%")
    sheet.refuse(cycles < 1, "a battery lasts at least one cycle; correct the row")
    heading = np.sign(depth[-1] - depth[0])
    sheet.refuse(np.append(False, heading * np.diff(depth) <= 0), "the depth is out of order; sort the rows by it")
    sheet.refuse(
        np.append(False, heading * np.diff(cycles) >= 0), "deeper cycles must give fewer of them; correct the row"
    )
    if len(depth) < _FEWEST_ROWS:
        raise InvalidInput(f"{file}, line {sheet.lines[-1]}: the table is too short; it needs {_FEWEST_ROWS} depths")
    return depth, cycles
