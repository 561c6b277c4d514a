"""Day-ahead bids of a renewable plant with a battery (Tziovani 2023, sections 6.3 and 6.4). Selling is positive."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dercosim.agents.convexify import directions
from dercosim.agents.market import Prices
from dercosim.agents.proximal import solve
from dercosim.models.ageing import Segments
from dercosim.models.arrays import Bools, Floats
from dercosim.models.storage import Batteries

_NEGLIGIBLE = 1e-6  # share of the battery's rating
_REACH = 1 - 1e-6


@dataclass(frozen=True)
class Park:
    rating_kw: float
    limit_kw: float  # on exchange with the grid, either way
    battery: Batteries  # of one row
    wear: Segments


@dataclass(frozen=True)
class Outcome:
    """One way in which the day may turn out."""

    weight: float
    available_kw: Floats
    prices: Prices


@dataclass(frozen=True)
class DayPlan:
    sold_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    held_kwh: Floats  # in each wear segment at the day's end
    wear_cost: float
    profit: float  # expected, after wear


def deterministic_bid(park: Park, held_kwh: Floats, hours: float, forecast: Outcome) -> DayPlan:
    """Problem P^D: the best plan if the forecast comes true."""
    return _exact(park, held_kwh, hours, [forecast], recourse=False)


def stochastic_bid(park: Park, held_kwh: Floats, hours: float, outcomes: Sequence[Outcome]) -> DayPlan:
    """Problem P^S: one bid and battery plan for all outcomes, each of which settles its own imbalance."""
    return _exact(park, held_kwh, hours, outcomes, recourse=True)


def _exact(park: Park, held_kwh: Floats, hours: float, outcomes: Sequence[Outcome], *, recourse: bool) -> DayPlan:
    """Negative prices can make the relaxed battery charge and discharge at once. Its directions are then fixed."""
    either = np.ones(len(outcomes[0].available_kw), dtype=bool)
    plan = _plan(park, held_kwh, hours, outcomes, recourse, either, either)
    if np.minimum(plan.charge_kw, plan.discharge_kw).max() <= _NEGLIGIBLE * park.battery.power_kw.item():
        return plan
    stored_kw = park.battery.stored_kw(plan.charge_kw) + park.battery.stored_kw(-plan.discharge_kw)
    filling = directions(park.battery.terminal_kw(stored_kw) / park.battery.power_kw)[0] > 0
    return _plan(park, held_kwh, hours, outcomes, recourse, filling, ~filling)


def _plan(
    park: Park,
    held_kwh: Floats,
    hours: float,
    outcomes: Sequence[Outcome],
    recourse: bool,
    may_charge: Bools,
    may_discharge: Bools,
) -> DayPlan:
    battery, steps = park.battery, len(may_charge)
    power_kw, limit_kw = battery.power_kw.item(), park.limit_kw
    gain, drain = battery.charge_efficiency.item(), 1 / battery.discharge_efficiency.item()
    weights = np.array([outcome.weight for outcome in outcomes])
    weights = weights / weights.sum()
    available_kw = np.array([outcome.available_kw for outcome in outcomes])
    day_ahead, surplus, deficit = (
        weights[:, None] * [getattr(outcome.prices, name) for outcome in outcomes]
        for name in ("day_ahead", "surplus", "deficit")
    )

    # Eqs. 6.16 and 6.18 to 6.20, in the energy that enters and leaves each segment.
    shape = (steps, len(held_kwh))
    put_kwh, taken_kwh = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
    segments_kwh = cp.Variable(shape, bounds=[0, park.wear.size_kwh])
    charge_kw, discharge_kw = cp.sum(put_kwh, axis=1) / (gain * hours), cp.sum(taken_kwh, axis=1) / (drain * hours)
    wear_cost = cp.sum(taken_kwh @ park.wear.cost_per_kwh)
    # A bound that is out of reach gives way to what full power achieves.
    rate_kw = _REACH * min(power_kw, limit_kw)
    low_kwh = np.append(np.full(steps - 1, battery.min_kwh.item()), np.maximum(battery.min_kwh, battery.final_kwh))
    constraints = [
        segments_kwh == cp.vstack([held_kwh[None], segments_kwh])[:-1] + put_kwh - taken_kwh,
        cp.sum(segments_kwh, axis=1)
        >= np.minimum(low_kwh, held_kwh.sum() + hours * gain * rate_kw * may_charge.cumsum()),
        cp.sum(segments_kwh, axis=1)
        <= np.maximum(battery.max_kwh.item(), held_kwh.sum() - hours * drain * rate_kw * may_discharge.cumsum()),
        charge_kw + discharge_kw <= power_kw,  # eqs. 6.14a and 6.15
        charge_kw <= power_kw * may_charge,
        discharge_kw <= power_kw * may_discharge,
    ]

    generation_kw = cp.Variable(steps, bounds=[np.zeros(steps), park.rating_kw if recourse else available_kw[0]])
    sold_kw = generation_kw + discharge_kw - charge_kw  # eq. 6.1
    constraints += [sold_kw <= limit_kw, sold_kw >= -limit_kw]
    revenue = day_ahead.sum(axis=0) @ sold_kw
    if recourse:  # eqs. 6.22, 6.25 and 6.26; no outcome curtails more than it generates
        over_kw, under_kw = cp.Variable(available_kw.shape, nonneg=True), cp.Variable(available_kw.shape, nonneg=True)
        curtailed_kw = cp.Variable(available_kw.shape, bounds=[np.zeros_like(available_kw), available_kw])
        constraints += [
            available_kw - generation_kw[None] == over_kw - under_kw + curtailed_kw,
            sold_kw[None] + over_kw <= limit_kw,
            sold_kw[None] - under_kw >= -limit_kw,
        ]
        revenue += cp.sum(cp.multiply(surplus, over_kw) - cp.multiply(deficit, under_kw))

    profit = hours * revenue - wear_cost
    solve(cp.Problem(cp.Maximize(profit), constraints), cp.HIGHS)
    sold, charge, discharge, held = (np.asarray(v.value) for v in (sold_kw, charge_kw, discharge_kw, segments_kwh[-1]))
    return DayPlan(sold, charge, discharge, held, np.asarray(wear_cost.value).item(), np.asarray(profit.value).item())
