"""The run's clock, from the scenario's times."""

import datetime as dt
import math
from dataclasses import replace

import pandas as pd

from dercosim.agents.market.agent import ONE_DAY, auctions
from dercosim.models.clock import DAY_S, Clock
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.scenario import FORECASTS, Scenario, Time
from dercosim.scenarios.keys.sites import Producer
from dercosim.scenarios.loading.errors import IssueCollector

MOST_STEPS = 1_000_000
_MPC_STEP_S = 180


def make_clock(scenario: Scenario, issues: IssueCollector, *, once: bool) -> Clock:
    """The clock with as much reach as the run could use. With `once`, one coordination plans the whole horizon."""
    time = scenario.time
    step_s = seconds(time.step)
    if DAY_S % step_s:
        issues.add("time.step", 'must divide a day; use a step such as "5min", "15min" or "1h"')
    for key in ("duration", "horizon", "replan")[: 3 if time.replan else 2]:
        if not issues.under("time") and seconds(getattr(time, key)) % step_s:
            issues.add(f"time.{key}", f"must be a whole number of steps of {step_s / 60:g} min")
        elif seconds(getattr(time, key)) > MOST_STEPS * step_s:
            issues.add(f"time.{key}", f"is more than {MOST_STEPS:,} steps; shorten it, or lengthen time.step")
    if time.replan and seconds(time.replan) > seconds(time.horizon):
        issues.add("time.replan", "must not be longer than time.horizon")
    start = _start(time, issues)
    if issues.under("time"):  # a stand-in lets the files be checked
        return Clock(start, time.zone, 3600, steps=1, horizon=1, replan=1, history=0, data_end=1)

    steps, horizon = seconds(time.duration) // step_s, seconds(time.horizon) // step_s
    if once:
        clock = Clock(start, time.zone, step_s, min(steps, horizon), horizon, horizon, history=0, data_end=horizon)
    else:
        replan = seconds(time.replan or time.step) // step_s
        clock = Clock(start, time.zone, step_s, steps, horizon, replan, history=0, data_end=steps - 1 + horizon)
    if scenario.producers or scenario.market.clearing:  # a bid covers its whole day
        clock = replace(clock, data_end=clock.step_at(clock.date(clock.data_end - 1) + ONE_DAY))
    if scenario.forecast.kind == "perfect":
        return clock
    needs = ((_past_days(producer) + 2) * clock.day_steps for producer in scenario.producers)
    if (history := max(needs, default=0) + memory_steps(scenario, clock)) > MOST_STEPS:
        issues.add("time.step", f"makes the history that bids need more than {MOST_STEPS:,} steps; lengthen it")
        issues.raise_any()
    return replace(clock, history=history)


def memory_steps(scenario: Scenario, clock: Clock) -> int:
    """How far back a forecaster may look, from a gate that closed before the start."""
    is_own = scenario.forecast.kind not in (None, *FORECASTS)
    return 2 * clock.day_steps + is_own * (seconds(scenario.forecast.memory) // clock.step_s)


def step_of(clock: Clock, moment: dt.datetime) -> float:
    stamp = pd.Timestamp(moment)
    stamp = stamp if stamp.tz else stamp.tz_localize(clock.zone, ambiguous=True, nonexistent="shift_forward")
    return (stamp - clock.start).total_seconds() / clock.step_s


def _past_days(producer: Producer) -> int:
    """From how many days it may draw outcomes."""
    days = producer.past_days, producer.price_days, producer.imbalance_days
    return max(days) * ("stochastic" in (producer.bidding, producer.operation))


def history_needed(scenario: Scenario, clock: Clock, producer: Producer) -> tuple[int, int]:
    """How many steps before the start a producer's first bid needs of its own power, and of prices."""
    held = auctions(clock, scenario.market.gate_closure)
    if scenario.forecast.kind == "perfect" or producer.warm_up or not held:
        return 0, 0
    gate, _, end = held[0]
    days = {
        "errors": (producer.past_days,) * 2,
        "recent": (producer.past_days, max(producer.price_days, producer.imbalance_days)),
        "nearest": (min(producer.past_days, producer.curves - 1), max(producer.price_days, producer.imbalance_days)),
    }[producer.selection]
    unfinished = math.ceil((end - gate) / clock.day_steps) - 1  # days between the last whole one and delivery
    power, prices = ((unfinished + count) * clock.day_steps * (producer.bidding == "stochastic") for count in days)
    is_given = scenario.forecast.kind == "noise" or (
        scenario.forecast.kind == "series" and producer.forecast is not None
    )
    if not is_given:  # persistence looks back from each gate
        power = max(power, power * (producer.selection == "errors") + clock.day_steps - gate)
    return power, max(prices, clock.day_steps)


def flywheel_steps_s(time: Time, issues: IssueCollector) -> tuple[int, int]:
    """The steps of the MPC and of the secondary controller. Each must divide the one above it."""
    step_s, secondary_s = seconds(time.step), seconds(time.secondary_step)
    if step_s % secondary_s:
        issues.add("time.secondary_step", "must divide time.step; shorten it")
        return step_s, step_s
    if time.mpc_step is None:
        fitting = (length for length in range(secondary_s, _MPC_STEP_S + 1, secondary_s) if step_s % length == 0)
        return max(fitting, default=secondary_s), secondary_s
    if step_s % (mpc_s := seconds(time.mpc_step)) or mpc_s % secondary_s:
        issues.add("time.mpc_step", "must divide time.step and be a multiple of time.secondary_step; or leave it out")
    return mpc_s, secondary_s


def _start(time: Time, issues: IssueCollector) -> pd.Timestamp:
    if not 1900 <= time.start.year <= 2200 or time.start.microsecond:
        issues.add("time.start", "must be a whole second between the years 1900 and 2200")
        return pd.Timestamp("2016", tz="UTC")
    start = pd.Timestamp(time.start).as_unit("ns")
    local = start if start.tz else start.tz_localize(time.zone, ambiguous="NaT", nonexistent="NaT")
    if pd.isna(local):
        issues.add("time.start", f"{time.zone} skips or repeats {start}; add its offset, such as +01:00")
        return start.tz_localize("UTC")
    return local.tz_convert("UTC")
