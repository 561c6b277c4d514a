"""Cells from tests at constant current: a cycler's logs, or tables of voltage by current and charge."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

from dercosim.models.battery.cell import CellModel, Curve, fit_cell, modelled_cell
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys import batteries
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.datasheets.table import Datasheet

_CURRENT, _VOLTAGE = r"(?:cell )?(?:current|i) (m?)a", r"(?:cell )?(?:voltage|potential|v|u) (m?)v"
_CHARGE = r"(?:charge|q) (m?)ah"
_SAME = 0.02  # share by which currents may differ and count as one
_RESTING = 0.01  # share of the highest current
_FEWEST_ROWS = 8
_SHORTEST = 0.5  # share of the capacity that a curve must span
_NOISE_V = 0.05
_LOWEST_V = 0.1  # far above 3.600 mV, which is meant as thousands


def read_cell(given: batteries.Cell) -> tuple[CellModel, list[str]]:
    """The cell, and what users must know of its fit."""
    if given.file is None:
        if given.capacity_ah:
            raise InvalidInput("capacity_ah needs a `file` of tests; the modelled cell has 30 Ah")
        cell = modelled_cell()
        tested = cell.min_v, cell.max_v, cell.min_c * cell.capacity_ah, cell.max_c * cell.capacity_ah
        min_v, max_v, min_a, max_a = limits = _limits(given, tested)
        cell = cell._replace(min_v=min_v, max_v=max_v, min_c=min_a / cell.capacity_ah, max_c=max_a / cell.capacity_ah)
        return _checked(cell, "the modelled cell"), list(_extrapolations(limits, tested))

    curves, label = _curves(given.file), ", ".join(file.name for file in given.file)
    tested_ah, currents_a = max(curve.charge_ah[-1] for curve in curves), [curve.current_a for curve in curves]
    if (capacity_ah := given.capacity_ah or tested_ah) > (1 + _SAME) * tested_ah:
        raise InvalidInput(f"capacity_ah is more than the {tested_ah:.4g} Ah that the tests cover; lower it")
    voltages_v = np.concatenate([curve.voltage_v for curve in curves])
    tested = voltages_v.min(), voltages_v.max(), min(currents_a), max(currents_a)
    limits = _limits(given, tested)
    cell = _checked(fit_cell(curves, capacity_ah, limits[:2], limits[2:], given.smoothing), label)
    errors_mv = 1e3 * np.concatenate([_errors_v(cell, curve) for curve in curves])
    at = ", ".join(f"{current_a:.3g}" for current_a in sorted(currents_a))
    fit = f"{np.sqrt(np.mean(errors_mv**2)):.0f} mV rms, {np.abs(errors_mv).max():.0f} mV at most"
    return cell, [
        f"the spline fits the tests at {at} A over {capacity_ah:.4g} Ah within {fit}",
        *_extrapolations(limits, tested),
    ]


def _limits(given: batteries.Cell, tested: tuple[float, ...]) -> tuple[float, float, float, float]:
    min_v, max_v = given.min_voltage_v or tested[0], given.max_voltage_v or tested[1]
    if min_v >= max_v:
        raise InvalidInput(f"min_voltage_v, {min_v:g}, must be below max_voltage_v, {max_v:g}")
    return min_v, max_v, -(given.max_discharge_a or -tested[2]), given.max_charge_a or tested[3]


def _extrapolations(limits: tuple[float, ...], tested: tuple[float, ...]) -> Iterator[str]:
    keys = "min_voltage_v", "max_voltage_v", "max_discharge_a", "max_charge_a"
    for key, outward, limit, end in zip(keys, (-1, 1, -1, 1), limits, tested, strict=True):
        if outward * (limit - end) > _SAME / 4 * abs(end):
            yield f"{key} is {abs(limit):g} and the data end at {abs(end):.4g}, so the spline is extrapolated"


def _errors_v(cell: CellModel, curve: Curve) -> Floats:
    charge_ah = np.linspace(max(curve.charge_ah[0], 0), min(curve.charge_ah[-1], cell.capacity_ah), 200)
    fitted_v: Floats = cell.voltages(charge_ah / cell.capacity_ah)(curve.current_a / cell.capacity_ah)
    return fitted_v - np.interp(charge_ah, curve.charge_ah, curve.voltage_v)


def _checked(cell: CellModel, label: str) -> CellModel:
    """Within its limits, a cell must lose energy both ways, and give more power with more current."""
    charge, current = np.linspace(0, 1, 101)[:, None], np.linspace(cell.min_c, cell.max_c, 41)
    voltage_v, resting_v = (cell.voltages(charge)(at) for at in (current, 0 * current))
    usable = (voltage_v >= cell.min_v) & (voltage_v <= cell.max_v)
    wrong = (voltage_v - resting_v) * np.sign(current) < -_NOISE_V / 10
    wrong[:, 1:] |= np.diff(voltage_v * current) <= 0
    if not usable.any():
        raise InvalidInput(f"{label}: the voltage never lies between min_voltage_v and max_voltage_v; widen them")
    if (where := np.argwhere(wrong & usable)).size:
        at = f"{charge[where[0, 0], 0]:.0%} charge and {current[where[0, 1]] * cell.capacity_ah:.3g} A"
        raise InvalidInput(
            f"{label}: the fitted voltage is unphysical at {at}; raise `smoothing`, keep the limits within the tests, "
            "or give tests of one cell at one temperature"
        )
    return cell


def _curves(files: tuple[Path, ...]) -> list[Curve]:
    """The first long test at each current. Logs do not know the charge, so all are aligned on the full cell."""
    sheets = [Datasheet(file) for file in files]
    logged = [not sheet.find(_CHARGE) for sheet in sheets]
    if len(set(logged)) > 1:
        raise InvalidInput("some files are logs in time and others tables by charge; give files of one kind")
    runs = [run for sheet in sheets for run in (_logged if logged[0] else _tabled)(sheet)]
    span_ah = max((np.ptp(run.charge_ah) for run, _ in runs), default=0)
    curves: list[Curve] = []
    for run, where in runs:
        known = any(abs(run.current_a - curve.current_a) <= _SAME * abs(curve.current_a) for curve in curves)
        if known or (logged[0] and np.ptp(run.charge_ah) < _SHORTEST * span_ah):
            continue
        if len(run.charge_ah) < _FEWEST_ROWS or np.ptp(run.charge_ah) < _SHORTEST * span_ah:
            raise InvalidInput(
                f"{where}: the test at {run.current_a:g} A is too short; "
                f"it needs {_FEWEST_ROWS} rows over half the capacity"
            )
        if run.voltage_v[-1] <= run.voltage_v[0]:
            raise InvalidInput(f"{where}: the voltage falls as the cell charges; charging current must be positive")
        curves.append(run)
    if not any(curve.current_a > 0 for curve in curves) or not any(curve.current_a < 0 for curve in curves):
        names = ", ".join(map(str, files))
        raise InvalidInput(f"{names}: the tests are too short; they need a charge and a discharge at constant current")
    empty_ah = min(curve.charge_ah[0] for curve in curves) if logged[0] else 0
    return [curve._replace(charge_ah=curve.charge_ah - empty_ah) for curve in curves]


def _measured(sheet: Datasheet) -> tuple[Floats, Floats]:
    (current, in_a), (voltage, in_v) = sheet.column(_CURRENT, "Current (A)"), sheet.column(_VOLTAGE, "Voltage (V)")
    voltage_v = voltage / (1e3 if in_v[1] else 1)
    wrong = (voltage_v < _LOWEST_V) | (voltage_v > 2 * np.median(voltage_v))
    sheet.refuse(wrong, "no cell has that voltage; correct the row, and write it without a thousands mark")
    return current / (1e3 if in_a[1] else 1), voltage_v


def _stretches(values: Floats) -> Iterator[slice]:
    return (slice(*ends) for ends in pairwise([0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]))


def _logged(sheet: Datasheet) -> Iterator[tuple[Curve, str]]:
    """Each discharge is taken to begin full, and each charge to end so. Charge is measured from there."""
    (current_a, voltage_v), hours = _measured(sheet), sheet.hours("Time (s) or Charge (Ah)")
    direction = np.sign(current_a) * (np.abs(current_a) > _RESTING * np.abs(current_a).max())
    for rows in (rows for rows in _stretches(direction) if direction[rows.start]):
        moved_ah = cumulative_trapezoid(current_a[rows], hours[rows], initial=0)
        # The current at half of the charge moved is the constant one, which a stage at constant voltage may follow.
        steady_a = float(current_a[rows][np.abs(moved_ah - moved_ah[-1] / 2).argmin()])
        is_steady = np.abs(current_a[rows] - steady_a) <= _SAME * abs(steady_a)
        steady = np.flatnonzero(is_steady)[:: int(direction[rows.start])]
        curve = Curve(steady_a, (moved_ah - moved_ah.max())[steady], voltage_v[rows][steady])
        yield curve, f"{sheet.file}, line {sheet.lines[rows.start]}"


def _tabled(sheet: Datasheet) -> Iterator[tuple[Curve, str]]:
    (current_a, voltage_v), (charge, unit) = _measured(sheet), sheet.column(_CHARGE, "Charge (Ah)")
    charge_ah, seen = charge / (1e3 if unit[1] else 1), set()
    sheet.refuse(charge_ah < 0, "the charge is negative; give what the cell holds, counted from empty")
    for rows in _stretches(current_a):
        where, current = f"{sheet.file}, line {sheet.lines[rows.start]}", float(current_a[rows.start])
        if current in seen:
            raise InvalidInput(
                f"{where}: the current of {current:g} A comes a second time; keep each current's rows together"
            )
        seen.add(current)
        heading, wrong = 1 if charge_ah[rows][-1] >= charge_ah[rows][0] else -1, np.zeros((2, len(charge)), dtype=bool)
        wrong[:, rows.start + 1 : rows.stop] = heading * np.diff([charge_ah[rows], voltage_v[rows]]) <= [
            [0],
            [-_NOISE_V],
        ]
        sheet.refuse(wrong[0], "the charge is out of order; sort each current's rows by it")
        sheet.refuse(wrong[1], "the voltage falls as the charge rises; give what the cell holds, counted from empty")
        yield Curve(current, charge_ah[rows][::heading], voltage_v[rows][::heading]), where
