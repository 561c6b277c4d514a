"""One store's optimum under a price and a proximal term, by dynamic programming on the value of its energy.

At a marginal value θ of stored energy, each interval's best power has a closed form. So the energy that the store
would have after an interval is a rising, piecewise linear function E(θ), which is held by its knots:

    E_t(θ) = kept·E_t−1(kept·θ) + drift + hours·stored power(θ)

Where E_t lies below its range, θ counts for more by the price of that, and where it lies above, for less. A pass
forward builds these functions, and notes where each meets its range. A pass backward then reads off every θ. The
answer is exact, and takes no iteration.

"The store kernel" in docs/solvers.md derives the method. `agents/devices/stores.py` has the model.
"""

import math
from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel.sensitivity import CROSS, ENDS_BLOCK, KEPT_SHARE, OWN, STORAGE
from dercosim.models.numerics.arrays import Floats, compiled, compiled_in_place
from dercosim.models.numerics.newton import clip

# The last axis of a store's `intervals`. The names are those of the fields of Stores, but for the last two.
HOURS, CHARGE_KW, DISCHARGE_KW, CHARGE_GAIN, KEPT, DRIFT_KWH, LOW_KWH, HIGH_KWH, PRICE, RHO = range(10)
# A store's `constants`.
START_KWH, DISCHARGE_GAIN, WEAR, OUTSIDE_PRICE, DUE_KWH, SHORTFALL_PRICE, END_VALUE, PRICE_SCALE = range(8)
# The last axis of `answer`.
POWER_KW, STORED_KW, WASTED_KW = range(3)
# The last axis of `StoreScratch.bounds`: the values at which E meets each bound, and whether knots beyond were dropped.
_LOW_VALUE, _HIGH_VALUE, _LOW_IS_CUT, _HIGH_IS_CUT = range(4)

_WASTE_RAMP = 1e-7  # share of the prices, over which a store turns to wasting energy
_ROUNDING = 1e-12  # share of the energy
_KNOTS_PER_INTERVAL = 12


class StoreScratch(NamedTuple):
    """The work space of `solve_store`. The knots of E(θ) are consecutive entries of `value` and `energy_kwh`."""

    value: Floats
    energy_kwh: Floats
    bounds: Floats  # with one row an interval, and a last one for what is due


class _Interval(NamedTuple):
    """The terms of one interval, in which power p costs price·p + ρ/2·p² and the wear."""

    charge_kw: float
    discharge_kw: float
    charge_gain: float
    discharge_gain: float
    wear: float
    price: float
    rho: float
    waste_value: float  # below this θ it pays to charge and discharge at once; −∞ if it never does
    waste_width: float


@compiled
def store_scratch(intervals: int) -> StoreScratch:
    knots = _KNOTS_PER_INTERVAL * (intervals + 1)
    return StoreScratch(value=np.empty(knots), energy_kwh=np.empty(knots), bounds=np.empty((intervals + 1, 4)))


@compiled_in_place
def solve_store(constants: Floats, intervals: Floats, scratch: StoreScratch, answer: Floats, responses: Floats) -> None:
    """Write each interval's powers into `answer`, and how they respond to prices into `responses`.

    A range is seldom worth leaving, and the functions have far fewer knots if it is taken to be hard. So that is tried
    first, and holds if no bound's multiplier then exceeds its price.
    """
    for may_cut in True, False:
        _forward(constants, intervals, scratch, may_cut)
        if _backward(constants, intervals, scratch.bounds, answer, responses):
            return


@compiled_in_place
def _read_interval(constants: Floats, intervals: Floats, t: int) -> _Interval:
    """Return interval t as a record. Waste pays where θ < −wear/(discharge_gain − charge_gain)."""
    loss = constants[DISCHARGE_GAIN] - intervals[t, CHARGE_GAIN]
    can_waste = loss > 0 and intervals[t, DISCHARGE_KW] > 0 and intervals[t, CHARGE_KW] > 0
    return _Interval(
        charge_kw=intervals[t, CHARGE_KW],
        discharge_kw=intervals[t, DISCHARGE_KW],
        charge_gain=intervals[t, CHARGE_GAIN],
        discharge_gain=constants[DISCHARGE_GAIN],
        wear=constants[WEAR],
        price=intervals[t, PRICE],
        rho=intervals[t, RHO],
        waste_value=-constants[WEAR] / loss if can_waste else -math.inf,
        waste_width=_WASTE_RAMP * constants[PRICE_SCALE],
    )


@compiled_in_place
def _wasting_terms(interval: _Interval) -> tuple[float, float]:
    """Return the gain and the wear for each kW of net power, while c/charge_kw + d/discharge_kw = 1."""
    discharge_share = interval.discharge_kw / (interval.charge_kw + interval.discharge_kw)
    gain = interval.charge_gain + discharge_share * (interval.discharge_gain - interval.charge_gain)
    return gain, discharge_share * interval.wear


@compiled_in_place
def _best_powers_kw(interval: _Interval, value: float) -> tuple[float, float]:
    """Return the best net power at a value θ of stored energy, and the rate at which the energy then changes."""
    if value >= interval.waste_value:
        charge_kw = clip((value * interval.charge_gain - interval.price) / interval.rho, 0.0, interval.charge_kw)
        cost_of_energy = value * interval.discharge_gain + interval.wear
        discharge_kw = clip((interval.price - cost_of_energy) / interval.rho, 0.0, interval.discharge_kw)
        return charge_kw - discharge_kw, interval.charge_gain * charge_kw - interval.discharge_gain * discharge_kw
    gain, wear = _wasting_terms(interval)
    power_kw = clip((value * gain + wear - interval.price) / interval.rho, -interval.discharge_kw, interval.charge_kw)
    honest_kw = power_kw * (interval.charge_gain if power_kw > 0 else interval.discharge_gain)
    wasting_kw = interval.charge_gain * interval.charge_kw - gain * (interval.charge_kw - power_kw)
    waste_share = min((interval.waste_value - value) / interval.waste_width, 1.0)
    return power_kw, honest_kw + waste_share * (wasting_kw - honest_kw)


@compiled_in_place
def _forward(constants: Floats, intervals: Floats, scratch: StoreScratch, may_cut: bool) -> None:
    """Build E(θ) interval by interval, and note in the scratch where it meets each bound."""
    value = scratch.value
    energy_kwh = scratch.energy_kwh
    value[0] = 0.0
    energy_kwh[0] = constants[START_KWH]
    count = 1
    for t in range(len(intervals)):
        kept = intervals[t, KEPT]
        hours = intervals[t, HOURS]
        drift_kwh = intervals[t, DRIFT_KWH]
        if kept != 1 or drift_kwh != 0:
            growth = 1 / kept
            for k in range(count):
                value[k] *= growth
                energy_kwh[k] = kept * energy_kwh[k] + drift_kwh
        count = _add_interval(_read_interval(constants, intervals, t), hours, value, energy_kwh, count)
        price = hours * constants[OUTSIDE_PRICE]
        bounds = scratch.bounds[t]
        dropped, count = _meet_low(intervals[t, LOW_KWH], price, may_cut, value, energy_kwh, count, bounds)
        value = value[dropped:]
        energy_kwh = energy_kwh[dropped:]
        count = _meet_high(intervals[t, HIGH_KWH], price, may_cut, value, energy_kwh, count, bounds)
    bounds = scratch.bounds[len(intervals)]
    _meet_low(constants[DUE_KWH], constants[SHORTFALL_PRICE], False, value, energy_kwh, count, bounds)


@compiled_in_place
def _add_interval(interval: _Interval, hours: float, value: Floats, energy_kwh: Floats, count: int) -> int:
    """Add what an interval stores to E(θ), which first gets a knot wherever that has one. Return the knots' count."""
    starts_charging = interval.price / interval.charge_gain
    charges_fully = (interval.price + interval.rho * interval.charge_kw) / interval.charge_gain
    if interval.discharge_kw == 0:
        if interval.charge_kw == 0:
            return count
        full_kwh = hours * interval.charge_gain * interval.charge_kw
        _add_ramp(starts_charging, charges_fully, full_kwh, value, energy_kwh, count)
        return count + 2

    stops_discharging = (interval.price - interval.wear) / interval.discharge_gain
    discharges_fully = stops_discharging - interval.rho * interval.discharge_kw / interval.discharge_gain
    for knot in discharges_fully, stops_discharging, starts_charging, charges_fully:
        if knot >= interval.waste_value:
            count = _insert_knot(knot, value, energy_kwh, count)
    if discharges_fully < interval.waste_value:
        gain, wear = _wasting_terms(interval)
        lowest = (interval.price - wear - interval.rho * interval.discharge_kw) / gain
        highest = (interval.price - wear + interval.rho * interval.charge_kw) / gain
        for knot in lowest, highest, interval.waste_value - interval.waste_width, interval.waste_value:
            if knot <= interval.waste_value:
                count = _insert_knot(knot, value, energy_kwh, count)
    for k in range(count):
        _, stored_kw = _best_powers_kw(interval, value[k])
        energy_kwh[k] += hours * stored_kw
    return count


@compiled_in_place
def _add_ramp(start: float, end: float, rise_kwh: float, value: Floats, energy_kwh: Floats, count: int) -> None:
    """Add to E(θ) a ramp that rises between two values. Its two knots are merged in by one pass from the right."""
    k = count - 1
    right_value = math.inf  # of the knot that was last passed, whose energy before the ramp is next
    right_kwh = energy_kwh[k]
    while k >= 0 and value[k] > end:
        right_value = value[k]
        right_kwh = energy_kwh[k]
        value[k + 2] = right_value
        energy_kwh[k + 2] = right_kwh + rise_kwh
        k -= 1
    value[k + 2] = end
    energy_kwh[k + 2] = _between(end, value, energy_kwh, k, right_value, right_kwh) + rise_kwh
    kwh_per_value = rise_kwh / (end - start)
    while k >= 0 and value[k] > start:
        right_value = value[k]
        right_kwh = energy_kwh[k]
        value[k + 1] = right_value
        energy_kwh[k + 1] = right_kwh + (right_value - start) * kwh_per_value
        k -= 1
    value[k + 1] = start
    energy_kwh[k + 1] = _between(start, value, energy_kwh, k, right_value, right_kwh)


@compiled_in_place
def _between(at: float, value: Floats, energy_kwh: Floats, k: int, right_value: float, right_kwh: float) -> float:
    """Return E at a value between the knot k, which is −1 if there is none, and a knot to the right of it."""
    if k < 0:
        return right_kwh
    return float(energy_kwh[k] + (at - value[k]) / (right_value - value[k]) * (right_kwh - energy_kwh[k]))


@compiled_in_place
def _insert_knot(knot: float, value: Floats, energy_kwh: Floats, count: int) -> int:
    """Give E(θ) a knot at this value without changing the function, which is level beyond its outer knots."""
    k = count
    while k > 0 and value[k - 1] > knot:
        value[k] = value[k - 1]
        energy_kwh[k] = energy_kwh[k - 1]
        k -= 1
    if k == count:
        energy_kwh[k] = energy_kwh[k - 1]
    elif k > 0:
        share = (knot - value[k - 1]) / (value[k] - value[k - 1])
        energy_kwh[k] = energy_kwh[k - 1] + share * (energy_kwh[k] - energy_kwh[k - 1])
    value[k] = knot
    return count + 1


@compiled_in_place
def _crossing(value: Floats, energy_kwh: Floats, k: int, bound_kwh: float) -> float:
    """Return the θ at which E(θ) passes a bound between the knots k − 1 and k."""
    share = (bound_kwh - energy_kwh[k - 1]) / (energy_kwh[k] - energy_kwh[k - 1])
    return float(value[k - 1] + share * (value[k] - value[k - 1]))


@compiled_in_place
def _meet_low(
    low_kwh: float, price: float, may_cut: bool, value: Floats, energy_kwh: Floats, count: int, bounds: Floats
) -> tuple[int, int]:
    """Apply a lower bound to E(θ). Knots below it move left by its price, or are cut.

    Return how many entries to drop from the front, and the knots' count after that.
    """
    bounds[_LOW_VALUE] = -math.inf
    bounds[_LOW_IS_CUT] = False
    if energy_kwh[0] >= low_kwh - _ROUNDING * abs(energy_kwh[0]):
        return 0, count
    below = 1
    while below < count and energy_kwh[below] < low_kwh:
        below += 1
    if below == count and price < math.inf:
        bounds[_LOW_VALUE] = math.inf
        for k in range(count):
            value[k] -= price
        return 0, count
    crossing = value[count - 1] if below == count else _crossing(value, energy_kwh, below, low_kwh)
    bounds[_LOW_VALUE] = crossing
    if may_cut or price == math.inf:
        bounds[_LOW_IS_CUT] = True
        value[below - 1] = crossing
        energy_kwh[below - 1] = low_kwh
        return below - 1, count - below + 1
    _split(value, energy_kwh, count, below, (crossing - price, crossing), low_kwh)
    for k in range(below):
        value[k] -= price
    return 0, count + 2


@compiled_in_place
def _meet_high(
    high_kwh: float, price: float, may_cut: bool, value: Floats, energy_kwh: Floats, count: int, bounds: Floats
) -> int:
    """Apply an upper bound to E(θ), and return the knots' count. Knots above it move right by its price, or are cut."""
    bounds[_HIGH_VALUE] = math.inf
    bounds[_HIGH_IS_CUT] = False
    if energy_kwh[count - 1] <= high_kwh + _ROUNDING * abs(energy_kwh[count - 1]):
        return count
    within = count - 1
    while within > 0 and energy_kwh[within - 1] > high_kwh:
        within -= 1
    if within == 0 and price < math.inf:
        bounds[_HIGH_VALUE] = -math.inf
        for k in range(count):
            value[k] += price
        return count
    crossing = value[0] if within == 0 else _crossing(value, energy_kwh, within, high_kwh)
    bounds[_HIGH_VALUE] = crossing
    if may_cut or price == math.inf:
        bounds[_HIGH_IS_CUT] = True
        value[within] = crossing
        energy_kwh[within] = high_kwh
        return within + 1
    for k in range(within, count):
        value[k] += price
    _split(value, energy_kwh, count, within, (crossing, crossing + price), high_kwh)
    return count + 2


@compiled_in_place
def _split(value: Floats, energy_kwh: Floats, count: int, at: int, ends: tuple[float, float], level_kwh: float) -> None:
    """Insert a level stretch between two values, ahead of the knot `at`."""
    for k in range(count - 1, at - 1, -1):
        value[k + 2] = value[k]
        energy_kwh[k + 2] = energy_kwh[k]
    for k in range(2):
        value[at + k] = ends[k]
        energy_kwh[at + k] = level_kwh


@compiled_in_place
def _backward(constants: Floats, intervals: Floats, bounds: Floats, answer: Floats, responses: Floats) -> bool:
    """Find each interval's θ from the next one's, and write its answer. Return False if a cut bound should yield."""
    count = len(intervals)
    value = constants[END_VALUE]
    is_on_bound = value < bounds[count, _LOW_VALUE] <= value + constants[SHORTFALL_PRICE]
    value = clip(bounds[count, _LOW_VALUE], value, value + constants[SHORTFALL_PRICE])
    for t in range(count - 1, -1, -1):
        hours = intervals[t, HOURS]
        price = hours * constants[OUTSIDE_PRICE]
        # The forward pass applied the upper bound last, so it is undone first.
        for bound, is_cut, sign in (_HIGH_VALUE, _HIGH_IS_CUT, -1.0), (_LOW_VALUE, _LOW_IS_CUT, 1.0):
            multiplier = sign * (bounds[t, bound] - value)
            if multiplier > price:
                if bounds[t, is_cut]:
                    return False
                value += sign * price
            elif multiplier > 0:
                value = bounds[t, bound]
                is_on_bound = True
        interval = _read_interval(constants, intervals, t)
        power_kw, stored_kw = _best_powers_kw(interval, value)
        gain = interval.charge_gain if power_kw > 0 else interval.discharge_gain
        answer[t, POWER_KW] = power_kw
        answer[t, STORED_KW] = stored_kw
        answer[t, WASTED_KW] = gain * power_kw - stored_kw

        is_free = power_kw != 0 and -interval.discharge_kw < power_kw < interval.charge_kw
        response = 1 / interval.rho if is_free else 0.0
        waste_response = 0.0
        if value < interval.waste_value:
            gain, _ = _wasting_terms(interval)
            if value > interval.waste_value - interval.waste_width:
                waste_response = interval.charge_kw / interval.waste_width
        responses[t, OWN] = response
        responses[t, CROSS] = gain * response
        responses[t, STORAGE] = (gain**2 * response + waste_response) * hours / intervals[0, HOURS]
        responses[t, KEPT_SHARE] = intervals[t, KEPT]
        responses[t, ENDS_BLOCK] = is_on_bound
        value *= intervals[t, KEPT]
        is_on_bound = False
    return True
