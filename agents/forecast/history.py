"""What agents remember of their meters. That is all that any forecaster is shown of the actual values."""

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dercosim.agents.plugin_api import Past
from dercosim.agents.plugins.guard import PluginInstance, blame_plugin, finite_array
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.plant import Conditions, Reading


class MeterHistory:
    """The past readings of one quantity at some sites, with the forecaster that predicts from them."""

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

        `past` spans as many steps as are to be remembered, and may hold NaN. `opening` is the reading as the run
        starts.
        """
        self._clock = clock
        self._forecaster = forecaster
        self._shown_steps = shown
        self._quantity = quantity
        self._sites = sites
        # The next three are changed only in place, as the histories of single sites are views of them.
        # The readings are a ring buffer, in which a step's column is the step modulo the buffer's width.
        self._readings = np.hstack([np.full_like(opening, np.nan), past])
        self._latest = opening
        self._next_step = np.zeros(1, dtype=np.int64)

    def of(self, row: int) -> "MeterHistory":
        """Return the history of one site, as a view that sees every reading that this history observes."""
        rows = slice(row, row + 1)
        view = copy.copy(self)
        view._sites = self._sites[rows]
        view._readings = self._readings[rows]
        view._latest = self._latest[rows]
        return view

    def observe(self, step: int, actual: Floats) -> None:
        """Remember the readings of this step, which have the shape (sites, 1)."""
        self._latest[:] = actual
        self._next_step[0] = step + 1
        self._readings[:, step % self._readings.shape[1]] = actual[:, 0]

    def save(self) -> Saved:
        return {
            "seen": self._readings,
            "latest": self._latest,
            "now": self._next_step,
            "guest": self._forecaster.save(),
        }

    def restore(self, saved: Saved) -> None:
        self._readings[:] = saved["seen"]
        self._latest[:] = saved["latest"]
        self._next_step[:] = saved["now"]
        self._forecaster.restore(saved.get("guest"))

    def predict(self, now: int, first: int, end: int) -> Floats:
        """Return the forecast of the steps from `first` up to `end`, as it is made when step `now` begins."""
        past = self._past(now)
        times = self._clock.local_times(first, end)
        with blame_plugin(self._forecaster.label, "predict", now):
            forecast = self._forecaster.own.predict(past, times)
            return finite_array(forecast, (len(self._sites), end - first))

    def knows(self, now: int, first: int, end: int) -> bool:
        """Return whether the forecaster has something to go by for each of these steps."""
        forecaster = self._forecaster.own
        past = self._past(now)
        times = self._clock.local_times(first, end)
        with blame_plugin(self._forecaster.label, "knows", now):
            return not hasattr(forecaster, "knows") or bool(forecaster.knows(past, times))

    def error(self, now: int, first: int, end: int) -> Floats:
        """Return by how much the forecast of the past step `now` fell short of what was then measured."""
        return self.recall(np.arange(first, end)) - self.predict(now, first, end)

    def recall(self, steps: np.ndarray) -> Floats:
        """Return what was measured in these steps, or NaN where no reading is remembered."""
        steps_ago = self._next_step - steps
        depth = self._readings.shape[1]
        is_remembered = (steps_ago > 0) & (steps_ago <= depth)
        return np.where(is_remembered, self._readings[:, steps % depth], np.nan)

    def _past(self, now: int) -> Past:
        """Return what the forecaster is shown at step `now`. It begins at the first step where any site has a value."""
        readings = self.recall(np.arange(now - self._shown_steps, now))
        measured = ~np.isnan(readings)
        # Without any reading, the last step alone is shown.
        first = int(np.argmax(measured.any(axis=0))) if measured.any() else -1
        values = np.where(measured[:, first:], readings[:, first:], self._latest)
        return Past(
            quantity=self._quantity,
            sites=self._sites,
            times=self._clock.local_times(now - values.shape[1], now),
            hours=self._clock.hours,
            values=values,
            measured=measured[:, first:],
            latest=self._latest.copy(),
        )


@dataclass(frozen=True)
class SiteForecasts:
    """The meter histories of a group of sites, with one for each quantity that is forecast."""

    load_kw: MeterHistory
    load_kvar: MeterHistory
    available_kw: MeterHistory

    def observe(self, step: int, reading: Reading) -> None:
        self.load_kw.observe(step, reading.demand_kw)
        self.load_kvar.observe(step, reading.load_kvar)
        self.available_kw.observe(step, reading.pv_kw + reading.curtailed_kw)

    def save(self) -> Saved:
        return {quantity: history.save() for quantity, history in vars(self).items()}

    def restore(self, saved: Saved) -> None:
        for quantity, history in vars(self).items():
            history.restore(saved[quantity])

    def predict(self, now: int, first: int, end: int) -> Conditions:
        """Return the forecasts of the steps from `first` up to `end`, as they are made when step `now` begins."""
        return Conditions(
            load_kw=self.load_kw.predict(now, first, end),
            load_kvar=self.load_kvar.predict(now, first, end),
            available_kw=self.available_kw.predict(now, first, end),
        )
