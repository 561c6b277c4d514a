"""Forecasts of loads and renewable power. A forecaster learns actual values only from past meter readings."""

import copy
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from dercosim.models.arrays import Floats
from dercosim.models.clock import Clock
from dercosim.models.plant import Conditions, Reading
from dercosim.models.state import Saved


class Forecaster:
    """Uses the given forecast where there is one, and elsewhere persistence: the same time on the last day seen."""

    def __init__(self, clock: Clock, given: Floats, past: Floats, opening: Floats, *, update: bool) -> None:
        """`given` spans the clock's series, and `past` as many steps as it is to remember. Both may hold NaN.

        `opening` is the reading as the run starts. Until a day has been seen, persistence holds the last reading.
        """
        self._clock, self._given, self._update = clock, given, update
        # A ring, in which a step's column is its remainder.
        self._seen = np.hstack([np.full_like(opening, np.nan), past])
        self._latest, self._now = opening, np.zeros(1, dtype=np.int64)

    def of(self, row: int) -> "Forecaster":
        """One site's forecaster, which sees what this one observes."""
        own = copy.copy(self)
        own._given, own._seen, own._latest = (part[row : row + 1] for part in (self._given, self._seen, self._latest))
        return own

    def observe(self, step: int, actual: Floats) -> None:
        self._latest[:], self._now[0] = actual, step + 1
        self._seen[:, step % self._seen.shape[1]] = actual[:, 0]

    def save(self) -> Saved:
        return {"seen": self._seen, "latest": self._latest, "now": self._now}

    def restore(self, saved: Saved) -> None:
        self._seen[:], self._latest[:], self._now[:] = saved["seen"], saved["latest"], saved["now"]

    def predict(self, now: int, first: int, end: int) -> Floats:
        """The steps from `first` up to `end`, as foreseen when step `now` begins."""
        forecast = self._given[:, self._clock.span(first, end)].copy()
        if np.isnan(forecast).any():
            forecast = np.where(np.isnan(forecast), self.recall(self._clock.last_known(first, end, now)), forecast)
            forecast = np.where(np.isnan(forecast), self._latest, forecast)
        if self._update and first == now:
            # Tziovani 2023, section 4.5.4: P(t + 1) ← (A(t) + P(t + 1))/2.
            measured = self.recall(np.array([now - 1]))
            forecast[:, :1] = np.where(np.isnan(measured), forecast[:, :1], (forecast[:, :1] + measured) / 2)
        return forecast

    def knows(self, now: int, first: int, end: int) -> bool:
        """Whether it has a forecast or a past day for each of these steps."""
        given, seen = self._given[:, self._clock.span(first, end)], self.recall(self._clock.last_known(first, end, now))
        return not (np.isnan(given) & np.isnan(seen)).any()

    def error(self, now: int, first: int, end: int) -> Floats:
        """By how much a past forecast fell short of what was then measured."""
        return self.recall(np.arange(first, end)) - self.predict(now, first, end)

    def recall(self, steps: np.ndarray) -> Floats:
        """What was measured, or NaN."""
        ago, depth = self._now - steps, self._seen.shape[1]
        return np.where((ago > 0) & (ago <= depth), self._seen[:, steps % depth], np.nan)


@dataclass(frozen=True)
class Outlook:
    """The forecasters of a group of sites."""

    load_kw: Forecaster
    load_kvar: Forecaster
    available_kw: Forecaster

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


def noise(clock: Clock, seed: int, names: Sequence[str], correlation_h: float) -> Floats:
    """Autoregressive noise of unit variance over the clock's series, with one stream for each name.

    It is drawn outward from the start, so a name's noise depends neither on other names nor on the series' length.
    """
    kept = np.exp(-clock.hours / correlation_h)
    rows = np.empty((len(names), clock.history + clock.reach))
    for row, name in zip(rows, names, strict=True):
        ahead, behind = np.random.default_rng([seed, zlib.crc32(name.encode())]).spawn(2)
        row[clock.history] = first = ahead.normal()
        for rng, part in (ahead, row[clock.history + 1 :]), (behind, row[: clock.history][::-1]):
            if part.size:
                part[:], _ = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=part.size), zi=[kept * first])
    return rows
