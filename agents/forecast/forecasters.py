"""The built-in forecasters, and the noise from which forecast errors are made."""

import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from dercosim.agents.plugin_api import Past
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats

_DAY = np.timedelta64(1, "D")
_HOUR = np.timedelta64(1, "h")


class Persistence:
    """A forecaster that repeats the same time of the last day seen, or the latest reading until it has seen a day.

    With `update`, the next step's forecast P is averaged with the last measurement A (Tziovani 2023, section 4.5.4):

        P(t + 1) ← (A(t) + P(t + 1))/2
    """

    def __init__(self, update: bool = False) -> None:
        self.update = update

    def predict(self, past: Past, times: pd.DatetimeIndex) -> Floats:
        """Return the forecast for these times, with the shape (sites, times)."""
        forecast = self._forecast_or_nan(past, times)
        forecast = np.where(np.isnan(forecast), past.latest, forecast)
        if self.update and _follows_directly(past, times):
            averaged = (forecast[:, 0] + past.values[:, -1]) / 2
            forecast[:, 0] = np.where(past.measured[:, -1], averaged, forecast[:, 0])
        return forecast

    def knows(self, past: Past, times: pd.DatetimeIndex) -> bool:
        """Return whether there is something to go by for every site at each of these times."""
        return not np.isnan(self._forecast_or_nan(past, times)).any()

    def _forecast_or_nan(self, past: Past, times: pd.DatetimeIndex) -> Floats:
        """Return the readings at the same times of the last day seen, and NaN where there is none."""
        past_times = past.times.values
        offset_days = np.minimum((past_times[-1] - times.values) // _DAY, 0)
        source_times = times.values + _DAY * offset_days
        columns = np.searchsorted(past_times, source_times)
        is_known = past.measured[:, columns] & (past_times[columns] == source_times)
        return np.where(is_known, past.values[:, columns], np.nan)


class SeriesForecast(Persistence):
    """A forecaster that gives series that are fixed in advance, and falls back on persistence where they are NaN."""

    def __init__(self, series: pd.DataFrame, update: bool = False) -> None:
        """`series` has a row for each site, and a column for each time."""
        super().__init__(update)
        self._series = series

    def _forecast_or_nan(self, past: Past, times: pd.DatetimeIndex) -> Floats:
        series = self._series
        first = int(np.searchsorted(series.columns.values, times.values[0]))
        rows = slice(None) if past.sites.is_(series.index) else series.index.get_indexer(past.sites)
        forecast: Floats = series.to_numpy()[rows, first : first + len(times)]
        is_missing = np.isnan(forecast)
        if not is_missing.any():
            return forecast
        return np.where(is_missing, super()._forecast_or_nan(past, times), forecast)


def _follows_directly(past: Past, times: pd.DatetimeIndex) -> bool:
    """Return whether the times begin with the step after the last one of the past."""
    gap_h = (times.values[0] - past.times.values[-1]) / _HOUR
    return bool(np.isclose(gap_h, past.hours))


def noise(clock: Clock, seed: int, names: Sequence[str], correlation_h: float) -> Floats:
    """Return autoregressive noise of unit variance over the clock's series, with one row for each name.

        x(t ± 1) = φ·x(t) + √(1 − φ²)·ε,   φ = exp(−step/correlation time),   ε standard normal

    Each name has its own random stream, which is drawn outward from the run's start. A name's noise therefore depends
    neither on other names nor on the series' length.
    """
    correlation = np.exp(-clock.hours / correlation_h)
    innovation_scale = np.sqrt(1 - correlation**2)
    rows = np.empty((len(names), clock.history + clock.data_end))
    for row, name in zip(rows, names, strict=True):
        name_rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        forward_rng, backward_rng = name_rng.spawn(2)
        at_start = forward_rng.normal()
        row[clock.history] = at_start
        after_start = row[clock.history + 1 :]
        before_start = row[: clock.history][::-1]
        for rng, view in (forward_rng, after_start), (backward_rng, before_start):
            if view.size:
                innovations = rng.normal(size=view.size)
                view[:], _ = lfilter([innovation_scale], [1, -correlation], innovations, zi=[correlation * at_start])
    return rows
