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
        """Return the track of these intervals, without those whose value is NaN."""
        known = np.isfinite(values)
        if known.all():
            return cls(starts=starts, ends=ends, values=values)
        return cls(starts=starts[known], ends=ends[known], values=values[known])

    def __add__(self, other: "Track") -> "Track":
        """Return the sum of two tracks, which has a gap wherever either has one."""
        edges = np.unique(np.concatenate([self.starts, self.ends, other.starts, other.ends]))
        starts = edges[:-1]
        ends = edges[1:]
        return Track.of(starts, ends, self.means(starts, ends) + other.means(starts, ends))

    def gaps(self) -> Ints:
        """Return the start and end of each gap, with shape (gaps, 2)."""
        before = np.flatnonzero(self.ends[:-1] < self.starts[1:])
        return np.column_stack([self.ends[before], self.starts[before + 1]])

    def filled(self, gaps: Ints) -> "Track":
        """Return the track with these gaps bridged by straight lines, in steps like the one before each gap."""
        if not gaps.size:
            return self
        gap_starts, gap_ends = gaps.T
        gap_lengths_s = gap_ends - gap_starts
        after = np.searchsorted(self.starts, gap_ends)
        step_s = (self.ends - self.starts)[after - 1]
        counts = np.clip(gap_lengths_s // step_s, 1, 1000)
        # For each new interval, these give its gap and its position within that gap.
        gap = np.repeat(np.arange(len(gaps)), counts)
        position = np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]
        starts = gap_starts[gap] + gap_lengths_s[gap] * position // counts[gap]
        ends = gap_starts[gap] + gap_lengths_s[gap] * (position + 1) // counts[gap]
        values = np.interp((starts + ends) / 2, (self.starts + self.ends) / 2, self.values)
        at = after[gap]
        return Track(
            starts=np.insert(self.starts, at, starts),
            ends=np.insert(self.ends, at, ends),
            values=np.insert(self.values, at, values),
        )

    def means(self, firsts: Ints, lasts: Ints) -> Floats:
        """Return the mean from each first to each last time, or NaN where the intervals do not cover it all."""
        return _means(self.starts, self.ends, self.values, firsts, lasts)


@compiled
def _means(starts: Ints, ends: Ints, values: Floats, firsts: Ints, lasts: Ints) -> Floats:
    """Compute `Track.means`. Steps mostly follow each other, so each begins its search where the last one stopped."""
    means = np.full(len(firsts), np.nan)
    row = 0
    for step in range(len(firsts)):
        time = firsts[step]
        last = lasts[step]
        total = 0.0
        if row < len(starts) and starts[row] == time and ends[row] == last:
            means[step] = values[row]
            row += 1
            continue
        if not (row < len(starts) and starts[row] <= time < ends[row]):
            row = int(np.searchsorted(ends, time, side="right"))
        while time < last and row < len(starts) and starts[row] <= time:
            until = min(ends[row], last)
            # A step that lies within one interval takes its value exactly, which keeps equal prices equal.
            total += values[row] * ((until - time) / (last - firsts[step]))
            time = until
            if until == ends[row]:
                row += 1
        if time == last:
            means[step] = total
    return means
