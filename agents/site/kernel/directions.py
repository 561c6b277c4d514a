"""The meter's direction in each step of a standard site's cheapest plan, where its bill is not convex.

Only the stored energy e links the steps, so a dynamic programme over it needs no convexity:

    V_t(e) = min over the battery's power of  step cost + penalty·(distance of e' from its bounds) + V_t+1(e')

Here e' is the share k of e that self-discharge leaves, plus what the step stores.

V is held on an even grid and interpolated between its points. The powers tried are those that lead from point to
point, and those at which the step's cost has a corner. The grid makes the plan slightly inexact, so only its
directions are kept, and the convex kernel then solves the site exactly under them.

See "Bills that are not convex" in docs/solvers.md.
"""

from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel import horizon
from dercosim.agents.site.kernel.horizon import AVAILABLE_KW, BUY, HIGH_KW, HIGH_KWH, LOAD_KW, LOW_KW, LOW_KWH, SELL
from dercosim.models.numerics.arrays import Bools, Floats, compiled
from dercosim.models.numerics.newton import clip

_POINTS = 257
_PENALTY = 3.0  # times the most that a stored kWh can be worth, so that no bound is worth breaking
_CORNERS = 9


class _BatteryRatings(NamedTuple):
    """The power limits, losses and wear costs of one battery, as `SiteRatings` explains them."""

    power_kw: float
    charge_kw: float
    discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    kept: float
    gain: float
    wear_per_kwh: float
    wear_per_kw2h: float


class _GriddedProblem(NamedTuple):
    """One site's problem, with the grid of its stored energy."""

    battery: _BatteryRatings
    steps: Floats
    hours: float
    penalty: float  # per kWh beyond a bound
    first_kwh: float  # the grid's lowest point
    spacing_kwh: float


@compiled
def exporting_steps(devices: Floats, steps: Floats, hours: float, end_value: float) -> Bools:
    """Return whether each site exports in each step of its cheapest plan, in the shape (sites, steps).

    `devices` and `steps` have the columns that `horizon.py` names.
    """
    exports = np.zeros(steps.shape[:2], dtype=np.bool_)
    for row in range(len(devices)):
        battery = _battery_ratings(devices[row])
        energy_kwh = devices[row, horizon.START_KWH]
        problem = _gridded_problem(battery, steps[row], hours, energy_kwh)
        costs_to_go = _costs_to_go(problem, end_value)
        for t in range(steps.shape[1]):
            energy_kwh *= battery.kept
            battery_kw = _best_power_kw(problem, t, costs_to_go[t], energy_kwh)
            _, net_kw = _step_cost(problem, t, battery_kw)
            exports[row, t] = net_kw < 0
            energy_kwh += _change_kwh(problem, battery_kw)
    return exports


@compiled
def _battery_ratings(device: Floats) -> _BatteryRatings:
    return _BatteryRatings(
        power_kw=max(device[horizon.CHARGE_KW], device[horizon.DISCHARGE_KW]),
        charge_kw=device[horizon.CHARGE_KW],
        discharge_kw=device[horizon.DISCHARGE_KW],
        charge_efficiency=device[horizon.CHARGE_EFFICIENCY],
        discharge_efficiency=device[horizon.DISCHARGE_EFFICIENCY],
        kept=device[horizon.KEPT],
        gain=device[horizon.GAIN],
        wear_per_kwh=device[horizon.WEAR_PER_KWH],
        wear_per_kw2h=device[horizon.WEAR_PER_KW2H],
    )


@compiled
def _gridded_problem(battery: _BatteryRatings, steps: Floats, hours: float, energy_kwh: float) -> _GriddedProblem:
    """Set the penalty, and lay the grid over the part of the battery's range that the horizon can reach."""
    highest_price = max(np.abs(steps[:, BUY]).max(), np.abs(steps[:, SELL]).max())
    highest_wear = battery.wear_per_kwh + 2 * battery.wear_per_kw2h * battery.power_kw
    reach_kwh = len(steps) * hours * battery.power_kw / battery.discharge_efficiency
    idle_kwh = battery.kept ** len(steps) * energy_kwh
    first_kwh = battery.kept * clip(steps[:, LOW_KWH].min(), idle_kwh - reach_kwh, energy_kwh)
    last_kwh = clip(steps[:, HIGH_KWH].max(), energy_kwh, energy_kwh + reach_kwh)
    return _GriddedProblem(
        battery=battery,
        steps=steps,
        hours=hours,
        penalty=_PENALTY * (highest_price + highest_wear) / battery.charge_efficiency,
        first_kwh=first_kwh,
        spacing_kwh=max(last_kwh - first_kwh, 1e-9) / (_POINTS - 1),
    )


@compiled
def _costs_to_go(problem: _GriddedProblem, end_value: float) -> Floats:
    """Return the least cost of all later steps from the energy that a step ends with, in the shape (steps, points).

    It includes the penalty on that energy.
    """
    count = len(problem.steps)
    costs = np.zeros((count, _POINTS))
    if problem.battery.power_kw == 0:
        return costs
    points_kwh = problem.first_kwh + problem.spacing_kwh * np.arange(_POINTS)
    costs[-1] = -end_value * points_kwh
    for t in range(count - 1, -1, -1):
        for point in range(_POINTS):
            below_kwh = problem.steps[t, LOW_KWH] - points_kwh[point]
            above_kwh = points_kwh[point] - problem.steps[t, HIGH_KWH]
            costs[t, point] += problem.penalty * max(below_kwh, above_kwh, 0.0)
        if t > 0:
            _step_back(problem, t, costs[t], costs[t - 1])
            if problem.battery.kept < 1:
                costs[t - 1] = _before_self_discharge(problem, points_kwh, costs[t - 1])
    return costs


@compiled
def _before_self_discharge(problem: _GriddedProblem, points_kwh: Floats, costs: Floats) -> Floats:
    """Return the cost to go from each point's energy e, given `costs` as a function of the energy k·e that it keeps."""
    before = np.empty(_POINTS)
    for point in range(_POINTS):
        position = (problem.battery.kept * points_kwh[point] - problem.first_kwh) / problem.spacing_kwh
        before[point] = _interpolate(costs, clip(position, 0.0, _POINTS - 1.0))
    return before


@compiled
def _step_back(problem: _GriddedProblem, t: int, after: Floats, before: Floats) -> None:
    """Fill `before` with the cost to go ahead of step t: before(e) = min over the power of step cost + after(e').

    Here e is what self-discharge leaves. A step's cost depends on the change in energy alone, so each move is costed
    once for all points.
    """
    before[:] = np.inf
    for move in range(1 - _POINTS, _POINTS):
        battery_kw = _power_kw(problem, move * problem.spacing_kwh)
        if -problem.battery.discharge_kw <= battery_kw <= problem.battery.charge_kw:
            cost, _ = _step_cost(problem, t, battery_kw)
            for point in range(max(-move, 0), min(_POINTS - move, _POINTS)):
                before[point] = min(before[point], cost + after[point + move])
    for battery_kw in _corners_kw(problem, t):
        cost, _ = _step_cost(problem, t, battery_kw)
        shift = _change_kwh(problem, battery_kw) / problem.spacing_kwh
        for point in range(_POINTS):
            before[point] = min(before[point], cost + _interpolate(after, point + shift))


@compiled
def _best_power_kw(problem: _GriddedProblem, t: int, after: Floats, energy_kwh: float) -> float:
    """Return the battery's power that minimises step cost + after(e'), from an energy that may lie off the grid."""
    position = (energy_kwh - problem.first_kwh) / problem.spacing_kwh
    best_kw = 0.0
    idle_cost, _ = _step_cost(problem, t, 0.0)
    least_cost = idle_cost + _interpolate(after, position)
    if problem.battery.power_kw == 0:
        return best_kw
    corners_kw = _corners_kw(problem, t)
    for trial in range(_CORNERS + _POINTS):
        if trial < _CORNERS:
            battery_kw = corners_kw[trial]
        else:
            point = trial - _CORNERS
            battery_kw = _power_kw(problem, (point - position) * problem.spacing_kwh)
        if -problem.battery.discharge_kw <= battery_kw <= problem.battery.charge_kw:
            later_cost = _interpolate(after, position + _change_kwh(problem, battery_kw) / problem.spacing_kwh)
            step_cost, _ = _step_cost(problem, t, battery_kw)
            cost = step_cost + later_cost
            if cost < least_cost:
                least_cost = cost
                best_kw = battery_kw
    return best_kw


@compiled
def _step_cost(problem: _GriddedProblem, t: int, battery_kw: float) -> tuple[float, float]:
    """Return the step's least cost at this power of the battery, and the net power at which PV gives that cost.

    The cost is hours·(bill + wear + 2·penalty·(net power beyond the meter's limits)). The bill is linear on each side
    of zero, so it is least at zero or at an end of the range that curtailment allows.
    """
    step = problem.steps[t]
    battery = problem.battery
    no_sun_kw = step[LOAD_KW] + battery_kw
    full_sun_kw = no_sun_kw - step[AVAILABLE_KW]
    lowest_kw = clip(step[LOW_KW], full_sun_kw, no_sun_kw)
    highest_kw = clip(step[HIGH_KW], full_sun_kw, no_sun_kw)
    least_bill = np.inf
    best_kw = lowest_kw
    for net_kw in lowest_kw, clip(0.0, lowest_kw, highest_kw), highest_kw:
        price = step[BUY] if net_kw > 0 else step[SELL]
        bill = net_kw * price
        if bill < least_bill:
            least_bill = bill
            best_kw = net_kw
    wear = battery.wear_per_kwh * max(-battery_kw, 0.0) + battery.wear_per_kw2h * battery_kw**2
    beyond_limit_kw = abs(best_kw - clip(best_kw, step[LOW_KW], step[HIGH_KW]))
    return problem.hours * (least_bill + wear + 2 * problem.penalty * beyond_limit_kw), best_kw


@compiled
def _corners_kw(problem: _GriddedProblem, t: int) -> Floats:
    """Return the battery's powers at which the step's cost has a corner.

    They are its two limits, the powers that bring net power to the contract or to a limit of the meter with PV off
    and with PV at its maximum, and last zero.
    """
    step = problem.steps[t]
    lowest_kw = -problem.battery.discharge_kw
    highest_kw = problem.battery.charge_kw
    corners_kw = np.zeros(_CORNERS)
    corners_kw[0] = highest_kw
    corners_kw[1] = lowest_kw
    for k, net_kw in enumerate((0.0, step[LOW_KW], step[HIGH_KW])):
        corners_kw[2 + 2 * k] = clip(net_kw - step[LOAD_KW], lowest_kw, highest_kw)
        corners_kw[3 + 2 * k] = clip(net_kw - step[LOAD_KW] + step[AVAILABLE_KW], lowest_kw, highest_kw)
    return corners_kw


@compiled
def _change_kwh(problem: _GriddedProblem, battery_kw: float) -> float:
    """Return the change in stored energy over one step at a power."""
    hours = problem.battery.gain * problem.hours
    if battery_kw > 0:
        return hours * battery_kw * problem.battery.charge_efficiency
    return hours * battery_kw / problem.battery.discharge_efficiency


@compiled
def _power_kw(problem: _GriddedProblem, change_kwh: float) -> float:
    """Return the power that changes stored energy by an amount over one step."""
    hours = problem.battery.gain * problem.hours
    if change_kwh > 0:
        return change_kwh / hours / problem.battery.charge_efficiency
    return change_kwh / hours * problem.battery.discharge_efficiency


@compiled
def _interpolate(values: Floats, position: float) -> float:
    """Return the value at a position between the grid's points, which is infinite beyond the grid's ends."""
    if not -1e-6 <= position <= _POINTS - 1 + 1e-6:
        return np.inf
    point = min(max(int(position), 0), _POINTS - 2)
    return float(values[point] + (position - point) * (values[point + 1] - values[point]))
