"""Power from the readings of a cumulative meter, which may be reset, replaced or misread."""

import numpy as np

from dercosim.models.numerics.arrays import Bools, Floats, Ints
from dercosim.scenarios.readers.series.track import Track

_MIN_RESET_SHARE = 0.1  # a reading that falls by less than this share is no reset
_JUMP_FACTOR = 10  # a change of this many times the usual rise is a jump


def looks_cumulative(values: Floats) -> bool:
    """Return whether energies look like a counter's readings.

    Energies per interval fall about as often as they rise. A counter falls only if reset, and may just creep.
    """
    known = values[np.isfinite(values)]
    changes = np.diff(known)
    rises = np.count_nonzero(changes > 0)
    falls = np.count_nonzero(changes < 0)
    creeps = rises and not falls and known[-1] < 1.1 * known[0]
    return bool(8 * falls <= rises and (rises >= 10 or creeps))


def meter_power(times: Ints, readings_kwh: Floats, longest_gap_s: int) -> tuple[Track, Ints, Ints]:
    """Return the mean power between readings, the times of resets, and the times of readings left out as wrong.

    The energy between distant readings is known but its course is not, so they leave a gap unless it is zero.
    """
    known = np.isfinite(readings_kwh)
    times = times[known]
    readings_kwh = readings_kwh[known]
    changes_kwh = np.diff(readings_kwh)
    rises_kwh = changes_kwh[changes_kwh > 0]
    jump_kwh = _JUMP_FACTOR * float(np.median(rises_kwh)) if rises_kwh.size else 0.0
    wrong = _wrong_readings(readings_kwh, jump_kwh)
    sound_times = times[~wrong]
    sound_kwh = readings_kwh[~wrong]
    starts = sound_times[:-1]
    ends = sound_times[1:]
    energy_kwh = np.diff(sound_kwh)
    resets = energy_kwh < 0
    # After a reset the meter counts from zero. A high first reading is that of another meter, and tells nothing.
    after_reset_kwh = sound_kwh[1:][resets]
    energy_kwh[resets] = np.where(after_reset_kwh <= energy_kwh.max(initial=0), after_reset_kwh, np.nan)
    usual_step_s = np.median(np.diff(times)) if len(times) > 1 else 0
    is_distant = ends - starts - usual_step_s > longest_gap_s
    energy_kwh[is_distant & ((energy_kwh != 0) | resets)] = np.nan
    power_kw = energy_kwh * 3600 / (ends - starts)
    return Track.of(starts, ends, power_kw), ends[resets], times[wrong]


def _wrong_readings(readings_kwh: Floats, jump_kwh: float) -> Bools:
    """Return which readings lie in a spike, in a dip that the counter leaps out of, or just below an earlier one."""
    wrong = np.zeros(len(readings_kwh), dtype=bool)
    falls = np.flatnonzero(np.diff(readings_kwh) < 0) + 1
    for row in falls.tolist():
        if wrong[row - 1]:
            continue
        level_kwh = readings_kwh[row - 1]
        fall_kwh = level_kwh - readings_kwh[row]
        is_jump = fall_kwh > jump_kwh
        if is_jump and row > 1 and 0 < readings_kwh[row - 2] <= readings_kwh[row]:
            wrong[row - 1] = True  # the reading before the fall was a spike
            continue
        recovery = _first_at_level(readings_kwh, row, level_kwh)
        recovers = recovery < len(readings_kwh)
        leaps_back = is_jump and recovers and readings_kwh[recovery] - readings_kwh[recovery - 1] > 0.9 * fall_kwh
        is_dip = leaps_back and np.count_nonzero((falls > row) & (falls < recovery)) < 2
        wrong[row:recovery] = fall_kwh < _MIN_RESET_SHARE * level_kwh or is_dip
    return wrong


def _first_at_level(readings_kwh: Floats, start: int, level_kwh: float) -> int:
    """Return the first row from `start` on whose reading is at least a level, or the number of rows if none is."""
    window = 16  # it doubles, so that a near row is found without a pass over the whole file
    while start < len(readings_kwh):
        is_at_level = readings_kwh[start : start + window] >= level_kwh
        if is_at_level.any():
            return start + int(is_at_level.argmax())
        start += window
        window *= 2
    return len(readings_kwh)
