"""The meter's direction in each step of a standard site's cheapest plan, where its bill is not convex.

Only the stored energy e links the steps, so a dynamic programme over it needs no convexity:

    V_t(e) = min over the battery's power of  step cost + penalty·(distance of e' from its bounds) + V_t+1(e')

V is held on an even grid and interpolated between its points. The powers tried are those that lead from point to
point, and those at which the step's cost has a corner. The grid makes the plan slightly inexact, so only its
directions are kept, and the convex kernel then solves the site exactly under them.
"""

from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel.horizon import AVAILABLE_KW, BUY, HIGH_KW, HIGH_KWH, LOAD_KW, LOW_KW, LOW_KWH, SELL
from dercosim.models.numerics.arrays import Bools, Floats, compiled
from dercosim.models.numerics.newton import clip

_POINTS = 257
_PENALTY = 3.0  # times the most that a stored kWh can be worth, so that no bound is worth breaking
_CORNERS = 9


class _Battery(NamedTuple):
    power_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float
    wear_per_kw2h: float


class _Horizon(NamedTuple):
    """One site's problem, with the grid of its stored energy."""

    battery: _Battery
    steps: Floats
    hours: float
    penalty: float  # per kWh beyond a bound
    first_kwh: float  # the grid's lowest point
    spacing_kwh: float


@compiled
def exporting_steps(batteries: Floats, steps: Floats, hours: float, end_value: float) -> Bools:
    """Shape (sites, steps). A row of `batteries` has the fields of _Battery, and then the energy at the start."""
    exports = np.zeros(steps.shape[:2], dtype=np.bool_)
    for row in range(len(batteries)):
        power_kw, charge, discharge, wear, wear_squared, energy_kwh = batteries[row]
        horizon = _horizon(_Battery(power_kw, charge, discharge, wear, wear_squared), steps[row], hours, energy_kwh)
        values = _values(horizon, end_value)
        for t in range(steps.shape[1]):
            battery_kw = _best_power_kw(horizon, t, values[t], energy_kwh)
            exports[row, t] = _step_cost(horizon, t, battery_kw)[1] < 0
            energy_kwh += _change_kwh(horizon, battery_kw)
    return exports


@compiled
def _horizon(battery: _Battery, steps: Floats, hours: float, energy_kwh: float) -> _Horizon:
    highest_price = max(np.abs(steps[:, BUY]).max(), np.abs(steps[:, SELL]).max())
    wear = battery.wear_per_kwh + 2 * battery.wear_per_kw2h * battery.power_kw
    penalty = _PENALTY * (highest_price + wear) / battery.charge_efficiency
    reach_kwh = len(steps) * hours * battery.power_kw / battery.discharge_efficiency
    first_kwh = clip(steps[:, LOW_KWH].min(), energy_kwh - reach_kwh, energy_kwh)
    last_kwh = clip(steps[:, HIGH_KWH].max(), energy_kwh, energy_kwh + reach_kwh)
    return _Horizon(battery, steps, hours, penalty, first_kwh, max(last_kwh - first_kwh, 1e-9) / (_POINTS - 1))


@compiled
def _values(horizon: _Horizon, end_value: float) -> Floats:
    """Shape (steps, points): the least cost of all later steps, from the energy that a step ends with."""
    count = len(horizon.steps)
    values = np.zeros((count, _POINTS))
    if horizon.battery.power_kw == 0:
        return values
    points_kwh = horizon.first_kwh + horizon.spacing_kwh * np.arange(_POINTS)
    values[-1] = -end_value * points_kwh
    for t in range(count - 1, -1, -1):
        for point in range(_POINTS):
            below_kwh = horizon.steps[t, LOW_KWH] - points_kwh[point]
            above_kwh = points_kwh[point] - horizon.steps[t, HIGH_KWH]
            values[t, point] += horizon.penalty * max(below_kwh, above_kwh, 0.0)
        if t > 0:
            _step_back(horizon, t, values[t], values[t - 1])
    return values


@compiled
def _step_back(horizon: _Horizon, t: int, after: Floats, before: Floats) -> None:
    """A step's cost depends on the change in energy alone, so each move is costed once for all points."""
    before[:] = np.inf
    for move in range(1 - _POINTS, _POINTS):
        battery_kw = _power_kw(horizon, move * horizon.spacing_kwh)
        if abs(battery_kw) <= horizon.battery.power_kw:
            cost = _step_cost(horizon, t, battery_kw)[0]
            for point in range(max(-move, 0), min(_POINTS - move, _POINTS)):
                before[point] = min(before[point], cost + after[point + move])
    for battery_kw in _corners_kw(horizon, t):
        cost = _step_cost(horizon, t, battery_kw)[0]
        shift = _change_kwh(horizon, battery_kw) / horizon.spacing_kwh
        for point in range(_POINTS):
            before[point] = min(before[point], cost + _interpolated(after, point + shift))


@compiled
def _best_power_kw(horizon: _Horizon, t: int, after: Floats, energy_kwh: float) -> float:
    position = (energy_kwh - horizon.first_kwh) / horizon.spacing_kwh
    best_kw = 0.0
    least = _step_cost(horizon, t, 0.0)[0] + _interpolated(after, position)
    if horizon.battery.power_kw == 0:
        return best_kw
    corners_kw = _corners_kw(horizon, t)
    for trial in range(_CORNERS + _POINTS):
        if trial < _CORNERS:
            battery_kw = corners_kw[trial]
        else:
            battery_kw = _power_kw(horizon, (trial - _CORNERS - position) * horizon.spacing_kwh)
        if abs(battery_kw) <= horizon.battery.power_kw:
            later = _interpolated(after, position + _change_kwh(horizon, battery_kw) / horizon.spacing_kwh)
            cost = _step_cost(horizon, t, battery_kw)[0] + later
            if cost < least:
                least = cost
                best_kw = battery_kw
    return best_kw


@compiled
def _step_cost(horizon: _Horizon, t: int, battery_kw: float) -> tuple[float, float]:
    """The step's least cost beside this power of the battery, and the net power at which PV gives that."""
    step, battery = horizon.steps[t], horizon.battery
    no_sun_kw = step[LOAD_KW] + battery_kw
    full_sun_kw = no_sun_kw - step[AVAILABLE_KW]
    lowest_kw = clip(step[LOW_KW], full_sun_kw, no_sun_kw)
    highest_kw = clip(step[HIGH_KW], full_sun_kw, no_sun_kw)
    least = np.inf
    best_kw = lowest_kw
    for net_kw in lowest_kw, clip(0.0, lowest_kw, highest_kw), highest_kw:
        bill = net_kw * (step[BUY] if net_kw > 0 else step[SELL])
        if bill < least:
            least = bill
            best_kw = net_kw
    wear = battery.wear_per_kwh * max(-battery_kw, 0.0) + battery.wear_per_kw2h * battery_kw**2
    beyond_limit_kw = abs(best_kw - clip(best_kw, step[LOW_KW], step[HIGH_KW]))
    return horizon.hours * (least + wear + 2 * horizon.penalty * beyond_limit_kw), best_kw


@compiled
def _corners_kw(horizon: _Horizon, t: int) -> Floats:
    """The battery's limits and rest, and the powers that bring net power to the contract or to a limit."""
    step, power_kw = horizon.steps[t], horizon.battery.power_kw
    corners_kw = np.zeros(_CORNERS)
    corners_kw[0] = power_kw
    corners_kw[1] = -power_kw
    for k, net_kw in enumerate((0.0, step[LOW_KW], step[HIGH_KW])):
        corners_kw[2 + 2 * k] = clip(net_kw - step[LOAD_KW], -power_kw, power_kw)
        corners_kw[3 + 2 * k] = clip(net_kw - step[LOAD_KW] + step[AVAILABLE_KW], -power_kw, power_kw)
    return corners_kw


@compiled
def _change_kwh(horizon: _Horizon, battery_kw: float) -> float:
    if battery_kw > 0:
        return horizon.hours * battery_kw * horizon.battery.charge_efficiency
    return horizon.hours * battery_kw / horizon.battery.discharge_efficiency


@compiled
def _power_kw(horizon: _Horizon, change_kwh: float) -> float:
    if change_kwh > 0:
        return change_kwh / horizon.hours / horizon.battery.charge_efficiency
    return change_kwh / horizon.hours * horizon.battery.discharge_efficiency


@compiled
def _interpolated(values: Floats, position: float) -> float:
    """The value between the grid's points, which is infinite beyond its ends."""
    if not -1e-6 <= position <= _POINTS - 1 + 1e-6:
        return np.inf
    point = min(max(int(position), 0), _POINTS - 2)
    return float(values[point] + (position - point) * (values[point + 1] - values[point]))
