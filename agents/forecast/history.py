"""What owners remember of their meters. That is all that any forecaster is shown of the actual values."""

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dercosim.agents.plugin_api import Past
from dercosim.agents.plugins.guard import PluginInstance, blame_plugin, checked
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.plant import Conditions, Reading


class MeterHistory:
    """It keeps one quantity's past at some sites, and asks its forecaster about their future."""

    def __init__(
        self,
        clock: Clock,
        forecaster: PluginInstance,
        shown: int,
        quantity: str,
        sites: "pd.Index[str]",
        past: Floats,
        opening: Floats,
    ) -> None:
        """The forecaster is shown at most `shown` steps.

        `past` spans as many as are to be remembered, and may hold NaN. `opening` is the reading as the run starts.
        """
        self._clock, self._forecaster, self._shown, self._quantity, self._sites = (
            clock,
            forecaster,
            shown,
            quantity,
            sites,
        )
        # A ring, in which a step's column is its remainder.
        self._seen = np.hstack([np.full_like(opening, np.nan), past])
        self._latest, self._now = opening, np.zeros(1, dtype=np.int64)

    def of(self, row: int) -> "MeterHistory":
        """One site's observer, which sees what this one does."""
        own, rows = copy.copy(self), slice(row, row + 1)
        own._sites, own._seen, own._latest = self._sites[rows], self._seen[rows], self._latest[rows]
        return own

    def observe(self, step: int, actual: Floats) -> None:
        self._latest[:], self._now[0] = actual, step + 1
        self._seen[:, step % self._seen.shape[1]] = actual[:, 0]

    def save(self) -> Saved:
        return {"seen": self._seen, "latest": self._latest, "now": self._now, "guest": self._forecaster.save()}

    def restore(self, saved: Saved) -> None:
        self._seen[:], self._latest[:], self._now[:] = saved["seen"], saved["latest"], saved["now"]
        self._forecaster.restore(saved.get("guest"))

    def predict(self, now: int, first: int, end: int) -> Floats:
        """The steps from `first` up to `end`, as foreseen when step `now` begins."""
        past, times = self._past(now), self._clock.local_times(first, end)
        with blame_plugin(self._forecaster.label, "predict", now):
            return checked(self._forecaster.own.predict(past, times), (len(self._sites), end - first))

    def knows(self, now: int, first: int, end: int) -> bool:
        """Whether the forecaster has something to go by for each of these steps."""
        own, past, times = self._forecaster.own, self._past(now), self._clock.local_times(first, end)
        with blame_plugin(self._forecaster.label, "knows", now):
            return not hasattr(own, "knows") or bool(own.knows(past, times))

    def error(self, now: int, first: int, end: int) -> Floats:
        """By how much a past forecast fell short of what was then measured."""
        return self.recall(np.arange(first, end)) - self.predict(now, first, end)

    def recall(self, steps: np.ndarray) -> Floats:
        """What was measured, or NaN."""
        ago, depth = self._now - steps, self._seen.shape[1]
        return np.where((ago > 0) & (ago <= depth), self._seen[:, steps % depth], np.nan)

    def _past(self, now: int) -> Past:
        """It begins where any site has a value."""
        seen = self.recall(np.arange(now - self._shown, now))
        measured = ~np.isnan(seen)
        since = slice(int(np.argmax(measured.any(axis=0))) if measured.any() else -1, None)
        values = np.where(measured[:, since], seen[:, since], self._latest)
        return Past(
            quantity=self._quantity,
            sites=self._sites,
            times=self._clock.local_times(now - values.shape[1], now),
            hours=self._clock.hours,
            values=values,
            measured=measured[:, since],
            latest=self._latest.copy(),
        )


@dataclass(frozen=True)
class SiteForecasts:
    """The observers of a group of sites."""

    load_kw: MeterHistory
    load_kvar: MeterHistory
    available_kw: MeterHistory

    def observe(self, step: int, reading: Reading) -> None:
        self.load_kw.observe(step, reading.demand_kw)
        self.load_kvar.observe(step, reading.load_kvar)
        self.available_kw.observe(step, reading.pv_kw + reading.curtailed_kw)

    def save(self) -> Saved:
        return {name: part.save() for name, part in vars(self).items()}

    def restore(self, saved: Saved) -> None:
        for name, part in vars(self).items():
            part.restore(saved[name])

    def predict(self, now: int, first: int, end: int) -> Conditions:
        return Conditions(
            *(part.predict(now, first, end) for part in (self.load_kw, self.load_kvar, self.available_kw))
        )
