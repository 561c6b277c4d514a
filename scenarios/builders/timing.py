"""The run's clock, from the scenario's times."""

import datetime as dt
import math
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from dercosim.agents.market.auction import ONE_DAY, auctions
from dercosim.models.clock import DAY_S, Clock
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.scenario import FORECASTS, Scenario, Time
from dercosim.scenarios.keys.sites import Producer
from dercosim.scenarios.loading.errors import IssueCollector

MOST_STEPS = 1_000_000
_USUAL_MPC_STEP_S = 180


class HistorySteps(NamedTuple):
    """How many steps before the start a producer's first bid needs, of its own power and of prices."""

    power: int
    prices: int


def make_clock(scenario: Scenario, issues: IssueCollector, *, once: bool) -> Clock:
    """The run's clock, which spans as much of the past and the future as the run could use.

    With `once`, one coordination plans the whole horizon.
    """
    time = scenario.time
    _check_durations(time, issues)
    start = _start_utc(time, issues)
    if issues.has_issue_under("time"):  # a stand-in lets the files be checked
        return Clock(start=start, zone=time.zone, step_s=3600, steps=1, horizon=1, replan=1, history=0, data_end=1)

    step_s = seconds(time.step)
    steps = seconds(time.duration) // step_s
    horizon = seconds(time.horizon) // step_s
    if once:
        steps = min(steps, horizon)
        replan = horizon
        data_end = horizon
    else:
        replan = seconds(time.replan or time.step) // step_s
        data_end = steps - 1 + horizon
    clock = Clock(
        start=start,
        zone=time.zone,
        step_s=step_s,
        steps=steps,
        horizon=horizon,
        replan=replan,
        history=0,
        data_end=data_end,
    )
    if scenario.producers or scenario.market.clearing:  # a bid covers its whole day
        last_date = clock.date(data_end - 1)
        clock = replace(clock, data_end=clock.step_at(last_date + ONE_DAY))
    if scenario.forecast.kind == "perfect":
        return clock

    bid_days = max((_past_days(producer) + 2 for producer in scenario.producers), default=0)
    history = bid_days * clock.day_steps + memory_steps(scenario, clock)
    if history > MOST_STEPS:
        issues.add("time.step", f"makes the history that bids need more than {MOST_STEPS:,} steps; lengthen it")
        issues.raise_any()
    return replace(clock, history=history)


def _check_durations(time: Time, issues: IssueCollector) -> None:
    """Check that the step divides a day and the other durations, and that none has too many steps."""
    step_s = seconds(time.step)
    if DAY_S % step_s:
        issues.add("time.step", 'must divide a day; use a step such as "5min", "15min" or "1h"')
    durations = {"time.duration": time.duration, "time.horizon": time.horizon}
    if time.replan:
        durations["time.replan"] = time.replan
    for key, duration in durations.items():
        if not issues.has_issue_under("time") and seconds(duration) % step_s:
            issues.add(key, f"must be a whole number of steps of {step_s / 60:g} min")
        elif seconds(duration) > MOST_STEPS * step_s:
            issues.add(key, f"is more than {MOST_STEPS:,} steps; shorten it, or lengthen time.step")
    if time.replan and seconds(time.replan) > seconds(time.horizon):
        issues.add("time.replan", "must not be longer than time.horizon")


def _start_utc(time: Time, issues: IssueCollector) -> pd.Timestamp:
    """The run's start in UTC, or a stand-in if it is not valid."""
    if not 1900 <= time.start.year <= 2200 or time.start.microsecond:
        issues.add("time.start", "must be a whole second between the years 1900 and 2200")
        return pd.Timestamp("2016", tz="UTC")
    start = pd.Timestamp(time.start).as_unit("ns")
    local = start if start.tz else start.tz_localize(time.zone, ambiguous="NaT", nonexistent="NaT")
    if pd.isna(local):
        issues.add("time.start", f"{time.zone} skips or repeats {start}; add its offset, such as +01:00")
        return start.tz_localize("UTC")
    return local.tz_convert("UTC")


def memory_steps(scenario: Scenario, clock: Clock) -> int:
    """How many steps before the start a forecaster may look back, from a gate that closed before the start."""
    steps = 2 * clock.day_steps
    is_plugin = scenario.forecast.kind not in (None, *FORECASTS)
    if is_plugin:
        steps += seconds(scenario.forecast.memory) // clock.step_s
    return steps


def step_of(clock: Clock, moment: dt.datetime) -> float:
    """The number of steps from the run's start to a moment, which is local time unless it has an offset."""
    stamp = pd.Timestamp(moment)
    if not stamp.tz:
        stamp = stamp.tz_localize(clock.zone, ambiguous=True, nonexistent="shift_forward")
    return (stamp - clock.start).total_seconds() / clock.step_s


def _past_days(producer: Producer) -> int:
    """The number of past days from which a producer may draw outcomes."""
    if "stochastic" not in (producer.bidding, producer.operation):
        return 0
    return max(producer.past_days, producer.price_days, producer.imbalance_days)


def history_needed(scenario: Scenario, clock: Clock, producer: Producer) -> HistorySteps:
    """The history that the series must cover for a producer's first bid."""
    all_auctions = auctions(clock, scenario.market.gate_closure)
    forecast_kind = scenario.forecast.kind
    if forecast_kind == "perfect" or producer.warm_up or not all_auctions:
        return HistorySteps(power=0, prices=0)
    gate, _, end = all_auctions[0]
    power_steps = 0
    price_steps = 0
    if producer.bidding == "stochastic":
        power_days, price_days = _days_drawn(producer)
        unfinished_days = math.ceil((end - gate) / clock.day_steps) - 1  # between the last whole day and delivery
        power_steps = (unfinished_days + power_days) * clock.day_steps
        price_steps = (unfinished_days + price_days) * clock.day_steps
    has_forecast_series = forecast_kind == "noise" or (forecast_kind == "series" and producer.forecast is not None)
    if not has_forecast_series:  # persistence looks back from each gate
        persistence_steps = clock.day_steps - gate
        if producer.selection == "errors":  # each past day's error needs that day's forecast too
            persistence_steps += power_steps
        power_steps = max(power_steps, persistence_steps)
    return HistorySteps(power=power_steps, prices=max(price_steps, clock.day_steps))


def _days_drawn(producer: Producer) -> tuple[int, int]:
    """The numbers of past days of power, and of prices, that a stochastic bid needs under its selection."""
    if producer.selection == "errors":
        return producer.past_days, producer.past_days
    price_days = max(producer.price_days, producer.imbalance_days)
    if producer.selection == "recent":
        return producer.past_days, price_days
    return min(producer.past_days, producer.curves - 1), price_days


def flywheel_steps_s(time: Time, issues: IssueCollector) -> tuple[int, int]:
    """The steps of the MPC and of the secondary controller. Each must divide the one above it."""
    step_s = seconds(time.step)
    secondary_s = seconds(time.secondary_step)
    if step_s % secondary_s:
        issues.add("time.secondary_step", "must divide time.step; shorten it")
        return step_s, step_s
    if time.mpc_step is None:
        multiples_s = range(secondary_s, _USUAL_MPC_STEP_S + 1, secondary_s)
        divisors_s = [length_s for length_s in multiples_s if step_s % length_s == 0]
        return max(divisors_s, default=secondary_s), secondary_s
    mpc_s = seconds(time.mpc_step)
    if step_s % mpc_s or mpc_s % secondary_s:
        issues.add("time.mpc_step", "must divide time.step and be a multiple of time.secondary_step; or leave it out")
    return mpc_s, secondary_s
