"""The market's prices, tariffs and generators, from their keys."""

import datetime as dt
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from dercosim.agents.market.generators import TABLE_3_1, ThermalUnit
from dercosim.agents.market.peaks import period_numbers
from dercosim.agents.market.prices import Prices, Pricing, Tariff
from dercosim.agents.optimisation.algebra.model import import_solver
from dercosim.models.clock import DAY_S, Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.day_ahead import unused_day_ahead
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.builders.timing import history_needed
from dercosim.scenarios.keys.market import Clearing, Generator, Market, Period, Weekday
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.errors import IssueCollector

_SHOWN_DATES = 5
_SHORTFALL_FACTOR = 50  # times the mean import price


class MarketInputs(NamedTuple):
    """The market's series and the rules by which sites are priced."""

    day_ahead: Floats  # the price per kWh, which is NaN if the market clears
    demand_kw: Floats  # of a market that clears
    pricing: Pricing
    typical: Prices  # from the start on. Where the market clears, they take the generators' mean cost for its price.

    @property
    def shortfall_price(self) -> float:
        """The default price of a kWh of demand that is not served. It follows the tariff, and so the currency."""
        sizes = np.abs(self.typical.import_price)
        sizes = sizes[np.isfinite(sizes)]
        if not sizes.any():
            return _SHORTFALL_FACTOR * self.pricing.min_loss_price
        return float(max(_SHORTFALL_FACTOR * sizes.mean(), 2 * sizes.max()))


def read_market(scenario: Scenario, inputs: Inputs) -> MarketInputs:
    """Read and check the market's series, with the history that producers' first bids need."""
    market = scenario.market
    clock = inputs.clock
    issues = inputs.issues
    history = max((history_needed(scenario, clock, producer).prices for producer in scenario.producers), default=0)
    history = min(history, clock.history)

    day_ahead = _read_price(market, inputs, "day_ahead", history)
    demand_kw = inputs.zero
    if market.clearing:
        if day_ahead is not None:
            issues.add("market.day_ahead", "is set by [market.clearing]; leave one out")
        import_solver("pyscipopt")
        demand_history = max(history, min(clock.day_steps, clock.history))
        demand_kw = inputs.series("market.clearing.demand", market.clearing.demand, "power", demand_history)
        _check_clearing(market.clearing, issues)
    if market.publication < market.gate_closure:
        issues.add("market.publication", "is before gate_closure, so bidders would know the prices; make it later")

    pricing = _read_pricing(market, inputs, history)
    if day_ahead is None:
        day_ahead = inputs.zero + np.nan if market.clearing else unused_day_ahead(scenario, inputs, pricing)
    _check_imbalance_prices(inputs, day_ahead, pricing)

    typical_day_ahead = inputs.zero + _mean_cost_per_kwh(market.clearing) if market.clearing else day_ahead
    run = clock.span(0, clock.data_end)
    typical = pricing.retail(pricing.bases(typical_day_ahead).during(run), run)
    return MarketInputs(day_ahead=day_ahead, demand_kw=demand_kw, pricing=pricing, typical=typical)


def with_peak_fee(sites: list[Site], market: Market) -> list[Site]:
    """The sites, with the peak fee on the meters of all that pay the tariff."""
    fee_per_kw = market.peak_fee_per_kw
    if not fee_per_kw:
        return sites
    return [
        replace(site, terms=site.terms._replace(peak_fee_per_kw=fee_per_kw)) if site.kind.pays_tariff else site
        for site in sites
    ]


def peak_fee_notes(market: Market, clock: Clock) -> Iterator[str]:
    """A note if the run pays the peak fee of a whole period for a part of it, or if the period has no fee."""
    period = market.peak_period
    if not market.peak_fee_per_kw:
        if period != Market.model_fields["peak_period"].default:
            yield "market.peak_period has no effect without market.peak_fee_per_kw"
        return
    before, first = period_numbers(clock, period, -1, 1)
    last, after = period_numbers(clock, period, clock.steps - 1, clock.steps + 1)
    if before == first or last == after:
        count = last - first + 1
        periods = f"a whole {period}" if count == 1 else f"{count} whole {period}s"
        hours = clock.steps * clock.hours
        covered = f"{hours:g} h" if hours < 72 else f"{hours / 24:.4g} days"
        yield f"the run covers {covered}, but its bills hold the peak fee of {periods}"


def _read_price(market: Market, inputs: Inputs, key: str, history: int = 0) -> Floats | None:
    """The series of one of the market's prices, or None if the scenario leaves it out."""
    source = getattr(market, key)
    return None if source is None else inputs.series(f"market.{key}", source, "price", history)


def _read_pricing(market: Market, inputs: Inputs, history: int) -> Pricing:
    """The tariffs for imports and exports, and the imbalance prices."""
    period_shares = [_period_share(inputs.clock, period) for period in market.periods]
    importing = _read_tariff(market, inputs, "import", period_shares)
    exporting = _read_tariff(market, inputs, "export", period_shares)
    surplus = _read_price(market, inputs, "surplus_price", history)
    deficit = _read_price(market, inputs, "deficit_price", history)
    return Pricing(
        importing=importing,
        exporting=exporting,
        surplus=surplus,
        deficit=deficit,
        spread=market.imbalance_spread,
        min_loss_price=market.min_loss_price,
    )


def _read_tariff(
    market: Market, inputs: Inputs, direction: Literal["import", "export"], period_shares: Sequence[Floats]
) -> Tariff:
    """The tariff for one direction, whose price is factor·base + fixed.

    A period's price or fee replaces the earlier one for the share of each step that lies in the period.
    """
    factor = inputs.zero + getattr(market, f"{direction}_factor")
    price = inputs.zero
    fee = inputs.series(f"market.{direction}_fee", getattr(market, f"{direction}_fee"), "price")
    for period, share in zip(market.periods, period_shares, strict=True):
        period_price = getattr(period, f"{direction}_price")
        if period_price is not None:
            factor = (1 - share) * factor
            price = (1 - share) * price + share * period_price
        period_fee = getattr(period, f"{direction}_fee")
        if period_fee is not None:
            fee = (1 - share) * fee + share * period_fee
    fixed = price + fee if direction == "import" else price - fee
    base = _read_price(market, inputs, f"{direction}_price")
    return Tariff(factor=factor, fixed=fixed, base=base)


def _period_share(clock: Clock, period: Period) -> Floats:
    """The share of each step that lies in a tariff's period, by the local clock.

    A period that passes midnight goes by the day on which it begins.
    """
    start_s = _seconds_of_day(period.start)
    end_s = _seconds_of_day(period.end)
    length_s = (end_s - start_s) % DAY_S or DAY_S
    # Steps are cut into ticks that lie wholly in or out of the period. Zones' offsets are multiples of 900 s.
    tick_s = math.gcd(clock.step_s, start_s, end_s, 900, int(clock.start.timestamp()))
    ticks_per_step = clock.step_s // tick_s
    tick_count = ticks_per_step * (clock.history + clock.data_end)
    ticks = pd.date_range(clock.time(-clock.history), periods=tick_count, freq=f"{tick_s}s")
    # On this shifted clock, the period begins at midnight.
    shifted = ticks.tz_convert(clock.zone).tz_localize(None) - pd.Timedelta(seconds=start_s)
    weekdays = [get_args(Weekday).index(day) for day in period.days]
    is_within = (shifted - shifted.normalize()).total_seconds() < length_s
    is_within &= shifted.weekday.isin(weekdays)
    is_within &= shifted.month.isin(period.months)
    return np.asarray(is_within.reshape(-1, ticks_per_step).mean(axis=1))


def _seconds_of_day(time: dt.time) -> int:
    return 3600 * time.hour + 60 * time.minute + time.second


def _check_imbalance_prices(inputs: Inputs, day_ahead: Floats, pricing: Pricing) -> None:
    """Check that a surplus never earns more than a deficit costs."""
    clock = inputs.clock
    surplus = pricing.surplus
    if surplus is None:
        surplus = day_ahead - pricing.spread * np.abs(day_ahead)
    deficit = pricing.bases(day_ahead).deficit
    positions = np.flatnonzero(surplus > deficit + 1e-12)
    if not positions.size or inputs.issues.has_issue_under("market") or inputs.issues.has_issue_under("time"):
        return
    times = clock.times(-clock.history, clock.data_end)[positions]
    dates = times.tz_convert(clock.zone).strftime("%Y-%m-%d").unique()
    dates_text = ", ".join(dates[:_SHOWN_DATES])
    if len(dates) > _SHOWN_DATES:
        dates_text += f" and {len(dates) - _SHOWN_DATES} more days"
    first_time = clock.local(int(positions[0]) - clock.history)
    issue = f"is above the deficit price at {first_time}, and in all on {dates_text}"
    inputs.issues.add("market.surplus_price", f"{issue}; check that they are not swapped")


def _check_clearing(clearing: Clearing, issues: IssueCollector) -> None:
    """Check the price limits and the generators' ranges of a market that clears."""
    mean_cost = _mean_cost_per_kwh(clearing)
    if clearing.price_floor >= clearing.price_cap:
        issues.add("market.clearing.price_floor", "must be below price_cap")
    elif clearing.price_cap <= mean_cost and "price_cap" not in clearing.model_fields_set:
        cure = f"the generators cost {mean_cost:.3g} per kWh on average; set it in the scenario's currency"
        issues.add("market.clearing.price_cap", f"is {clearing.price_cap:g} by default, but {cure}")
    for position, generator in enumerate(clearing.generators):
        if generator.min_kw > generator.max_kw:
            issues.add(f"market.clearing.generators.{position}.min_kw", "must not be above max_kw")


def _mean_cost_per_kwh(clearing: Clearing) -> float:
    """The mean cost of the generators' output when all of them run at their ratings."""
    units = make_generators(clearing)
    cost_per_h = sum(
        unit.cost_per_h + unit.cost_per_mwh * unit.max_mw + unit.cost_per_mw2h * unit.max_mw**2 for unit in units
    )
    return cost_per_h / sum(unit.max_mw for unit in units) / 1e3


def make_generators(clearing: Clearing) -> Sequence[ThermalUnit]:
    """The market's generators in MW, or those of the thesis's Table 3.1 if the scenario lists none."""
    return [_thermal_unit(generator) for generator in clearing.generators] or TABLE_3_1


def _thermal_unit(generator: Generator) -> ThermalUnit:
    ramp_kw_per_h = generator.ramp_kw_per_h or 1e3 * generator.max_kw  # the default is too fast to bind
    return ThermalUnit(
        min_mw=generator.min_kw / 1e3,
        max_mw=generator.max_kw / 1e3,
        cost_per_h=generator.cost_per_h,
        cost_per_mwh=1e3 * generator.cost_per_kwh,
        cost_per_mw2h=1e6 * generator.cost_per_kw2h,
        ramp_mw_per_h=ramp_kw_per_h / 1e3,
    )
