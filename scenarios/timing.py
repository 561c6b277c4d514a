"""The run's clock, from the scenario's times."""

from dataclasses import replace

import pandas as pd

from dercosim.agents.market import ONE_DAY
from dercosim.agents.producer import auctions
from dercosim.models.clock import DAY_S, Clock
from dercosim.scenarios.errors import Faults
from dercosim.scenarios.fields import seconds
from dercosim.scenarios.schema import Producer, Scenario, Time

MOST_STEPS = 1_000_000
_MPC_STEP_S = 180


def make_clock(scenario: Scenario, faults: Faults, *, once: bool) -> Clock:
    """The clock with as much reach as the run could use. With `once`, one coordination plans the whole horizon."""
    time = scenario.time
    step_s = seconds(time.step)
    if DAY_S % step_s:
        faults.add("time.step", 'must divide a day; use a step such as "5min", "15min" or "1h"')
    for key in "duration", "horizon":
        if not faults.under("time") and seconds(getattr(time, key)) % step_s:
            faults.add(f"time.{key}", f"must be a whole number of steps of {step_s / 60:g} min")
        elif seconds(getattr(time, key)) > MOST_STEPS * step_s:
            faults.add(f"time.{key}", f"is more than {MOST_STEPS:,} steps; shorten it, or lengthen time.step")
    start = _start(time, faults)
    if faults.under("time"):  # a stand-in lets the files be checked
        return Clock(start, time.zone, 3600, steps=1, horizon=1, replan=1, history=0, reach=1)

    steps, horizon = seconds(time.duration) // step_s, seconds(time.horizon) // step_s
    if once:
        clock = Clock(start, time.zone, step_s, min(steps, horizon), horizon, horizon, history=0, reach=horizon)
    else:
        clock = Clock(start, time.zone, step_s, steps, horizon, 1, history=0, reach=steps - 1 + horizon)
    if scenario.producers:  # a bid covers its whole day
        clock = replace(clock, reach=clock.step_at(clock.date(clock.reach - 1) + ONE_DAY))
    if scenario.forecast.kind == "perfect":
        return clock
    needs = (max(history_needed(scenario, clock, producer)) for producer in scenario.producers)
    if (history := max(needs, default=0) + 2 * clock.day_steps) > MOST_STEPS:
        faults.add("time.step", f"makes the history that bids need more than {MOST_STEPS:,} steps; lengthen it")
        faults.raise_any()
    return replace(clock, history=history)


def history_needed(scenario: Scenario, clock: Clock, producer: Producer) -> tuple[int, int]:
    """How many steps before the start a producer's first bid needs of its own power, and of prices."""
    if scenario.forecast.kind == "perfect" or not (first := auctions(clock, scenario.market.gate_closure)):
        return 0, 0
    past_days = producer.past_days if producer.bidding == "stochastic" else 0
    oldest = max(first[0].days_back(clock, past_days), default=0)
    is_given = scenario.forecast.kind == "noise" or (
        scenario.forecast.kind == "series" and producer.forecast is not None
    )
    return oldest + (0 if is_given else clock.day_steps - first[0].step), max(oldest, clock.day_steps)


def flywheel_steps_s(time: Time, faults: Faults) -> tuple[int, int]:
    """The steps of the MPC and of the secondary controller. Each must divide the one above it."""
    step_s, secondary_s = seconds(time.step), seconds(time.secondary_step)
    if step_s % secondary_s:
        faults.add("time.secondary_step", "must divide time.step; shorten it")
        return step_s, step_s
    if time.mpc_step is None:
        fitting = (length for length in range(secondary_s, _MPC_STEP_S + 1, secondary_s) if step_s % length == 0)
        return max(fitting, default=secondary_s), secondary_s
    if step_s % (mpc_s := seconds(time.mpc_step)) or mpc_s % secondary_s:
        faults.add("time.mpc_step", "must divide time.step and be a multiple of time.secondary_step; or leave it out")
    return mpc_s, secondary_s


def _start(time: Time, faults: Faults) -> pd.Timestamp:
    if not 1900 <= time.start.year <= 2200 or time.start.microsecond:
        faults.add("time.start", "must be a whole second between the years 1900 and 2200")
        return pd.Timestamp("2016", tz="UTC")
    start = pd.Timestamp(time.start).as_unit("ns")
    local = start if start.tz else start.tz_localize(time.zone, ambiguous="NaT", nonexistent="NaT")
    if pd.isna(local):
        faults.add("time.start", f"{time.zone} skips or repeats {start}; add its offset, such as +01:00")
        return start.tz_localize("UTC")
    return local.tz_convert("UTC")
