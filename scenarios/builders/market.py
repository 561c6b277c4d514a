"""The market's prices, tariffs and generators, from their keys."""

import math
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from dercosim.agents.market.generators import TABLE_3_1, ThermalUnit
from dercosim.agents.market.prices import Prices, Pricing, Tariff
from dercosim.agents.optimisation.algebra.model import extra
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.day_ahead import unused_day_ahead
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.timing import history_needed
from dercosim.scenarios.keys.market import Clearing, Period, Weekday
from dercosim.scenarios.keys.scenario import Scenario

_SHOWN_DATES = 5
_SHORTFALL_PRICE = 50  # times the mean import price


class MarketInputs(NamedTuple):
    day_ahead: Floats  # unless it clears
    demand_kw: Floats  # if it does
    pricing: Pricing
    typical: Prices  # from the start on. Where the market clears, they take the generators' mean cost for its price.

    @property
    def shortfall_price(self) -> float:
        """The default price of a kWh of demand that is not served. It follows the tariff, and so the currency."""
        sizes = np.abs(self.typical.import_price)
        sizes = sizes[np.isfinite(sizes)]
        if not sizes.any():
            return _SHORTFALL_PRICE * self.pricing.min_loss_price
        return float(max(_SHORTFALL_PRICE * sizes.mean(), 2 * sizes.max()))


def read_market(scenario: Scenario, inputs: Inputs) -> MarketInputs:
    market, clock, issues = scenario.market, inputs.clock, inputs.issues
    history = max((history_needed(scenario, clock, producer)[1] for producer in scenario.producers), default=0)
    history = min(history, clock.history)

    def read(key: str, history: int = 0) -> Floats | None:
        source = getattr(market, key)
        return None if source is None else inputs.series(f"market.{key}", source, "price", history)

    day_ahead, demand_kw = read("day_ahead", history), inputs.zero
    if day_ahead is not None and market.clearing:
        issues.add("market.day_ahead", "is set by [market.clearing]; leave one out")
    if market.clearing:
        extra("pyscipopt")
        demand_kw = inputs.series(
            "market.clearing.demand", market.clearing.demand, "power", max(history, min(clock.day_steps, clock.history))
        )
        _check_clearing(market.clearing, inputs)
    if market.publication < market.gate_closure:
        issues.add("market.publication", "is before gate_closure, so bidders would know the prices; make it later")

    shares = [_share(clock, period) for period in market.periods]
    tariffs = []
    for way, sign in ("import", 1), ("export", -1):
        factor, price = inputs.zero + getattr(market, f"{way}_factor"), inputs.zero
        fee = inputs.series(f"market.{way}_fee", getattr(market, f"{way}_fee"), "price")
        for period, share in zip(market.periods, shares, strict=True):
            if (own := getattr(period, f"{way}_price")) is not None:
                factor, price = (1 - share) * factor, (1 - share) * price + share * own
        for period, share in zip(market.periods, shares, strict=True):
            if (own := getattr(period, f"{way}_fee")) is not None:
                fee = (1 - share) * fee + share * own
        tariffs.append(Tariff(factor, price + sign * fee, read(f"{way}_price")))
    surplus, deficit = read("surplus_price", history), read("deficit_price", history)
    pricing = Pricing(tariffs[0], tariffs[1], surplus, deficit, market.imbalance_spread, market.min_loss_price)
    if day_ahead is None and market.clearing is None:
        day_ahead = unused_day_ahead(scenario, inputs, pricing)
    day_ahead = inputs.zero + np.nan if day_ahead is None else day_ahead
    _check_order(inputs, day_ahead, pricing)
    known = inputs.zero + _mean_cost_per_kwh(market.clearing) if market.clearing else day_ahead
    run = clock.span(0, clock.data_end)
    return MarketInputs(day_ahead, demand_kw, pricing, pricing.retail(pricing.bases(known).during(run), run))


def _mean_cost_per_kwh(clearing: Clearing) -> float:
    """The mean cost of the generators' output when all of them run at their ratings."""
    units = make_generators(clearing)
    cost_per_h = sum(
        unit.cost_per_h + unit.cost_per_mwh * unit.max_mw + unit.cost_per_mw2h * unit.max_mw**2 for unit in units
    )
    return cost_per_h / sum(unit.max_mw for unit in units) / 1e3


def _share(clock: Clock, period: Period) -> Floats:
    """Of each step that lies in a period, by the local clock. One that passes midnight goes by the day it begins on."""
    start_s, end_s = (3600 * time.hour + 60 * time.minute + time.second for time in (period.start, period.end))
    tick_s = math.gcd(clock.step_s, start_s, end_s, 900, int(clock.start.timestamp()))
    count = clock.step_s // tick_s
    ticks = pd.date_range(
        clock.time(-clock.history), periods=count * (clock.history + clock.data_end), freq=f"{tick_s}s"
    )
    since = ticks.tz_convert(clock.zone).tz_localize(None) - pd.Timedelta(seconds=start_s)
    within = (since - since.normalize()).total_seconds() < ((end_s - start_s) % 86_400 or 86_400)
    within &= since.weekday.isin([get_args(Weekday).index(day) for day in period.days]) & since.month.isin(
        period.months
    )
    return np.asarray(within.reshape(-1, count).mean(axis=1))


def _check_order(inputs: Inputs, day_ahead: Floats, pricing: Pricing) -> None:
    off, clock = pricing.spread * np.abs(day_ahead), inputs.clock
    surplus = day_ahead - off if pricing.surplus is None else pricing.surplus
    wrong = np.flatnonzero(surplus > pricing.bases(day_ahead).deficit + 1e-12) - clock.history
    if wrong.size and not inputs.issues.under("market") and not inputs.issues.under("time"):
        dates = (
            clock.times(-clock.history, clock.data_end)[wrong + clock.history]
            .tz_convert(clock.zone)
            .strftime("%Y-%m-%d")
            .unique()
        )
        listed = ", ".join(dates[:_SHOWN_DATES]) + f" and {len(dates) - _SHOWN_DATES} more days" * (
            len(dates) > _SHOWN_DATES
        )
        issue = f"is above the deficit price at {clock.local(int(wrong[0]))}, and in all on {listed}"
        inputs.issues.add("market.surplus_price", f"{issue}; check that they are not swapped")


def _check_clearing(clearing: Clearing, inputs: Inputs) -> None:
    if clearing.price_floor >= clearing.price_cap:
        inputs.issues.add("market.clearing.price_floor", "must be below price_cap")
    elif clearing.price_cap <= (cost := _mean_cost_per_kwh(clearing)) and "price_cap" not in clearing.model_fields_set:
        cure = f"the generators cost {cost:.3g} per kWh on average; set it in the scenario's currency"
        inputs.issues.add("market.clearing.price_cap", f"is {clearing.price_cap:g} by default, but {cure}")
    for k, unit in enumerate(clearing.generators):
        if unit.min_kw > unit.max_kw:
            inputs.issues.add(f"market.clearing.generators.{k}.min_kw", "must not be above max_kw")


def make_generators(clearing: Clearing) -> Sequence[ThermalUnit]:
    units = [
        ThermalUnit(
            u.min_kw / 1e3,
            u.max_kw / 1e3,
            u.cost_per_h,
            1e3 * u.cost_per_kwh,
            1e6 * u.cost_per_kw2h,
            (u.ramp_kw_per_h or 1e3 * u.max_kw) / 1e3,
        )
        for u in clearing.generators
    ]
    return units or TABLE_3_1
