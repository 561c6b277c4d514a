"""A cell whose voltage is a bivariate cubic spline of charge and current (Aaslid et al. 2020, section 2.1.3).

Charge is a share of the cell's capacity, and current is a C-rate, positive on charge. A pack has as many cells as its
capacity in kWh needs, so its DC power, per kWh of capacity, is current·voltage/mean_v.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import bisplev, bisplrep

from dercosim.models.numerics import spline
from dercosim.models.numerics.arrays import Floats, compiled

FREE, RANGE, CURRENT, VOLTAGE = range(4)  # what holds a cell back
_SAMPLES = 30  # of each test curve
_CHARGES = np.linspace(0, 1, 2001)


class Curve(NamedTuple):
    """A test at constant current, in order of rising charge."""

    current_a: float
    charge_ah: Floats
    voltage_v: Floats


class CellModel(NamedTuple):
    capacity_ah: float
    min_v: float
    max_v: float
    min_c: float  # the fastest discharge, which is negative
    max_c: float
    knots: Floats  # in charge; in current the spline is one polynomial
    weights: Floats  # shape (powers of the current, terms in charge)
    mean_v: float  # at rest, over all charges
    energies: Floats  # stored at evenly spaced charges, as shares of the whole

    def voltages(self, charge: Any, maximum: Callable[[Any, float], Any] = np.maximum) -> Callable[[Any], Any]:
        """The voltage at these charges, as a function of the current."""
        parts = spline.terms(charge, self.knots, maximum)
        a, b, c, d = (sum(w * part for w, part in zip(row, parts, strict=True)) for row in self.weights.tolist())
        return lambda current: a + current * (b + current * (c + current * d))

    def energy(self, charge: Floats | float) -> Floats:
        """What is stored is the integral of the voltage at rest, so that a cell's losses are never negative."""
        return np.asarray(np.interp(charge, _CHARGES, self.energies))

    def charge(self, energy: Floats | float) -> Floats:
        return np.asarray(np.interp(energy, self.energies, _CHARGES))


def fit_cell(
    curves: Sequence[Curve],
    capacity_ah: float,
    range_v: tuple[float, float],
    range_a: tuple[float, float],
    smoothing: float,
) -> CellModel:
    """`smoothing` is the sum of squared errors, in V², that the spline may leave on 30 samples of each curve."""
    samples = []
    for curve in curves:
        charge_ah = np.linspace(max(curve.charge_ah[0], 0), min(curve.charge_ah[-1], capacity_ah), _SAMPLES)
        voltage_v = np.interp(charge_ah, curve.charge_ah, curve.voltage_v)
        samples.append([charge_ah / capacity_ah, np.full(_SAMPLES, curve.current_a / capacity_ah), voltage_v])
    charge, current, voltage_v = np.hstack(samples)
    degree = min(len(curves) - 1, 3)
    sizes: dict[str, Any] = {"kx": 3, "ky": degree, "nxest": 20, "nyest": 2 * degree + 2}
    surface: Any = bisplrep(charge, current, voltage_v, xb=0, xe=1, s=smoothing, full_output=True, **sizes)[0]
    knots, currents = surface[0][4:-4], np.linspace(current.min(), current.max(), degree + 1)

    def polynomials(charges: Floats) -> Any:
        at_currents = [bisplev(each, currents, surface) for each in charges]
        return np.polynomial.polynomial.polyfit(currents, np.transpose(at_currents), degree).T

    weights = np.zeros((4, 4 + len(knots)))
    weights[: degree + 1] = spline.weights_of(polynomials, knots).T
    stored = cumulative_trapezoid(weights[0] @ spline.terms(_CHARGES, knots), _CHARGES, initial=0)
    min_c, max_c = (float(each / capacity_ah) for each in range_a)
    min_v, max_v = map(float, range_v)
    return CellModel(
        float(capacity_ah), min_v, max_v, min_c, max_c, knots, weights, float(stored[-1]), stored / stored[-1]
    )


@cache
def modelled_cell() -> CellModel:
    """A modelled lithium-ion cell, not a measured one: a voltage at rest, behind a resistance that rises near empty."""
    charge = np.linspace(0, 1, 200)
    rest_v = 3.55 + 0.45 * charge + 0.18 * charge**3 - 0.45 * np.exp(-charge / 0.08)
    ohm = 0.0022 * (1 + 1.5 * np.exp(-charge / 0.12))
    curves = [Curve(current_a, 30 * charge, rest_v + ohm * current_a) for current_a in (-90, -45, -15, 45)]
    return fit_cell(curves, 30, (3.0, 4.2), (-90, 45), smoothing=1e-3)


@compiled
def draw(cell: CellModel, charge: float, power_per_h: float, limited: bool) -> tuple[float, float, int]:
    """The current and voltage at a DC power per unit of capacity, or as near as the limits allow, and which bound."""
    charge = min(max(charge, 0.0), 1.0)
    a = spline.value(cell.knots, cell.weights[0], charge)
    b = spline.value(cell.knots, cell.weights[1], charge)
    c = spline.value(cell.knots, cell.weights[2], charge)
    d = spline.value(cell.knots, cell.weights[3], charge)
    wanted, reach = power_per_h * cell.mean_v, 1.0 if limited else 2.0
    current, bound = wanted / a, CURRENT
    for _ in range(30):
        current = min(max(current, reach * cell.min_c), reach * cell.max_c)
        excess = current * (a + current * (b + current * (c + current * d))) - wanted
        if abs(excess) < 1e-12:
            bound = FREE
            break
        current -= excess / max(a + current * (2 * b + current * (3 * c + 4 * current * d)), 0.1 * a)
    current = min(max(current, reach * cell.min_c), reach * cell.max_c)
    voltage = a + current * (b + current * (c + current * d))
    limit_v = cell.max_v if current > 0 else cell.min_v
    if limited and (voltage - limit_v) * current > 0:
        inside, outside, bound = 0.0, current, VOLTAGE
        for _ in range(40):
            current = 0.5 * (inside + outside)
            beyond = (a + current * (b + current * (c + current * d)) - limit_v) * current > 0
            inside, outside = (inside, current) if beyond else (current, outside)
        current = inside
    return current, a + current * (b + current * (c + current * d)), bound


@compiled
def trace(cell: CellModel, charge: float, power_per_h: Floats) -> Floats:
    """Charge, current and voltage in each second under DC powers, with no limit kept (section 4.2).

    Outside its range, a cell has the voltage of its nearest charge.
    """
    path = np.empty((3, len(power_per_h)))
    for second in range(len(power_per_h)):
        current, voltage, _ = draw(cell, charge, power_per_h[second], False)
        charge += current / 3600
        path[0, second], path[1, second], path[2, second] = charge, current, voltage
    return path
