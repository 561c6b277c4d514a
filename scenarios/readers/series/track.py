"""Values that hold over intervals of time, and their means over a run's steps. Times are seconds since 1970."""

from dataclasses import dataclass

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints, compiled


@dataclass(frozen=True)
class Track:
    """Intervals in order of time, each with a known value. What lies between them is a gap."""

    starts: Ints
    ends: Ints
    values: Floats

    @classmethod
    def of(cls, starts: Ints, ends: Ints, values: Floats) -> "Track":
        """Intervals whose value is NaN are left out."""
        known = np.isfinite(values)
        return cls(starts, ends, values) if known.all() else cls(starts[known], ends[known], values[known])

    def __add__(self, other: "Track") -> "Track":
        edges = np.unique(np.concatenate([self.starts, self.ends, other.starts, other.ends]))
        starts, ends = edges[:-1], edges[1:]
        return Track.of(starts, ends, self.means(starts, ends) + other.means(starts, ends))

    def gaps(self) -> Ints:
        """Shape (gaps, 2): their starts and ends."""
        before = np.flatnonzero(self.ends[:-1] < self.starts[1:])
        return np.column_stack([self.ends[before], self.starts[before + 1]])

    def filled(self, gaps: Ints) -> "Track":
        """With these gaps bridged by straight lines, in steps like the one before each."""
        if not gaps.size:
            return self
        after = np.searchsorted(self.starts, gaps[:, 1])
        step_s = (self.ends - self.starts)[after - 1]
        counts = np.clip((gaps[:, 1] - gaps[:, 0]) // step_s, 1, 1000)
        gap = np.repeat(np.arange(len(gaps)), counts)
        nth, length_s = np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap], (gaps[:, 1] - gaps[:, 0])[gap]
        starts, ends = (gaps[gap, 0] + length_s * (nth + side) // counts[gap] for side in (0, 1))
        values = np.interp((starts + ends) / 2, (self.starts + self.ends) / 2, self.values)
        at = after[gap]
        return Track(
            np.insert(self.starts, at, starts), np.insert(self.ends, at, ends), np.insert(self.values, at, values)
        )

    def means(self, firsts: Ints, lasts: Ints) -> Floats:
        """The mean from each first to each last time, or NaN where the intervals do not cover it all."""
        return _means(self.starts, self.ends, self.values, firsts, lasts)


@compiled
def _means(starts: Ints, ends: Ints, values: Floats, firsts: Ints, lasts: Ints) -> Floats:
    means, row = np.full(len(firsts), np.nan), 0
    for step in range(len(firsts)):
        time, last, total = firsts[step], lasts[step], 0.0
        if not (row < len(starts) and starts[row] <= time < ends[row]):
            row = int(np.searchsorted(ends, time, side="right"))
        while time < last and row < len(starts) and starts[row] <= time:
            until = min(ends[row], last)
            # A step that lies within one interval takes its value exactly, which keeps equal prices equal.
            total += values[row] * ((until - time) / (last - firsts[step]))
            time = until
            row += until == ends[row]
        if time == last:
            means[step] = total
    return means
