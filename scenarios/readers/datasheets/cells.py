"""Cells from tests at constant current: a cycler's logs, or tables of voltage by current and charge."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from dercosim.models.battery.cell import CellModel, Curve, fit_cell, modelled_cell
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys import batteries
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.datasheets.table import Datasheet

# Patterns for the names of columns. The group is the prefix "milli", if the unit has it.
_CURRENT = r"(?:cell )?(?:current|i) (m?)a"
_VOLTAGE = r"(?:cell )?(?:voltage|potential|v|u) (m?)v"
_CHARGE = r"(?:charge|q) (m?)ah"
_TOLERANCE = 0.02  # share by which currents, or capacities, may differ and count as one
_RESTING_SHARE = 0.01  # share of the highest current
_MIN_ROWS = 8
_MIN_SPAN = 0.5  # share of the capacity that a curve must span
_NOISE_V = 0.05
_LOWEST_V = 0.1  # far above 3.600 mV, which is meant as thousands


class _OperatingRange(NamedTuple):
    """The voltages and currents within which a cell was tested, or may be run. Discharging current is negative."""

    min_v: float
    max_v: float
    min_a: float
    max_a: float


def read_cell(keys: batteries.Cell) -> tuple[CellModel, list[str]]:
    """Return the cell that the keys describe, and notes on what users must know of its fit."""
    if keys.file is None:
        return _built_in_cell(keys)

    curves = _read_curves(keys.file)
    tested_ah = max(curve.charge_ah[-1] for curve in curves)
    capacity_ah = keys.capacity_ah or tested_ah
    if capacity_ah > (1 + _TOLERANCE) * tested_ah:
        raise InvalidInput(f"capacity_ah is more than the {tested_ah:.4g} Ah that the tests cover; lower it")
    currents_a = [curve.current_a for curve in curves]
    voltages_v = np.concatenate([curve.voltage_v for curve in curves])
    tested = _OperatingRange(
        min_v=voltages_v.min(), max_v=voltages_v.max(), min_a=min(currents_a), max_a=max(currents_a)
    )
    limits = _limits(keys, tested)
    cell = fit_cell(curves, capacity_ah, (limits.min_v, limits.max_v), (limits.min_a, limits.max_a), keys.smoothing)
    _check_physical(cell, ", ".join(file.name for file in keys.file))

    errors_mv = 1e3 * np.concatenate([_errors_v(cell, curve) for curve in curves])
    currents = ", ".join(f"{current_a:.3g}" for current_a in sorted(currents_a))
    fit = f"{np.sqrt(np.mean(errors_mv**2)):.0f} mV rms, {np.abs(errors_mv).max():.0f} mV at most"
    fit_note = f"the spline fits the tests at {currents} A over {capacity_ah:.4g} Ah within {fit}"
    return cell, [fit_note, *_extrapolation_notes(limits, tested)]


def _built_in_cell(keys: batteries.Cell) -> tuple[CellModel, list[str]]:
    """Return the modelled cell with the limits that the keys set, and notes on those that go beyond its data."""
    if keys.capacity_ah:
        raise InvalidInput("capacity_ah needs a `file` of tests; the modelled cell has 30 Ah")
    cell = modelled_cell()
    tested = _OperatingRange(
        min_v=cell.min_v, max_v=cell.max_v, min_a=cell.min_c * cell.capacity_ah, max_a=cell.max_c * cell.capacity_ah
    )
    limits = _limits(keys, tested)
    cell = cell._replace(
        min_v=limits.min_v,
        max_v=limits.max_v,
        min_c=limits.min_a / cell.capacity_ah,
        max_c=limits.max_a / cell.capacity_ah,
    )
    _check_physical(cell, "the modelled cell")
    return cell, list(_extrapolation_notes(limits, tested))


def _limits(keys: batteries.Cell, tested: _OperatingRange) -> _OperatingRange:
    """Return the limits that the keys set, with the ends of the tested range for those that they leave out."""
    min_v = keys.min_voltage_v or tested.min_v
    max_v = keys.max_voltage_v or tested.max_v
    if min_v >= max_v:
        raise InvalidInput(f"min_voltage_v, {min_v:g}, must be below max_voltage_v, {max_v:g}")
    max_discharge_a = keys.max_discharge_a or -tested.min_a
    max_charge_a = keys.max_charge_a or tested.max_a
    return _OperatingRange(min_v=min_v, max_v=max_v, min_a=-max_discharge_a, max_a=max_charge_a)


def _extrapolation_notes(limits: _OperatingRange, tested: _OperatingRange) -> Iterator[str]:
    """Yield a note for each limit that lies outside the tested range."""
    keys = "min_voltage_v", "max_voltage_v", "max_discharge_a", "max_charge_a"
    for key, outward, limit, end in zip(keys, (-1, 1, -1, 1), limits, tested, strict=True):
        if outward * (limit - end) > _TOLERANCE / 4 * abs(end):
            yield f"{key} is {abs(limit):g} and the data end at {abs(end):.4g}, so the spline is extrapolated"


def _errors_v(cell: CellModel, curve: Curve) -> Floats:
    """Return the fitted voltage less the measured one, at evenly spaced charges along a test."""
    charge_ah = np.linspace(max(curve.charge_ah[0], 0), min(curve.charge_ah[-1], cell.capacity_ah), 200)
    fitted_v: Floats = cell.voltages(charge_ah / cell.capacity_ah)(curve.current_a / cell.capacity_ah)
    return fitted_v - np.interp(charge_ah, curve.charge_ah, curve.voltage_v)


def _check_physical(cell: CellModel, label: str) -> None:
    """Check that, within its limits, a cell loses energy both ways and gives more power with more current."""
    soc = np.linspace(0, 1, 101)[:, None]
    c_rate = np.linspace(cell.min_c, cell.max_c, 41)
    voltage_at = cell.voltages(soc)
    voltage_v = voltage_at(c_rate)
    resting_v = voltage_at(0 * c_rate)
    usable = (voltage_v >= cell.min_v) & (voltage_v <= cell.max_v)
    wrong = (voltage_v - resting_v) * np.sign(c_rate) < -_NOISE_V / 10
    wrong[:, 1:] |= np.diff(voltage_v * c_rate) <= 0
    if not usable.any():
        raise InvalidInput(f"{label}: the voltage never lies between min_voltage_v and max_voltage_v; widen them")
    wrong_points = np.argwhere(wrong & usable)
    if wrong_points.size:
        row, column = wrong_points[0]
        point = f"{soc[row, 0]:.0%} charge and {c_rate[column] * cell.capacity_ah:.3g} A"
        raise InvalidInput(
            f"{label}: the fitted voltage is unphysical at {point}; raise `smoothing`, "
            "keep the limits within the tests, or give tests of one cell at one temperature"
        )


def _read_curves(files: tuple[Path, ...]) -> list[Curve]:
    """Return the first long test at each current. Logs do not know the charge, so all are aligned on the full cell."""
    sheets = [Datasheet(file) for file in files]
    lack_charge = [not sheet.find(_CHARGE) for sheet in sheets]
    if len(set(lack_charge)) > 1:
        raise InvalidInput("some files are logs in time and others tables by charge; give files of one kind")
    are_logs = all(lack_charge)
    read_tests = _tests_in_log if are_logs else _tests_in_table
    tests = [test for sheet in sheets for test in read_tests(sheet)]
    longest_ah = max((np.ptp(test.charge_ah) for test, _ in tests), default=0)
    curves: list[Curve] = []
    for test, place in tests:
        is_repeat = any(abs(test.current_a - curve.current_a) <= _TOLERANCE * abs(curve.current_a) for curve in curves)
        if is_repeat:
            continue
        is_short = np.ptp(test.charge_ah) < _MIN_SPAN * longest_ah
        if is_short and are_logs:
            continue
        if is_short or len(test.charge_ah) < _MIN_ROWS:
            raise InvalidInput(
                f"{place}: the test at {test.current_a:g} A is too short; "
                f"it needs {_MIN_ROWS} rows over half the capacity"
            )
        if test.voltage_v[-1] <= test.voltage_v[0]:
            raise InvalidInput(f"{place}: the voltage falls as the cell charges; charging current must be positive")
        curves.append(test)
    if not any(curve.current_a > 0 for curve in curves) or not any(curve.current_a < 0 for curve in curves):
        names = ", ".join(map(str, files))
        raise InvalidInput(f"{names}: the tests are too short; they need a charge and a discharge at constant current")
    empty_ah = min(curve.charge_ah[0] for curve in curves) if are_logs else 0
    return [curve._replace(charge_ah=curve.charge_ah - empty_ah) for curve in curves]


def _column_in_base_unit(sheet: Datasheet, pattern: str, example: str) -> Floats:
    """Return a column in A, V or Ah, also if the file has it in mA, mV or mAh."""
    values, name = sheet.column(pattern, example)
    return values / (1e3 if name[1] else 1)


def _current_and_voltage(sheet: Datasheet) -> tuple[Floats, Floats]:
    """Return each row's current in A and voltage in V."""
    current_a = _column_in_base_unit(sheet, _CURRENT, "Current (A)")
    voltage_v = _column_in_base_unit(sheet, _VOLTAGE, "Voltage (V)")
    wrong = (voltage_v < _LOWEST_V) | (voltage_v > 2 * np.median(voltage_v))
    sheet.reject_rows(wrong, "no cell has that voltage; correct the row, and write it without a thousands mark")
    return current_a, voltage_v


def _constant_stretches(values: Floats) -> list[slice]:
    """Return the stretches of rows within which a value stays the same."""
    changes = np.flatnonzero(np.diff(values)) + 1
    edges = [0, *changes.tolist(), len(values)]
    return [slice(start, end) for start, end in pairwise(edges)]


def _tests_in_log(sheet: Datasheet) -> Iterator[tuple[Curve, str]]:
    """Yield each charge and discharge in a cycler's log, and the place in the file where it begins.

    Each discharge is taken to begin full, and each charge to end so. Charge is measured from there.
    """
    current_a, voltage_v = _current_and_voltage(sheet)
    hours = sheet.hours("Time (s) or Charge (Ah)")
    is_active = np.abs(current_a) > _RESTING_SHARE * np.abs(current_a).max()
    directions = np.sign(current_a) * is_active
    for rows in _constant_stretches(directions):
        direction = int(directions[rows.start])
        if not direction:
            continue
        moved_ah = cumulative_trapezoid(current_a[rows], hours[rows], initial=0)
        # The current at half of the charge moved is the constant one, which a stage at constant voltage may follow.
        halfway = np.abs(moved_ah - moved_ah[-1] / 2).argmin()
        steady_a = float(current_a[rows][halfway])
        is_steady = np.abs(current_a[rows] - steady_a) <= _TOLERANCE * abs(steady_a)
        steady = np.flatnonzero(is_steady)[::direction]  # in order of rising charge
        charge_ah = moved_ah - moved_ah.max()
        curve = Curve(current_a=steady_a, charge_ah=charge_ah[steady], voltage_v=voltage_v[rows][steady])
        yield curve, f"{sheet.file}, line {sheet.lines[rows.start]}"


def _tests_in_table(sheet: Datasheet) -> Iterator[tuple[Curve, str]]:
    """Yield the curve at each current in a table by charge, and the place in the file where it begins."""
    current_a, voltage_v = _current_and_voltage(sheet)
    charge_ah = _column_in_base_unit(sheet, _CHARGE, "Charge (Ah)")
    sheet.reject_rows(charge_ah < 0, "the charge is negative; give what the cell holds, counted from empty")
    seen_a = set()
    for rows in _constant_stretches(current_a):
        place = f"{sheet.file}, line {sheet.lines[rows.start]}"
        test_a = float(current_a[rows.start])
        if test_a in seen_a:
            raise InvalidInput(
                f"{place}: the current of {test_a:g} A comes a second time; keep each current's rows together"
            )
        seen_a.add(test_a)
        direction = 1 if charge_ah[rows][-1] >= charge_ah[rows][0] else -1
        later_rows = slice(rows.start + 1, rows.stop)
        wrong = np.zeros(len(charge_ah), dtype=bool)
        wrong[later_rows] = direction * np.diff(charge_ah[rows]) <= 0
        sheet.reject_rows(wrong, "the charge is out of order; sort each current's rows by it")
        wrong[later_rows] = direction * np.diff(voltage_v[rows]) <= -_NOISE_V
        sheet.reject_rows(wrong, "the voltage falls as the charge rises; give what the cell holds, counted from empty")
        curve = Curve(current_a=test_a, charge_ah=charge_ah[rows][::direction], voltage_v=voltage_v[rows][::direction])
        yield curve, place
