"""The built-in forecasters."""

import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from dercosim.agents.plugin_api import Past
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats

_DAY, _HOUR = np.timedelta64(1, "D"), np.timedelta64(1, "h")


class Persistence:
    """The same time on the last day seen. Until a day has been seen, it holds the latest reading."""

    def __init__(self, update: bool = False) -> None:
        self.update = update

    def predict(self, past: Past, times: pd.DatetimeIndex) -> Floats:
        forecast = self._known(past, times)
        forecast = np.where(np.isnan(forecast), past.latest, forecast)
        if self.update and np.isclose((times.values[0] - past.times.values[-1]) / _HOUR, past.hours):
            # Tziovani 2023, section 4.5.4: P(t + 1) ← (A(t) + P(t + 1))/2.
            forecast[:, 0] = np.where(past.measured[:, -1], (forecast[:, 0] + past.values[:, -1]) / 2, forecast[:, 0])
        return forecast

    def knows(self, past: Past, times: pd.DatetimeIndex) -> bool:
        return not np.isnan(self._known(past, times)).any()

    def _known(self, past: Past, times: pd.DatetimeIndex) -> Floats:
        """NaN where it has nothing to go by."""
        seen = past.times.values
        wanted = times.values + _DAY * np.minimum((seen[-1] - times.values) // _DAY, 0)
        columns = np.searchsorted(seen, wanted)
        return np.where(past.measured[:, columns] & (seen[columns] == wanted), past.values[:, columns], np.nan)


class SeriesForecast(Persistence):
    """Forecasts that are fixed in advance, and persistence where they are NaN."""

    def __init__(self, series: pd.DataFrame, update: bool = False) -> None:
        """`series` has a row for each site, and a column for each time."""
        super().__init__(update)
        self._series = series

    def _known(self, past: Past, times: pd.DatetimeIndex) -> Floats:
        series = self._series
        first = int(np.searchsorted(series.columns.values, times.values[0]))
        rows = slice(None) if past.sites.is_(series.index) else series.index.get_indexer(past.sites)
        given: Floats = series.to_numpy()[rows, first : first + len(times)]
        return np.where(missing, super()._known(past, times), given) if (missing := np.isnan(given)).any() else given


def noise(clock: Clock, seed: int, names: Sequence[str], correlation_h: float) -> Floats:
    """Autoregressive noise of unit variance over the clock's series, with one stream for each name.

    It is drawn outward from the start, so a name's noise depends neither on other names nor on the series' length.
    """
    kept = np.exp(-clock.hours / correlation_h)
    rows = np.empty((len(names), clock.history + clock.data_end))
    for row, name in zip(rows, names, strict=True):
        ahead, behind = np.random.default_rng([seed, zlib.crc32(name.encode())]).spawn(2)
        row[clock.history] = first = ahead.normal()
        for rng, part in (ahead, row[clock.history + 1 :]), (behind, row[: clock.history][::-1]):
            if part.size:
                part[:], _ = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=part.size), zi=[kept * first])
    return rows
