"""The interval of time for which each row of a table stands. Times are seconds since 1970."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dercosim.models.clock import DAY_S
from dercosim.models.numerics.arrays import Bools, Ints
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.times.stamps import Stamps
from dercosim.scenarios.readers.times.zones import NEVER, from_any_wall, from_wall, local_time_text, to_wall

_PERIODS_S = 300, 600, 900, 1800, 3600


@dataclass(frozen=True)
class Timeline:
    """A table's intervals in order of time, with the row that gives each, and the rows that need a closer look.

    Errors from making one are worded to follow the name of the file.
    """

    rows: Ints
    starts: Ints
    ends: Ints
    duplicates: Ints  # shape (2, pairs): rows that were left out, and the rows for the same time that were kept
    skipped: Ints  # rows at times that the clock skips
    unrepeated: Ints  # rows in an hour that the clock repeats and the file does not
    changes: Ints  # positions at which the step changes

    @classmethod
    def of(cls, stamps: Stamps, zone: str, *, marks_end: bool = False) -> "Timeline":
        """Return the intervals for stamps on a zone's clock. Unless they state their lengths, those are inferred."""
        times, unrepeated = _instants(stamps, zone, nudge_s=0)
        if marks_end and stamps.offset_s is None:
            # An interval that ends as the clocks change has the old time in some files, and the new in others.
            old_clock_times, old_clock_unrepeated = _instants(stamps, zone, nudge_s=1)
            if _count_misfits(old_clock_times) < _count_misfits(times):
                times = old_clock_times
                unrepeated = old_clock_unrepeated
        order = np.argsort(times, kind="stable")
        is_skipped = times[order] == NEVER
        skipped = order[is_skipped]
        order = order[~is_skipped]
        is_new = np.diff(times[order], prepend=NEVER // 2) > 0
        rows = order[is_new]
        originals = rows[np.cumsum(is_new)[~is_new] - 1]
        duplicates = np.array([order[~is_new], originals])
        times = times[rows]

        if stamps.length_s is not None and (stamps.length_s[rows] > 0).any():
            clock_jumps = np.diff(stamps.wall_s[rows] - times) != 0
            lengths, steps = _stated_lengths(
                times, stamps.length_s[rows], clock_jumps, zone, strict=not duplicates.size
            )
        elif len(rows) < 2:
            raise InvalidInput("has fewer than two times, so its step is unknown; add rows or give a number")
        elif marks_end:
            # With time reversed, ends are starts.
            reversed_lengths, reversed_steps = _inferred_lengths(-times[::-1])
            lengths = reversed_lengths[::-1]
            steps = reversed_steps[::-1]
            times = times - lengths
        else:
            lengths, steps = _inferred_lengths(times)
        return cls(
            rows=rows,
            starts=times,
            ends=times + lengths,
            duplicates=duplicates,
            skipped=skipped,
            unrepeated=unrepeated,
            changes=np.flatnonzero(np.diff(steps)) + 1,
        )

    def centre_on_stamps(self, zone: str) -> "Timeline":
        """Return the intervals for samples, each of which stands for the time around its stamp.

        If the last sample is the last of its day, it lasts until midnight.
        """
        halves_s = (self.ends - self.starts) // 2
        starts = self.starts - halves_s
        ends = self.ends - halves_s
        adjoining = self.ends[:-1] == self.starts[1:]
        ends[:-1] = np.where(adjoining, starts[1:], np.minimum(ends[:-1], starts[1:]))
        if to_wall(self.ends[-1:], zone)[0] % DAY_S == 0:
            ends[-1] = self.ends[-1]
        return replace(self, starts=starts, ends=ends)

    def with_duplicates_in_gaps(self) -> "Timeline | None":
        """Return the timeline with each duplicate moved into the gap after it, or None unless they all fit exactly.

        Some tools fill a gap by copying the row before it, stamp and all.
        """
        copies = np.bincount(self.duplicates[1], minlength=self.rows.max() + 1)[self.rows]
        lengths = self.ends - self.starts
        gaps_s = np.append(self.starts[1:] - self.ends[:-1], 0)
        if not copies.any() or (copies * lengths != gaps_s)[copies > 0].any():
            return None
        original = np.repeat(np.arange(len(copies)), copies + 1)
        copy_number = np.arange(len(original)) - np.searchsorted(original, original)
        starts = self.starts[original] + lengths[original] * copy_number
        changes = np.searchsorted(original, self.changes)
        return replace(self, rows=self.rows[original], starts=starts, ends=starts + lengths[original], changes=changes)


def _count_misfits(times: Ints) -> int:
    """Count the times that the clock skips, and those that repeat an earlier one."""
    return int((times == NEVER).sum()) + len(times) - len(np.unique(times))


def _instants(stamps: Stamps, zone: str, nudge_s: int) -> tuple[Ints, Ints]:
    """Return each row's time, and the rows of a repeated hour that the file has once.

    Each stamp is read on the clock that held `nudge_s` before it.
    """
    offset_s = stamps.offset_s
    if offset_s is not None and not np.isnan(offset_s).any():
        return stamps.wall_s - offset_s.astype(np.int64), np.empty(0, dtype=np.int64)
    wall_s = stamps.wall_s - nudge_s
    times = from_wall(wall_s, zone)
    late = from_wall(wall_s, zone, late=True)
    ambiguous = np.flatnonzero(times != late)
    runs_backwards = np.sign(np.diff(wall_s)).sum() < 0
    if runs_backwards:
        ambiguous = ambiguous[::-1]
    unrepeated = []
    for day in np.unique(wall_s[ambiguous] // DAY_S):
        # The clock has gone back once a time is no later than one before it.
        rows = ambiguous[wall_s[ambiguous] // DAY_S == day]
        latest_before_s = np.maximum.accumulate(wall_s[rows])[:-1]
        second_pass = rows[1:][wall_s[rows[1:]] <= latest_before_s]
        if not second_pass.size and wall_s.min() < wall_s[rows].min() and wall_s.max() > wall_s[rows].max():
            unrepeated += rows.tolist()
        times[second_pass] = late[second_pass]
    if offset_s is not None:
        times = np.where(np.isnan(offset_s), times, wall_s - np.nan_to_num(offset_s).astype(np.int64))
    return np.where(times == NEVER, NEVER, times + nudge_s), np.array(unrepeated, dtype=np.int64)


def _fill_forward(values: Ints, known: Bools) -> Ints:
    """Return the values with each unknown one replaced by the last known one before it, or else by the first."""
    positions = np.where(known, np.arange(len(values)), known.argmax())
    return values[np.maximum.accumulate(positions)]


def _stated_lengths(times: Ints, lengths: Ints, clock_jumps: Bools, zone: str, *, strict: bool) -> tuple[Ints, Ints]:
    """Return each row's length and the step that holds there, from the lengths that the file states.

    Publishers get the ends wrong as the clocks change, so those are not believed. If `strict`, an overlap is an error.
    """
    is_sound = (lengths > 0) & ~np.append(clock_jumps, False)
    steps = _fill_forward(lengths, is_sound if is_sound.any() else lengths > 0)
    distances = np.diff(times)
    if distances.size:
        shortfall_s = np.median(distances - steps[:-1])
        if shortfall_s in (1, 60, DAY_S) and shortfall_s <= steps.min() / 4:
            steps = steps + int(shortfall_s)  # the ends are inclusive, as in 00:00 to 00:14
    # An interval with a clock change lasts until the next, if that comes early or, for a long step, an hour late.
    comes_early = distances < steps[:-1]
    is_long_step = (steps[:-1] > 3600) & (distances <= steps[:-1] + 3600)
    lasts_until_next = clock_jumps & (comes_early | is_long_step)
    lengths = steps.copy()
    lengths[:-1][lasts_until_next] = distances[lasts_until_next]
    overlaps = lengths[:-1] > distances
    if strict and overlaps.any():
        when = local_time_text(times[overlaps.argmax() + 1], zone)
        raise InvalidInput(f"has intervals that overlap at {when}; keep one series")
    return lengths, steps


def _inferred_lengths(times: Ints) -> tuple[Ints, Ints]:
    """Return each row's length and the step that holds there, from the distances between the rows' times.

    A longer distance is a gap, unless it keeps up for long enough to be a new step.
    """
    distances = np.diff(times)
    usual_s = int(np.quantile(distances, 0.5, method="lower"))
    # A run is a stretch of equal distances.
    run_starts = np.flatnonzero(np.diff(distances, prepend=0))
    run_counts = np.diff(run_starts, append=len(distances))
    run_distances = distances[run_starts]
    may_be_step = (run_counts >= 3) & (abs(run_distances - usual_s) > usual_s / 4)
    is_step = may_be_step & ((run_distances < usual_s) | (run_counts * run_distances >= DAY_S / 2))
    is_step[[0, -1]] = may_be_step[[0, -1]]  # a run at either end of the file need not last long
    steps = _fill_forward(distances, np.repeat(is_step | (run_distances == usual_s), run_counts))
    # Readings that come a little early or late leave no gap.
    lengths = np.where(distances < 1.5 * steps, distances, steps)
    return np.append(lengths, steps[-1]), np.append(steps, steps[-1])


def period_stamps(stamps: Stamps, filled: Bools, zone: str) -> tuple[Stamps, Ints]:
    """Return stamps with times in place of period numbers, and the rows of days that lack some of their periods.

    A day's last filled period tells the step. Periods count elapsed time, unless a day on which the clocks change
    has as many as any other. An empty row beyond the end of its day gets the length −1.
    """
    assert stamps.period is not None
    days, day_of_row = np.unique(stamps.wall_s, return_inverse=True)
    midnights = from_any_wall(days, zone)
    day_s = from_any_wall(days + DAY_S, zone) - midnights
    last_period = np.ones(len(days), dtype=np.int64)
    np.maximum.at(last_period, day_of_row[filled], stamps.period[filled])
    is_elapsed = np.isin(day_s / last_period, _PERIODS_S)
    on_clock = ~is_elapsed & np.isin(DAY_S / last_period, _PERIODS_S)
    counts = np.bincount(day_of_row[filled], minlength=len(days))
    is_incomplete = ~is_elapsed | (counts % last_period > 0)
    has_known_step = is_elapsed | on_clock
    if not has_known_step.any():
        raise InvalidInput(
            f"does not hold every period of {pd.Timestamp(days[0], unit='s'):%Y-%m-%d}, so its step is unknown; "
            "add the missing periods, or write times of day in place of their numbers"
        )

    step_s = _fill_forward(np.where(is_elapsed, day_s, DAY_S) // last_period, has_known_step)
    step_s = np.where(last_period * step_s > day_s + 3600, step_s.min(), step_s)
    # Steps only ever get shorter, so a quarter-hourly day that is cut after 24 periods is not taken for an hourly one.
    row_step_s = np.minimum.accumulate(step_s)[day_of_row]
    since_s = (stamps.period - 1) * row_step_s
    times = midnights[day_of_row] + since_s
    wall_s = np.where(on_clock[day_of_row], stamps.wall_s + since_s, to_wall(times, zone))
    offset_s = np.where(on_clock[day_of_row], np.nan, wall_s - times)
    beyond = since_s >= np.where(on_clock, DAY_S, day_s)[day_of_row]
    if (beyond & filled).any():
        date = pd.Timestamp(stamps.wall_s[beyond & filled][0], unit="s")
        raise InvalidInput(f"has more periods on {date:%Y-%m-%d} than {zone} has")
    timed = Stamps(wall_s=wall_s, offset_s=offset_s, length_s=np.where(beyond, -1, row_step_s))
    return timed, np.flatnonzero(is_incomplete[day_of_row])
