"""Values that hold over intervals of time, and their means over a run's steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dercosim.models.arrays import Floats, Ints
from dercosim.scenarios.errors import Refusal


def epoch_s(times: pd.DatetimeIndex) -> Ints:
    return np.asarray(times.tz_convert(None).as_unit("s"), dtype=np.int64)


@dataclass(frozen=True)
class Timeline:
    """The intervals of a table's rows, in seconds since 1970 and in order of time."""

    rows: Ints
    starts: Ints
    ends: Ints

    @classmethod
    def of(cls, times: pd.DatetimeIndex, zone: str, label: str, lengths_s: Ints | None = None) -> "Timeline":
        """Stamps mark the starts. Without `lengths_s`, a row lasts the commonest step, and longer ones are gaps."""
        if times.hasnans:
            raise Refusal(f"{label} has a row without a time; remove it")
        starts = epoch_s(times if times.tz else _localised(times, zone, label))
        rows = np.argsort(starts, kind="stable")
        starts, steps = starts[rows], np.diff(starts[rows])
        if (steps == 0).any():
            twice = pd.Timestamp(starts[steps.argmin()], unit="s", tz="UTC").tz_convert(zone)
            raise Refusal(f"{label} has more than one row for {twice:%Y-%m-%d %H:%M %Z}; keep one")
        if lengths_s is not None:
            return cls(rows, starts, starts + lengths_s[rows])
        if not steps.size:
            raise Refusal(f"{label} has fewer than two rows, so its step is unknown; add rows or give a number")
        lengths, counts = np.unique(steps, return_counts=True)
        usual = lengths[counts.argmax()]
        return cls(rows, starts, starts + np.minimum(np.append(steps, usual), usual))

    def means(self, values: Floats, edges: Ints, *, per_interval: bool = False) -> Floats:
        """The mean between each pair of edges, or NaN where the rows do not cover it all.

        Values given `per_interval` are energies, and their means are powers.
        """
        near = slice(np.searchsorted(self.ends, edges[0], "right"), np.searchsorted(self.starts, edges[-1]))
        starts, lengths, values = self.starts[near], (self.ends - self.starts)[near], values[self.rows[near]]
        if not starts.size:
            return np.full(len(edges) - 1, np.nan)
        if per_interval:
            values = values * 3600 / lengths
        known = np.isfinite(values)
        row = np.maximum(np.searchsorted(starts, edges, "right") - 1, 0)
        into = np.clip(edges - starts[row], 0, lengths[row])

        def integrals(rates: Floats) -> Floats:
            totals: Floats = np.append(0, np.cumsum(rates * lengths))[row] + rates[row] * into
            return np.diff(totals)

        # A step that lies within one row takes its value exactly, which keeps equal prices equal.
        within = edges[1:] <= (starts + lengths)[row[:-1]]
        means = np.where(within, values[row[:-1]], integrals(np.where(known, values, 0)) / np.diff(edges))
        return np.where(integrals(known * 1.0) == np.diff(edges), means, np.nan)


def _localised(times: pd.DatetimeIndex, zone: str, label: str) -> pd.DatetimeIndex:
    """Of two rows with the same time in the hour that repeats, the one that the order of the rows puts first is so."""
    newest_first = len(times) > 1 and times[0] > times[-1]
    local = times.tz_localize(zone, ambiguous=~times.duplicated("last" if newest_first else "first"), nonexistent="NaT")
    if local.hasnans:
        raise Refusal(
            f"{label} has the time {times[local.isna()][0]}, which {zone} skips; set `zone` to the file's own"
        )
    return local
