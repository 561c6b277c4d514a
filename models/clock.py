"""The run's control steps. Step 0 begins at the start, and steps before it are negative."""

import datetime as dt
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from dercosim.models.numerics.arrays import Ints

DAY_S = 86_400


@dataclass(frozen=True)
class Clock:
    """The time axis of a run. Series span the steps from −`history` up to `data_end` along their last axis."""

    start: pd.Timestamp  # in UTC
    zone: str
    step_s: int
    steps: int  # of the run
    horizon: int  # steps in a plan
    replan: int  # steps from one coordination to the next
    history: int  # steps of data before the start
    data_end: int  # the first step that has no data
    first: int = 0  # the step from which a resumed run goes on

    @property
    def hours(self) -> float:
        """The length of one step, in hours."""
        return self.step_s / 3600

    @property
    def day_steps(self) -> int:
        """The number of steps in 24 hours."""
        return DAY_S // self.step_s

    def span(self, first: int, end: int) -> slice:
        """Return the slice of a series that holds the steps from `first` up to `end`."""
        return slice(first + self.history, end + self.history)

    def horizon_end(self, step: int) -> int:
        """Return the step at which a plan made at `step` ends: a horizon later, or where the data end."""
        return min(step + self.horizon, self.data_end)

    def time(self, step: int) -> pd.Timestamp:
        """Return the moment at which a step begins, in UTC."""
        return self.start + pd.Timedelta(seconds=step * self.step_s)

    def times(self, first: int, end: int) -> pd.DatetimeIndex:
        """Return the moments at which the steps from `first` up to `end` begin, in UTC."""
        return pd.date_range(self.time(first), periods=end - first, freq=f"{self.step_s}s")

    def local_times(self, first: int, end: int) -> pd.DatetimeIndex:
        """Return the same moments as `times`, in the run's time zone."""
        return _local_times(self, first, end)

    def local(self, step: int) -> str:
        """Return the local time at which a step begins, as text for messages."""
        return f"{self.time(step).tz_convert(self.zone):%Y-%m-%d %H:%M %Z}"

    def date(self, step: int) -> dt.date:
        """Return the local date on which a step begins."""
        return self.time(step).tz_convert(self.zone).date()

    def step_at(self, date: dt.date, time: dt.time = dt.time.min) -> int:
        """Return the first step that begins no earlier than a local time."""
        local = pd.Timestamp(dt.datetime.combine(date, time))
        moment = local.tz_localize(self.zone, ambiguous=True, nonexistent="shift_forward")
        return math.ceil((moment - self.start).total_seconds() / self.step_s)

    def last_known(self, first: int, end: int, known_end: int) -> Ints:
        """Return each step if it lies before `known_end`, and else the latest step whole days earlier that does."""
        steps = np.arange(first, end)
        days_back: Ints = np.maximum((steps - known_end) // self.day_steps + 1, 0)
        return steps - self.day_steps * days_back


@lru_cache(maxsize=16)  # every agent asks for the same few in a step
def _local_times(clock: Clock, first: int, end: int) -> pd.DatetimeIndex:
    return clock.times(first, end).tz_convert(clock.zone)
