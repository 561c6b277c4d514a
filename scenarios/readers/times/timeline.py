"""The interval of time for which each row of a table stands. Times are seconds since 1970."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dercosim.models.clock import DAY_S
from dercosim.models.numerics.arrays import Bools, Ints
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.times.stamps import Stamps
from dercosim.scenarios.readers.times.zones import NEVER, from_any_wall, from_wall, local, to_wall

_PERIODS_S = 300, 600, 900, 1800, 3600


@dataclass(frozen=True)
class Timeline:
    """One row for each interval, in order of time. Faults are worded to follow the name of the file."""

    rows: Ints
    starts: Ints
    ends: Ints
    twins: Ints  # shape (2, pairs): rows that were left out, and the rows for the same time that were kept
    skipped: Ints  # rows at times that the clock skips
    once: Ints  # rows in an hour that the clock repeats and the file does not
    changes: Ints  # positions at which the step changes

    @classmethod
    def of(cls, stamps: Stamps, zone: str, *, marks_end: bool = False) -> "Timeline":
        times, once = _instants(stamps, zone, nudge_s=0)
        if marks_end and stamps.offset_s is None:
            # An interval that ends as the clocks change has the old time in some files, and the new in others.
            candidates = (times, once), _instants(stamps, zone, nudge_s=1)
            times, once = min(candidates, key=lambda each: (each[0] == NEVER).sum() - len(np.unique(each[0])))
        order = np.argsort(times, kind="stable")
        skipped, order = order[times[order] == NEVER], order[times[order] != NEVER]
        is_new = np.diff(times[order], prepend=NEVER // 2) > 0
        rows = order[is_new]
        twins = np.array([order[~is_new], rows[np.cumsum(is_new)[~is_new] - 1]])
        times, jumps = times[rows], np.diff(stamps.wall_s[rows] - times[rows]) != 0
        if stamps.length_s is not None and (stamps.length_s[rows] > 0).any():
            lengths, steps = _stated(times, stamps.length_s[rows], jumps, zone, strict=not twins.size)
        elif len(rows) < 2:
            raise InvalidInput("has fewer than two times, so its step is unknown; add rows or give a number")
        elif marks_end:
            lengths, steps = (each[::-1] for each in _inferred(-times[::-1]))
            times = times - lengths
        else:
            lengths, steps = _inferred(times)
        return cls(rows, times, times + lengths, twins, skipped, once, np.flatnonzero(np.diff(steps)) + 1)

    def centred(self, zone: str) -> "Timeline":
        """For samples, each of which stands for the time around its stamp. The last of a day lasts until midnight."""
        halves_s = (self.ends - self.starts) // 2
        starts = self.starts - halves_s
        ends = self.ends - halves_s
        adjoining = self.ends[:-1] == self.starts[1:]
        ends[:-1] = np.where(adjoining, starts[1:], np.minimum(ends[:-1], starts[1:]))
        if to_wall(self.ends[-1:], zone)[0] % DAY_S == 0:
            ends[-1] = self.ends[-1]
        return replace(self, starts=starts, ends=ends)

    def restamped(self) -> "Timeline | None":
        """Some tools fill a gap by copying the row before it, stamp and all. If every twin is such a copy, move it."""
        copies, lengths = np.bincount(self.twins[1], minlength=self.rows.max() + 1)[self.rows], self.ends - self.starts
        gaps_s = np.append(self.starts[1:] - self.ends[:-1], 0)
        if not copies.any() or (copies * lengths != gaps_s)[copies > 0].any():
            return None
        at = np.repeat(np.arange(len(copies)), copies + 1)
        starts = self.starts[at] + lengths[at] * (np.arange(len(at)) - np.searchsorted(at, at))
        changes = np.searchsorted(at, self.changes)
        return replace(self, rows=self.rows[at], starts=starts, ends=starts + lengths[at], changes=changes)


def _instants(stamps: Stamps, zone: str, nudge_s: int) -> tuple[Ints, Ints]:
    """Each row's time, and the rows of a repeated hour that the file has once."""
    wall_s, offset_s, once = stamps.wall_s - nudge_s, stamps.offset_s, []
    if offset_s is not None and not np.isnan(offset_s).any():
        return stamps.wall_s - offset_s.astype(np.int64), np.empty(0, dtype=np.int64)
    times, late = from_wall(wall_s, zone), from_wall(wall_s, zone, late=True)
    twice = np.flatnonzero(times != late)[:: -1 if np.sign(np.diff(wall_s)).sum() < 0 else 1]
    for day in np.unique(wall_s[twice] // DAY_S):
        # The clock has gone back once a time is no later than one before it.
        rows = twice[wall_s[twice] // DAY_S == day]
        again = rows[1:][wall_s[rows[1:]] <= np.maximum.accumulate(wall_s[rows])[:-1]]
        if not again.size and wall_s.min() < wall_s[rows].min() and wall_s.max() > wall_s[rows].max():
            once += rows.tolist()
        times[again] = late[again]
    if offset_s is not None:
        times = np.where(np.isnan(offset_s), times, wall_s - np.nan_to_num(offset_s).astype(np.int64))
    return np.where(times == NEVER, NEVER, times + nudge_s), np.array(once, dtype=np.int64)


def _spread(values: Ints, known: Bools) -> Ints:
    """Each unknown value becomes the last known one, or the first."""
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def _stated(times: Ints, lengths: Ints, jumps: Bools, zone: str, *, strict: bool) -> tuple[Ints, Ints]:
    """The rows' lengths and steps. Publishers get the ends wrong as the clocks change, so those are not believed."""
    sound = (lengths > 0) & ~np.append(jumps, False)
    steps, distances = _spread(lengths, sound if sound.any() else lengths > 0), np.diff(times)
    if distances.size and (short := np.median(distances - steps[:-1])) in (1, 60, DAY_S) and short <= steps.min() / 4:
        steps = steps + int(short)  # the ends are inclusive, as in 00:00 to 00:14
    lengths = steps.copy()
    stretched = jumps & ((distances < steps[:-1]) | ((steps[:-1] > 3600) & (distances <= steps[:-1] + 3600)))
    lengths[:-1][stretched] = distances[stretched]
    if strict and (overlaps := lengths[:-1] > distances).any():
        raise InvalidInput(
            f"has intervals that overlap at {local(times[overlaps.argmax() + 1], zone)}; keep one series"
        )
    return lengths, steps


def _inferred(times: Ints) -> tuple[Ints, Ints]:
    """The rows' lengths and steps. A longer distance is a gap, unless it keeps up for long enough to be a new step."""
    distances = np.diff(times)
    firsts = np.flatnonzero(np.diff(distances, prepend=0))
    counts, runs = np.diff(firsts, append=len(distances)), distances[firsts]
    usual = int(np.quantile(distances, 0.5, method="lower"))
    is_step = (counts >= 3) & (abs(runs - usual) > usual / 4) & ((runs < usual) | (counts * runs >= DAY_S / 2))
    is_step[[0, -1]] |= (counts[[0, -1]] >= 3) & (abs(runs[[0, -1]] - usual) > usual / 4)
    steps = _spread(distances, np.repeat(is_step | (runs == usual), counts))
    # Readings that come a little early or late leave no gap.
    lengths = np.where(distances < 1.5 * steps, distances, steps)
    return np.append(lengths, steps[-1]), np.append(steps, steps[-1])


def timed_periods(stamps: Stamps, filled: Bools, zone: str) -> tuple[Stamps, Ints]:
    """Stamps for period numbers, and the rows of days that lack their last periods or some before them.

    A day's last filled period tells the step. Periods count elapsed time, unless a day on which the clocks change
    has as many as any other.
    """
    assert stamps.period is not None
    days, day = np.unique(stamps.wall_s, return_inverse=True)
    midnights = from_any_wall(days, zone)
    day_s, last = from_any_wall(days + DAY_S, zone) - midnights, np.ones(len(days), dtype=np.int64)
    np.maximum.at(last, day[filled], stamps.period[filled])
    is_elapsed = np.isin(day_s / last, _PERIODS_S)
    on_clock = ~is_elapsed & np.isin(DAY_S / last, _PERIODS_S)
    counts = np.bincount(day[filled], minlength=len(days))
    broken = np.flatnonzero((~is_elapsed | (counts % last > 0))[day])
    if not (known := is_elapsed | on_clock).any():
        raise InvalidInput(
            f"does not hold every period of {pd.Timestamp(days[0], unit='s'):%Y-%m-%d}, so its step is unknown; "
            "add the missing periods, or write times of day in place of their numbers"
        )
    # Steps only ever get shorter, so a quarter-hourly day that is cut after 24 periods is not taken for an hourly one.
    step_s = _spread(np.where(is_elapsed, day_s, DAY_S) // last, known)
    step_s = np.minimum.accumulate(np.where(last * step_s > day_s + 3600, step_s.min(), step_s))[day]
    since_s = (stamps.period - 1) * step_s
    times = midnights[day] + since_s
    wall_s = np.where(on_clock[day], stamps.wall_s + since_s, to_wall(times, zone))
    offset_s = np.where(on_clock[day], np.nan, wall_s - times)
    beyond = since_s >= np.where(on_clock, DAY_S, day_s)[day]
    if (beyond & filled).any():
        raise InvalidInput(
            f"has more periods on {pd.Timestamp(stamps.wall_s[beyond & filled][0], unit='s'):%Y-%m-%d} than {zone} has"
        )
    return Stamps(wall_s, offset_s, np.where(beyond, -1, step_s)), broken
