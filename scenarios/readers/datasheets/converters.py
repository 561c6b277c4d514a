"""Converters from efficiency tables, PVsyst's .OND files, and the CEC list of Sandia coefficients.

All three give an inverter's efficiency as it feeds the grid, so its loss is (1/η − 1) times its AC power.
"""

import re
from pathlib import Path

import numpy as np

from dercosim.models.battery.converter import ConverterModel, fit_converter
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.keys import batteries
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.datasheets.table import Datasheet
from dercosim.scenarios.readers.text import read_text

_SHARE = r"(?:fraction|share|load)(?: of rated power| share| fraction)?(?: pu| (%))?|(?:ac )?power (?:pu|(%))"
_POWER = r"(?:ac |output )?power(?: ac)?(?: [km]?w)?"
_SAME = 0.02  # share of the rating by which powers may differ and count as one
_FEWEST_POWERS, _MOST_POWERS = 4, 12
_STEEPEST = 0.5  # slope of the loss


def read_converter(given: batteries.Converter) -> tuple[ConverterModel, list[str]]:
    """The converter, and what users must know of its fit."""
    file = given.file
    if file.suffix.casefold() == ".ond":
        power, loss, lines = _pvsyst(file)
    elif (sheet := Datasheet(file)).find("paco"):
        power, loss, lines = _sandia(sheet, given.name)
    else:
        power, loss, lines = _efficiencies(sheet)

    def refuse(wrong: np.ndarray, reason: str) -> None:
        if wrong.any():
            raise InvalidInput(f"{file}, line {lines[wrong.argmax()]}: {reason}")

    refuse((power < 0) | (loss < 0), "a power is negative, or more comes out than goes in; correct the row")
    # A table may repeat its sweep, as at another voltage.
    refuse(
        (np.diff(power, prepend=0) < -_SAME) & (power > power[0] + _SAME),
        "the power is out of order; sort the rows by it",
    )
    levels = _levels(power)
    counts = np.bincount(levels)
    powers, losses = (np.bincount(levels, values) / counts for values in (power, loss))
    if (powers > 0).sum() < _FEWEST_POWERS or powers[-1] < 1 - _SAME:
        raise InvalidInput(
            f"{file}, line {lines[-1]}: the table is too short; it needs {_FEWEST_POWERS} powers, up to the rating"
        )
    notes = []
    if powers[0] > 0:
        standby = np.polyval(np.polyfit(powers, losses, 2), 0).clip(0, losses[0])
        notes.append(
            f"its table starts at {powers[0]:.0%} of the rating, so a standby loss of {standby:.2%} is extrapolated"
        )
        powers, losses = np.append(0, powers), np.append(standby, losses)
    converter, fine = fit_converter(powers, losses), np.linspace(0, 1, 201)
    fitted = converter.loss(fine)
    if (wrong := (fitted < -1e-9) | (np.abs(np.gradient(fitted, fine)) > _STEEPEST)).any():
        refuse(
            levels == levels[np.abs(power - fine[wrong.argmax()]).argmin()],
            "the losses jump there as no converter's do; correct the row",
        )
    running = power > 0
    errors = 100 * (power / (power + converter.loss(power)) - power / np.where(running, power + loss, 1))[running]
    fit = f"{np.sqrt(np.mean(errors**2)):.2f} points rms, {np.abs(errors).max():.2f} at most"
    return converter, [f"the spline fits {running.sum()} efficiencies within {fit}", *notes]


def _levels(power: Floats) -> Ints:
    """Each row's group of like powers. A spline through each point of a long table would follow its noise."""
    order, levels = np.argsort(power), np.empty(len(power), dtype=np.int64)
    levels[order] = np.cumsum(np.diff(power[order], prepend=power.min()) > _SAME / 2)
    if levels.max() >= _MOST_POWERS or np.ptp(power[levels == 0]) > _SAME:
        bins = np.round((_MOST_POWERS - 1) * np.sqrt(power)) + (power == power.max())
        _, levels = np.unique(bins, return_inverse=True)
    return levels


def _efficiencies(sheet: Datasheet) -> tuple[Floats, Floats, Ints]:
    if found := sheet.find(_SHARE):
        power = sheet.numbers(found[0]) / (100 if any(found[1].groups()) else 1)
        sheet.refuse(power > 1.5, "the power is no share of the rating; add % to the column's name, or name it `power`")
    else:
        power = sheet.column(_POWER, "Power (W) or Load (%)")[0]
        power = power / (power.max() if power.max() > 0 else 1)
    efficiency = sheet.shares("efficiency|eta", "Efficiency or Efficiency (%)")
    running = power != 0  # at no power, an efficiency says nothing
    sheet.refuse(running & ((efficiency <= 0) | (efficiency > 1)), "an efficiency must be above 0 and at most 100%")
    if not running.any():
        raise InvalidInput(f"{sheet.file}: all its powers are 0; give efficiencies at several powers")
    return power[running], (1 / efficiency[running] - 1) * power[running], sheet.lines[running]


def _pvsyst(file: Path) -> tuple[Floats, Floats, Ints]:
    """The curve at the middle one of its DC voltages. Points are input and output, and are padded with zeros."""
    curves: list[list[list[float]]] = []
    for number, line in enumerate(read_text(file, lenient=True).splitlines(), start=1):
        if re.match(r"\s*ProfilPIO\w*=", line):
            curves.append([])
        elif curves and line.strip().startswith("Point_"):
            if not (point := re.fullmatch(r"\s*Point_\d+=(-?\d+\.?\d*),(-?\d+\.?\d*)\s*", line)):
                raise InvalidInput(f"{file}, line {number}: a point must be input,output; export the file again")
            if float(point[1]):
                curves[-1].append([float(point[1]), float(point[2]), number])
    if not (curves := [curve for curve in curves if any(point[1] > 0 for point in curve)]):
        raise InvalidInput(f"{file} holds no efficiency curve; export it from PVsyst 6.40 or later, which writes text")
    dc_w, ac_w, lines = np.transpose(curves[len(curves) // 2])
    return ac_w / ac_w.max(), (dc_w - ac_w) / ac_w.max(), lines.astype(np.int64)


def _sandia(sheet: Datasheet, name: str | None) -> tuple[Floats, Floats, Ints]:
    """The Sandia model (King et al. 2007) at the inverter's nominal DC voltage."""
    names = sheet.texts(0)
    if name not in names:
        raise InvalidInput(f"{sheet.file} lists several inverters; set `name` to one: {suggest(name or '', names[2:])}")
    row = names.index(name)
    try:
        paco, pdco, pso, c0 = (
            float(sheet.texts(sheet.header.index(key))[row]) for key in ("Paco", "Pdco", "Pso", "C0")
        )
    except ValueError:
        raise InvalidInput(
            f"{sheet.file}, line {sheet.lines[row]}: it needs numbers for Paco, Pdco, Pso and C0"
        ) from None
    span_w = pdco - pso
    above_w = span_w * np.array([0, 0.1, 0.2, 0.3, 0.5, 0.75, 1])
    ac_w = (paco / span_w - c0 * span_w) * above_w + c0 * above_w**2
    return ac_w / paco, (pso + above_w - ac_w) / paco, np.full(len(ac_w), sheet.lines[row])
