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
from dercosim.models.numerics.newton import clip

FREE, RANGE, CURRENT, VOLTAGE = range(4)  # which limit, if any, holds a cell back
_SAMPLES = 30  # of each test curve
_CHARGES = np.linspace(0, 1, 2001)


class Curve(NamedTuple):
    """The voltages that a test at constant current measured, in order of rising charge."""

    current_a: float
    charge_ah: Floats
    voltage_v: Floats


class CellModel(NamedTuple):
    """A cell's limits, and its voltage at charge q and current i (Aaslid et al. 2020, section 2.1.3).

        voltage = a(q) + b(q)·i + c(q)·i² + d(q)·i³

    Each coefficient is a cubic spline of the charge, and a(q) is the voltage at rest.
    """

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
        """Return the voltage at these charges, as a function of the current."""
        terms = spline.terms(charge, self.knots, maximum)
        a, b, c, d = (spline.weighted_sum(weights, terms) for weights in self.weights)
        return lambda current: a + current * (b + current * (c + current * d))

    def energy(self, charge: Floats | float) -> Floats:
        """Return the energy stored at a charge, as a share of the whole.

        It is the integral of the voltage at rest, so that a cell's losses are never negative.
        """
        return np.asarray(np.interp(charge, _CHARGES, self.energies))

    def charge(self, energy: Floats | float) -> Floats:
        """Return the charge at which a share of the whole energy is stored. This is the inverse of `energy`."""
        return np.asarray(np.interp(energy, self.energies, _CHARGES))


def fit_cell(
    curves: Sequence[Curve],
    capacity_ah: float,
    range_v: tuple[float, float],
    range_a: tuple[float, float],
    smoothing: float,
) -> CellModel:
    """Return the cell whose voltage is a smoothing spline through test curves.

    `smoothing` is the sum of squared errors, in V², that the spline may leave on 30 samples of each curve.
    """
    samples = []
    for curve in curves:
        first_ah = max(curve.charge_ah[0], 0)
        last_ah = min(curve.charge_ah[-1], capacity_ah)
        charge_ah = np.linspace(first_ah, last_ah, _SAMPLES)
        voltage_v = np.interp(charge_ah, curve.charge_ah, curve.voltage_v)
        samples.append([charge_ah / capacity_ah, np.full(_SAMPLES, curve.current_a / capacity_ah), voltage_v])
    charge, current, voltage_v = np.hstack(samples)
    degree = min(len(curves) - 1, 3)
    sizes: dict[str, Any] = {"kx": 3, "ky": degree, "nxest": 20, "nyest": 2 * degree + 2}
    surface: Any = bisplrep(charge, current, voltage_v, xb=0, xe=1, s=smoothing, full_output=True, **sizes)[0]
    knots = surface[0][4:-4]  # the inner ones, in charge
    currents = np.linspace(current.min(), current.max(), degree + 1)

    def coefficients(charges: Floats) -> Any:
        """Return, for each charge, the coefficients of the surface as a polynomial in the current."""
        voltages_v = [bisplev(one_charge, currents, surface) for one_charge in charges]
        return np.polynomial.polynomial.polyfit(currents, np.transpose(voltages_v), degree).T

    weights = np.zeros((4, 4 + len(knots)))
    weights[: degree + 1] = spline.weights_of(coefficients, knots).T
    rest_v = weights[0] @ spline.terms(_CHARGES, knots)
    stored = cumulative_trapezoid(rest_v, _CHARGES, initial=0)
    min_v, max_v = range_v
    min_a, max_a = range_a
    return CellModel(
        capacity_ah=float(capacity_ah),
        min_v=float(min_v),
        max_v=float(max_v),
        min_c=float(min_a / capacity_ah),
        max_c=float(max_a / capacity_ah),
        knots=knots,
        weights=weights,
        mean_v=float(stored[-1]),
        energies=stored / stored[-1],
    )


@cache
def modelled_cell() -> CellModel:
    """Return a lithium-ion cell that is modelled, not measured.

    It is a voltage at rest behind a resistance that rises near empty.
    """
    charge = np.linspace(0, 1, 200)
    rest_v = 3.55 + 0.45 * charge + 0.18 * charge**3 - 0.45 * np.exp(-charge / 0.08)
    ohm = 0.0022 * (1 + 1.5 * np.exp(-charge / 0.12))
    curves = [
        Curve(current_a=current_a, charge_ah=30 * charge, voltage_v=rest_v + ohm * current_a)
        for current_a in (-90, -45, -15, 45)
    ]
    return fit_cell(curves, capacity_ah=30, range_v=(3.0, 4.2), range_a=(-90, 45), smoothing=1e-3)


@compiled
def draw(cell: CellModel, charge: float, power_per_h: float, limited: bool) -> tuple[float, float, int]:
    """Return the current and voltage at a DC power per unit of capacity, and which limit kept the cell from it.

    Newton's method solves current·voltage(current) = power·mean_v within the limits on current. If the voltage is then
    beyond its limit, bisection cuts the current. Unless `limited`, the voltage is free and the current may be twice
    its limit.
    """
    charge = clip(charge, 0.0, 1.0)
    a = spline.value(cell.knots, cell.weights[0], charge)
    b = spline.value(cell.knots, cell.weights[1], charge)
    c = spline.value(cell.knots, cell.weights[2], charge)
    d = spline.value(cell.knots, cell.weights[3], charge)
    wanted = power_per_h * cell.mean_v
    overload = 1.0 if limited else 2.0
    min_c = overload * cell.min_c
    max_c = overload * cell.max_c

    current = wanted / a
    bound = CURRENT
    for _ in range(30):
        current = clip(current, min_c, max_c)
        excess = current * _cubic(a, b, c, d, current) - wanted
        if abs(excess) < 1e-12:
            bound = FREE
            break
        derivative = a + current * (2 * b + current * (3 * c + 4 * current * d))
        current -= excess / max(derivative, 0.1 * a)
    current = clip(current, min_c, max_c)

    limit_v = cell.max_v if current > 0 else cell.min_v
    if limited and (_cubic(a, b, c, d, current) - limit_v) * current > 0:
        bound = VOLTAGE
        inside = 0.0
        outside = current
        for _ in range(40):
            current = 0.5 * (inside + outside)
            if (_cubic(a, b, c, d, current) - limit_v) * current > 0:
                outside = current
            else:
                inside = current
        current = inside
    return current, _cubic(a, b, c, d, current), bound


@compiled
def _cubic(a: float, b: float, c: float, d: float, x: float) -> float:
    return a + x * (b + x * (c + x * d))


@compiled
def trace(cell: CellModel, charge: float, power_per_h: Floats) -> Floats:
    """Return rows of charge, current and voltage in each second under DC powers (Aaslid et al. 2020, section 4.2).

    No limit is kept. Outside its range, a cell has the voltage of its nearest charge.
    """
    path = np.empty((3, len(power_per_h)))
    for second in range(len(power_per_h)):
        current, voltage, _ = draw(cell, charge, power_per_h[second], False)
        charge += current / 3600
        path[0, second] = charge
        path[1, second] = current
        path[2, second] = voltage
    return path
