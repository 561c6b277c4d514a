"""The standard site's PV, battery and inverters as cvxpy variables and constraints.

Arrays have the shape (sites, steps). Each variable is a share of a rating, as solvers' tolerances are absolute.
Equation numbers are those of Tziovani 2023, which `pv_battery.py` cites in full.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Devices

_CHORD_RADIANS = np.radians(2)  # a chord of this arc gives up 0.015% of the circle's radius


class PvFormulation(NamedTuple):
    """The output of all sites' PV, and the constraints on it. A site without PV has a row of zeros."""

    power_kw: cp.Expression
    reactive_kvar: cp.Expression
    constraints: list[cp.Constraint]


class BatteryFormulation(NamedTuple):
    """The powers of all sites' batteries, and the constraints on them. A site without one has a row of zeros."""

    power_kw: cp.Expression
    reactive_kvar: cp.Expression
    stored_kw: cp.Expression  # the rate at which the stored energy changes, without self-discharge
    wear_per_hour: cp.Expression  # summed over sites and steps
    constraints: list[cp.Constraint]


def state_pv(inverter: Inverters, available_kw: Floats, cones: bool) -> PvFormulation:
    """State PV that may be curtailed, 0 ≤ P ≤ available (eq. 4.8), with its output as a share of what is available."""
    rows = np.flatnonzero(inverter.kva)
    if not rows.size:
        zero = cp.Constant(np.zeros_like(available_kw))
        return PvFormulation(power_kw=zero, reactive_kvar=zero, constraints=[])
    highest_kw = available_kw[rows]
    share = cp.Variable(highest_kw.shape, bounds=[0, 1])
    power_kw = cp.multiply(highest_kw, share)
    reactive_kvar, constraints = state_inverter(inverter.take(rows), power_kw, highest_kw, cones)
    to_all_sites = _scatter_matrix(rows, len(available_kw))
    return PvFormulation(
        power_kw=to_all_sites @ power_kw, reactive_kvar=to_all_sites @ reactive_kvar, constraints=constraints
    )


def state_battery(
    devices: Devices,
    *,
    hours: float,
    start_kwh: Floats,
    low_kwh: Floats,
    high_kwh: Floats,
    direction: Floats,
    cones: bool,
) -> BatteryFormulation:
    """State batteries whose linear losses are relaxed to their convex hull (eqs. 4.9, 4.10, 4.18 and 4.19).

        P = c − d,   c ≥ 0,   d ≥ 0,   c/charge_share + d/discharge_share ≤ 1
        E[t] = kept·E[t − 1] + gain·(η_charge·c − d/η_discharge),   low ≤ E[t] ≤ high

    Charge c and discharge d are shares of the rated power, and the energy E is in hours at that power. Where
    `direction` is 1 only c acts, and where it is −1 only d. Without self-discharge, kept is 1 and gain is `hours`.
    """
    rows = np.flatnonzero(devices.battery.power_kw)
    if not rows.size:
        zero = cp.Constant(np.zeros(direction.shape))
        return BatteryFormulation(
            power_kw=zero, reactive_kvar=zero, stored_kw=zero, wear_per_hour=cp.Constant(0.0), constraints=[]
        )
    battery = devices.battery.take(rows)
    rated_kw = battery.power_kw
    may_charge = direction[rows] >= 0
    may_discharge = direction[rows] <= 0
    shape = may_charge.shape

    charge = cp.Variable(shape, nonneg=True)
    discharge = cp.Variable(shape, nonneg=True)
    energy_after = cp.Variable(shape, bounds=[low_kwh[rows] / rated_kw, high_kwh[rows] / rated_kw])
    energy_before = cp.hstack([start_kwh[rows] / rated_kw, energy_after])[:, :-1]
    charging = cp.multiply(may_charge * battery.charge_share, charge)
    discharging = cp.multiply(may_discharge * battery.discharge_share, discharge)
    stored = cp.multiply(battery.charge_efficiency, charging) - discharging / battery.discharge_efficiency
    power_kw = cp.multiply(rated_kw, charging - discharging)

    inverter = devices.battery_inverter.take(rows)
    reactive_kvar, constraints = state_inverter(inverter, power_kw, np.broadcast_to(rated_kw, shape), cones)
    kept, gain = battery.decay(hours)
    constraints.append(charge + discharge <= 1)
    constraints.append(energy_after == cp.multiply(kept, energy_before) + cp.multiply(gain, stored))

    wear_per_hour = cp.sum(cp.multiply(battery.wear_per_kwh * rated_kw, discharging))
    if battery.wear_per_kw2h.any():
        wear_per_hour += cp.sum(cp.multiply(battery.wear_per_kw2h * rated_kw**2, cp.square(charging - discharging)))

    to_all_sites = _scatter_matrix(rows, len(direction))
    return BatteryFormulation(
        power_kw=to_all_sites @ power_kw,
        reactive_kvar=to_all_sites @ reactive_kvar,
        stored_kw=to_all_sites @ cp.multiply(rated_kw, stored),
        wear_per_hour=wear_per_hour,
        constraints=constraints,
    )


def state_inverter(
    inverter: Inverters, power_kw: cp.Expression, highest_kw: Floats, cones: bool
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return an inverter's reactive power Q, and the constraints on it beside the active power P (eqs. 4.14, 4.15).

        P² + Q² ≤ S²,   |Q| ≤ S·sin φ

    |P| is at most `highest_kw`, and the circle is stated only where P can reach it. Without `cones`, a polygon inside
    the circle takes its place.
    """
    share = cp.Variable(highest_kw.shape, bounds=[-1, 1])
    reactive_kvar = cp.multiply(inverter.max_kvar, share)
    reaches_circle = highest_kw**2 + inverter.max_kvar**2 > inverter.kva**2
    rows, steps = np.nonzero(reaches_circle & (inverter.max_kvar > 0))
    if not rows.size:
        return reactive_kvar, []
    kva = inverter.kva[rows, 0]
    p = power_kw[rows, steps] / kva
    q = reactive_kvar[rows, steps] / kva
    if cones:
        radius = cp.Constant(np.ones(rows.size))
        return reactive_kvar, [cp.SOC(radius, cp.vstack([p, q]))]
    arc_radians = np.arcsin(inverter.max_kvar[rows, 0] / kva)
    return reactive_kvar, _state_polygon(p, q, arc_radians)


def _state_polygon(p: cp.Expression, q: cp.Expression, arc_radians: Floats) -> list[cp.Constraint]:
    """Keep each point (p, q) behind equal chords of the unit circle, which cover an arc from the axis of p.

    A chord of the angle δ whose middle lies at the angle θ gives |p|·cos θ + |q|·sin θ ≤ cos(δ/2).
    """
    chord_count = int(np.ceil(arc_radians.max() / _CHORD_RADIANS))
    chord_radians = arc_radians / chord_count
    abs_p = cp.Variable(arc_radians.size)
    abs_q = cp.Variable(arc_radians.size)
    constraints: list[cp.Constraint] = [abs_p >= p, abs_p >= -p, abs_q >= q, abs_q >= -q]
    for middle_radians in np.outer(np.arange(chord_count) + 0.5, chord_radians):
        distance = cp.multiply(np.cos(middle_radians), abs_p) + cp.multiply(np.sin(middle_radians), abs_q)
        constraints.append(distance <= np.cos(chord_radians / 2))
    return constraints


def _scatter_matrix(rows: Ints, site_count: int) -> cp.Expression:
    """Return the matrix that puts some sites' rows among those of all sites."""
    return cp.Constant(sparse.eye_array(site_count, format="csc")[:, rows])
