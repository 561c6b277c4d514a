"""Values that hold over intervals of time, and their means over a run's steps. Times are seconds since 1970."""

from dataclasses import dataclass

import numpy as np

from dercosim.models.arrays import Floats, Ints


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
        near = slice(np.searchsorted(self.ends, firsts.min(), "right"), np.searchsorted(self.starts, lasts.max()))
        starts, ends, values = self.starts[near], self.ends[near], self.values[near]
        if not starts.size:
            return np.full(len(firsts), np.nan)
        if np.array_equal(starts, firsts) and np.array_equal(ends, lasts):
            return values.copy()
        first_row = np.maximum(np.searchsorted(starts, firsts, "right") - 1, 0)
        last_row = np.minimum(np.searchsorted(ends, lasts), len(ends) - 1)
        gaps_before = np.append(0, np.cumsum(starts[1:] > ends[:-1]))
        covered = (
            (starts[first_row] <= firsts)
            & (lasts <= ends[last_row])
            & (gaps_before[first_row] == gaps_before[last_row])
        )
        totals = np.append(0, np.cumsum(values * (ends - starts)))
        inner = totals[last_row] - totals[first_row]
        rims = values[last_row] * (lasts - starts[last_row]) - values[first_row] * (firsts - starts[first_row])
        # A step that lies within one interval takes its value exactly, which keeps equal prices equal.
        means = np.where(first_row == last_row, values[first_row], (inner + rims) / (lasts - firsts))
        return np.where(covered, means, np.nan)
