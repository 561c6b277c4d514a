"""Series that repeat: a daily shape by the local clock, and a typical year by the calendar.

Such a series is held on one nominal day or year, on a clock without summer time. Times are seconds since 1970.
"""

import calendar
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dercosim.models.clock import DAY_S
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.times.dates import COMMON_YEAR, DAILY_DATE, LEAP_YEAR, Period
from dercosim.scenarios.readers.times.stamps import Stamps
from dercosim.scenarios.readers.times.timeline import Timeline
from dercosim.scenarios.readers.times.zones import standard_offset_s, to_wall

_MIDNIGHT_S = int(np.datetime64(DAILY_DATE, "s").astype(np.int64))
_TICK_S = 900  # midnights and changes of the clocks fall on multiples of this
_SAMPLE_SIZE = 1000
_LEAP_DAY = 59  # days from New Year to 29 February


@dataclass(frozen=True)
class Pieces:
    """A run's steps, cut wherever the nominal time jumps."""

    steps: Ints  # the step to which each piece belongs
    starts: Ints  # in nominal time
    ends: Ints

    def step_means(self, means: Floats) -> Floats:
        """Return the mean of each step, from those of its pieces."""
        lengths_s = self.ends - self.starts
        shares = lengths_s / np.bincount(self.steps, lengths_s)[self.steps]
        return np.asarray(np.bincount(self.steps, shares * means), dtype=np.float64)


@dataclass(frozen=True)
class Repeat:
    """How a series repeats: every day or every year, by the clock of a zone."""

    period: Period
    zone: str  # whose clock it follows
    year: int = COMMON_YEAR  # the nominal year, in which a typical year is held

    @property
    def length_s(self) -> int:
        if self.period == "day":
            return DAY_S
        return DAY_S * (366 if calendar.isleap(self.year) else 365)

    def wrap(self, track: Track) -> Track:
        """Return a track with a copy on either side, so that an interval or a gap may pass midnight or New Year."""
        ends = np.minimum(track.ends, track.starts[0] + self.length_s)
        kept = track.starts < ends
        shifts_s = self.length_s * np.array([[-1], [0], [1]])
        return Track(
            starts=(track.starts[kept] + shifts_s).ravel(),
            ends=(ends[kept] + shifts_s).ravel(),
            values=np.tile(track.values[kept], 3),
        )

    def pieces(self, edges: Ints) -> Pieces:
        """Return where the steps between these edges lie in the nominal day or year."""
        ticks = np.arange(edges[0] - edges[0] % _TICK_S, edges[-1], _TICK_S)
        wall_s = to_wall(ticks, self.zone)
        nominal_s = _MIDNIGHT_S + wall_s % DAY_S if self.period == "day" else _in_year(wall_s, self.year)
        shifts_s = nominal_s - standard_offset_s(self.zone) - ticks
        cuts = np.union1d(edges, ticks[1:][np.diff(shifts_s) != 0])
        shift_s = shifts_s[(cuts[:-1] - ticks[0]) // _TICK_S]
        steps = np.searchsorted(edges, cuts[:-1], side="right") - 1
        return Pieces(steps=steps, starts=cuts[:-1] + shift_s, ends=cuts[1:] + shift_s)


def daily_track(shape: Sequence[float] | Mapping[str, float], zone: str) -> Track:
    """Return one nominal day, from values that divide it evenly or that each hold from a time of day until the next."""
    if isinstance(shape, Mapping):
        since_s = np.array([3600 * int(clock[:2]) + 60 * int(clock[3:]) for clock in shape])
        values = np.array(list(shape.values()))
    else:
        since_s = np.arange(len(shape)) * (DAY_S // len(shape))
        values = np.array(shape)
    starts = _MIDNIGHT_S - standard_offset_s(zone) + since_s
    return Track(starts=starts, ends=np.append(starts[1:], starts[0] + DAY_S), values=values)


def daily_stamps(stamps: Stamps) -> Stamps:
    """Return the stamps of a table of times of day within its nominal day.

    They mark ends only if the last row closes the day and no row opens it.
    """
    if stamps.length_s is not None or stamps.period is not None:
        return stamps
    since_s = stamps.wall_s - _MIDNIGHT_S
    closes_day = since_s[-1] == DAY_S and since_s.min() > 0
    if not closes_day and since_s.min() > 0:
        since_s = since_s % DAY_S
    return replace(stamps, wall_s=_MIDNIGHT_S + since_s, closes_days=bool(closes_day))


def daily_timeline(timeline: Timeline, stamps: Stamps, *, marks_end: bool) -> Timeline:
    """Return the intervals of a daily shape.

    In a table such as a tariff's, each value holds until the next time. A table of even, short steps may have gaps.
    """
    if stamps.length_s is not None:
        if timeline.ends[-1] > timeline.starts[0] + DAY_S:
            raise InvalidInput("has intervals that overlap once its day repeats; keep one value for each time of day")
        return timeline
    if not marks_end and timeline.starts[-1] == timeline.starts[0] + DAY_S:  # a row at 24:00 only closes the day
        timeline = replace(timeline, rows=timeline.rows[:-1], starts=timeline.starts[:-1], ends=timeline.ends[:-1])
    times = timeline.ends if marks_end else timeline.starts
    if len(times) > 2:
        distances_s = np.diff(times)
        usual_s = np.median(distances_s)
        if usual_s <= 3600 and np.mean(distances_s == usual_s) > 0.5:
            return timeline
    no_changes = timeline.changes[:0]
    if marks_end:
        return replace(timeline, starts=np.append(times[-1] - DAY_S, times[:-1]), changes=no_changes)
    return replace(timeline, ends=np.append(times[1:], times[0] + DAY_S), changes=no_changes)


def typical_stamps(stamps: Stamps, *, is_declared: bool, marks_end: bool) -> Stamps | None:
    """Return the stamps moved into one continuous year, or None if they are no typical year.

    Unless the file's layout declares one, it shows by months that join up but come from different years.
    """
    sample = stamps.wall_s[np.linspace(0, len(stamps.wall_s) - 1, _SAMPLE_SIZE).astype(np.int64)]
    if not is_declared and (np.diff(np.unique(_months(sample))) == 1).all():
        return None
    if stamps.offset_s is not None and np.ptp(stamps.offset_s) != 0:
        return None
    # A stamp that ends a month at midnight has that month's year.
    nudges_s = (1,) if marks_end else (0, 1)
    for nudge_s in nudges_s:
        wall_s = stamps.wall_s - nudge_s
        months = np.unique(_months(wall_s))
        if len(np.unique(months % 12)) < len(months):
            continue
        moved_s = _in_year(wall_s, _nominal_year(wall_s))
        if is_declared or _joins_up(months, moved_s):
            return replace(stamps, wall_s=moved_s + nudge_s, closes_days=stamps.closes_days or nudge_s > 0)
    return None


def year_of(stamps: Stamps) -> int:
    """Return the year of stamps that lie in one year, but for a last one that closes it."""
    return 1970 + int(_months(stamps.wall_s.min(keepdims=True))[0]) // 12


def _months(wall_s: Ints) -> Ints:
    """Return each time's month, counted from January 1970."""
    return wall_s.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def _since_new_year_s(wall_s: Ints) -> Ints:
    return wall_s - wall_s.astype("datetime64[s]").astype("datetime64[Y]").astype("datetime64[s]").astype(np.int64)


def _nominal_year(wall_s: Ints) -> int:
    """Return the year in which to hold these stamps, which is their own if they have only one and it suits them.

    A lone stamp on 29 February closes the 28th, and needs no leap year.
    """
    months = _months(wall_s)
    on_leap_day = (months % 12 == 1) & (_since_new_year_s(wall_s) // DAY_S == _LEAP_DAY)
    has_leap_day = len(np.unique(wall_s[on_leap_day])) > 1
    years = np.unique(1970 + months // 12)
    if len(years) == 1 and calendar.isleap(years[0]) == has_leap_day:
        return int(years[0])
    return LEAP_YEAR if has_leap_day else COMMON_YEAR


def _joins_up(months: Ints, moved_s: Ints) -> bool:
    """Return whether months that are not consecutive follow each other without a missing day once moved to one year."""
    if (np.diff(months) == 1).all():
        return False
    times_s = np.unique(moved_s)
    at_seams = np.diff(_months(times_s)) > 0
    return bool((np.diff(times_s)[at_seams] <= DAY_S).all())


def _in_year(wall_s: Ints, year: int) -> Ints:
    """Return the same month, day and time in another year. Where that has no 29 February, the 28th stands in."""
    months = _months(wall_s)
    since_s = wall_s - months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
    if not calendar.isleap(year):
        since_s = np.where((months % 12 == 1) & (since_s >= 28 * DAY_S), since_s - DAY_S, since_s)
    moved = (12 * (year - 1970) + months % 12).astype("datetime64[M]")
    return moved.astype("datetime64[s]").astype(np.int64) + since_s
