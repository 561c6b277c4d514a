"""Converters from efficiency tables, PVsyst's .OND files, and the CEC list of Sandia coefficients.

All three give an inverter's efficiency as it feeds the grid, so its loss is (1/η − 1) times its AC power.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dercosim.models.battery.converter import ConverterModel, fit_converter
from dercosim.models.numerics.arrays import Bools, Floats, Ints
from dercosim.scenarios.keys import batteries
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.datasheets.table import Datasheet
from dercosim.scenarios.readers.text import read_text

_SHARE = r"(?:fraction|share|load)(?: of rated power| share| fraction)?(?: pu| (%))?|(?:ac )?power (?:pu|(%))"
_POWER = r"(?:ac |output )?power(?: ac)?(?: [km]?w)?"
_TOLERANCE = 0.02  # share of the rating by which powers may differ and count as one
_MIN_POWERS = 4
_MAX_POWERS = 12
_MAX_LOSS_SLOPE = 0.5


class _LossPoints(NamedTuple):
    """A converter's AC powers and its loss at each, as shares of its rating, and the line that gives each."""

    power: Floats
    loss: Floats
    lines: Ints


def read_converter(keys: batteries.Converter) -> tuple[ConverterModel, list[str]]:
    """Return the converter that is fitted to a file, and notes on what users must know of its fit."""
    file = keys.file
    power, loss, lines = _read_points(keys)

    def reject_rows(wrong: Bools, reason: str) -> None:
        if wrong.any():
            raise InvalidInput(f"{file}, line {lines[wrong.argmax()]}: {reason}")

    reject_rows((power < 0) | (loss < 0), "a power is negative, or more comes out than goes in; correct the row")
    # A table may repeat its sweep, as at another voltage, so the power may fall back to where it began.
    falls = np.diff(power, prepend=0) < -_TOLERANCE
    reject_rows(falls & (power > power[0] + _TOLERANCE), "the power is out of order; sort the rows by it")

    levels = _power_levels(power)
    counts = np.bincount(levels)
    mean_power = np.bincount(levels, power) / counts
    mean_loss = np.bincount(levels, loss) / counts
    if (mean_power > 0).sum() < _MIN_POWERS or mean_power[-1] < 1 - _TOLERANCE:
        raise InvalidInput(
            f"{file}, line {lines[-1]}: the table is too short; it needs {_MIN_POWERS} powers, up to the rating"
        )
    notes = []
    if mean_power[0] > 0:
        parabola = np.polyfit(mean_power, mean_loss, 2)
        standby = np.polyval(parabola, 0).clip(0, mean_loss[0])
        notes.append(
            f"its table starts at {mean_power[0]:.0%} of the rating, so a standby loss of {standby:.2%} is extrapolated"
        )
        mean_power = np.append(0, mean_power)
        mean_loss = np.append(standby, mean_loss)
    converter = fit_converter(mean_power, mean_loss)

    fine_power = np.linspace(0, 1, 201)
    fitted_loss = converter.loss(fine_power)
    is_unphysical = (fitted_loss < -1e-9) | (np.abs(np.gradient(fitted_loss, fine_power)) > _MAX_LOSS_SLOPE)
    if is_unphysical.any():
        nearest_row = np.abs(power - fine_power[is_unphysical.argmax()]).argmin()
        reject_rows(levels == levels[nearest_row], "the losses jump there as no converter's do; correct the row")
    return converter, [_fit_note(converter, power, loss), *notes]


def _read_points(keys: batteries.Converter) -> _LossPoints:
    """Return the points of the loss curve, in whichever of the three formats the file has them."""
    if keys.file.suffix.casefold() == ".ond":
        return _pvsyst_points(keys.file)
    sheet = Datasheet(keys.file)
    if sheet.find("paco"):
        return _sandia_points(sheet, keys.name)
    return _efficiency_points(sheet)


def _fit_note(converter: ConverterModel, power: Floats, loss: Floats) -> str:
    """Return a note on how far the fitted efficiencies lie from the file's, in percentage points."""
    running = power > 0
    fitted = power / (power + converter.loss(power))
    measured = power / np.where(running, power + loss, 1)
    errors = 100 * (fitted - measured)[running]
    fit = f"{np.sqrt(np.mean(errors**2)):.2f} points rms, {np.abs(errors).max():.2f} at most"
    return f"the spline fits {running.sum()} efficiencies within {fit}"


def _power_levels(power: Floats) -> Ints:
    """Return each row's group of like powers. A spline through each point of a long table would follow its noise."""
    order = np.argsort(power)
    starts_level = np.diff(power[order], prepend=power.min()) > _TOLERANCE / 2
    levels = np.empty(len(power), dtype=np.int64)
    levels[order] = np.cumsum(starts_level)
    if levels.max() >= _MAX_POWERS or np.ptp(power[levels == 0]) > _TOLERANCE:
        bins = np.round((_MAX_POWERS - 1) * np.sqrt(power))
        bins[power == power.max()] += 1  # the highest power keeps a level of its own
        _, levels = np.unique(bins, return_inverse=True)
    return levels


def _efficiency_points(sheet: Datasheet) -> _LossPoints:
    """Return the points from a table of efficiencies, whose powers are shares of the rating or reach up to it."""
    if found := sheet.find(_SHARE):
        column, name = found
        is_percent = any(name.groups())
        power = sheet.numbers(column) / (100 if is_percent else 1)
        sheet.reject_rows(
            power > 1.5, "the power is no share of the rating; add % to the column's name, or name it `power`"
        )
    else:
        power, _ = sheet.column(_POWER, "Power (W) or Load (%)")
        if power.max() > 0:
            power = power / power.max()
    efficiency = sheet.shares("efficiency|eta", "Efficiency or Efficiency (%)")
    running = power != 0  # at no power, an efficiency says nothing
    is_impossible = (efficiency <= 0) | (efficiency > 1)
    sheet.reject_rows(running & is_impossible, "an efficiency must be above 0 and at most 100%")
    if not running.any():
        raise InvalidInput(f"{sheet.file}: all its powers are 0; give efficiencies at several powers")
    loss = (1 / efficiency[running] - 1) * power[running]
    return _LossPoints(power=power[running], loss=loss, lines=sheet.lines[running])


def _pvsyst_points(file: Path) -> _LossPoints:
    """Return the points of an .OND file's curve at the middle one of its DC voltages.

    The file gives each point as input and output, and pads its curves with zeros.
    """
    curves: list[list[list[float]]] = []
    for number, line in enumerate(read_text(file, lenient=True).splitlines(), start=1):
        if re.match(r"\s*ProfilPIO\w*=", line):
            curves.append([])
        elif curves and line.strip().startswith("Point_"):
            point = re.fullmatch(r"\s*Point_\d+=(-?\d+\.?\d*),(-?\d+\.?\d*)\s*", line)
            if not point:
                raise InvalidInput(f"{file}, line {number}: a point must be input,output; export the file again")
            if float(point[1]):
                curves[-1].append([float(point[1]), float(point[2]), number])
    curves = [curve for curve in curves if any(output_w > 0 for _, output_w, _ in curve)]
    if not curves:
        raise InvalidInput(f"{file} holds no efficiency curve; export it from PVsyst 6.40 or later, which writes text")
    dc_w, ac_w, lines = np.transpose(curves[len(curves) // 2])
    return _LossPoints(power=ac_w / ac_w.max(), loss=(dc_w - ac_w) / ac_w.max(), lines=lines.astype(np.int64))


def _sandia_points(sheet: Datasheet, name: str | None) -> _LossPoints:
    """Return points of the Sandia model for one inverter of the CEC list, at its nominal DC voltage.

        P_ac = (Paco / (Pdco − Pso) − C0·(Pdco − Pso))·(P_dc − Pso) + C0·(P_dc − Pso)²

    Source: King, Gonzalez, Galbraith and Boyson (2007), "Performance Model for Grid-Connected Photovoltaic
    Inverters", SAND2007-5036.
    """
    names = sheet.texts(0)
    if name not in names:
        raise InvalidInput(f"{sheet.file} lists several inverters; set `name` to one: {suggest(name or '', names[2:])}")
    row = names.index(name)

    def coefficient(heading: str) -> float:
        return float(sheet.texts(sheet.header.index(heading))[row])

    try:
        paco = coefficient("Paco")
        pdco = coefficient("Pdco")
        pso = coefficient("Pso")
        c0 = coefficient("C0")
    except ValueError:
        raise InvalidInput(
            f"{sheet.file}, line {sheet.lines[row]}: it needs numbers for Paco, Pdco, Pso and C0"
        ) from None
    span_w = pdco - pso
    above_w = span_w * np.array([0, 0.1, 0.2, 0.3, 0.5, 0.75, 1])  # P_dc − Pso
    ac_w = (paco / span_w - c0 * span_w) * above_w + c0 * above_w**2
    loss_w = pso + above_w - ac_w
    return _LossPoints(power=ac_w / paco, loss=loss_w / paco, lines=np.full(len(ac_w), sheet.lines[row]))
