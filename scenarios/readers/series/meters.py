"""Power from the readings of a cumulative meter, which may be reset, replaced or misread."""

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.readers.series.track import Track

_SLIP = 0.1  # a reading that falls by less than this share is no reset
_WILD = 10  # times the usual rise


def looks_cumulative(values: Floats) -> bool:
    """Energies per interval fall about as often as they rise. A counter falls only if reset, and may just creep."""
    changes = np.diff(known := values[np.isfinite(values)])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    return bool(8 * falls <= rises and (rises >= 10 or (rises and not falls and known[-1] < 1.1 * known[0])))


def metered(times: Ints, readings_kwh: Floats, longest_gap_s: int) -> tuple[Track, Ints, Ints]:
    """The mean power between readings, the times of resets, and the times of readings that were left out as wrong.

    The energy between distant readings is known but its course is not, so they leave a gap unless it is zero.
    """
    known = np.isfinite(readings_kwh)
    times, readings_kwh = times[known], readings_kwh[known]
    changes = np.diff(readings_kwh)
    wild_kwh = _WILD * float(np.median(changes[changes > 0])) if (changes > 0).any() else 0.0
    wrong = _misread(readings_kwh, wild_kwh)
    starts, ends, after_kwh = times[~wrong][:-1], times[~wrong][1:], readings_kwh[~wrong][1:]
    energy_kwh = np.diff(readings_kwh[~wrong])
    resets = energy_kwh < 0
    # After a reset the meter counts from zero. A high first reading is that of another meter, and tells nothing.
    energy_kwh[resets] = np.where(after_kwh <= energy_kwh.max(initial=0), after_kwh, np.nan)[resets]
    missing_s = ends - starts - (np.median(np.diff(times)) if len(times) > 1 else 0)
    energy_kwh[(missing_s > longest_gap_s) & ((energy_kwh != 0) | resets)] = np.nan
    return Track.of(starts, ends, energy_kwh * 3600 / (ends - starts)), ends[resets], times[wrong]


def _misread(readings: Floats, wild: float) -> np.ndarray:
    """Readings in a spike, in a dip that the counter leaps out of, or just below an earlier one."""
    wrong = np.zeros(len(readings), dtype=bool)
    falls = np.flatnonzero(np.diff(readings) < 0) + 1
    for row in falls.tolist():
        level, fall = readings[row - 1], readings[row - 1] - readings[row]
        if wrong[row - 1]:
            continue
        if row > 1 and fall > wild and 0 < readings[row - 2] <= readings[row]:
            wrong[row - 1] = True
            continue
        back, reach = row, 16
        while back < len(readings) and not (later := readings[back : back + reach] >= level).any():
            back, reach = back + reach, 2 * reach
        back = back + int(later.argmax()) if back < len(readings) else len(readings)
        leaps = back < len(readings) and fall > wild and readings[back] - readings[back - 1] > 0.9 * fall
        wrong[row:back] = fall < _SLIP * level or (leaps and np.count_nonzero((falls > row) & (falls < back)) < 2)
    return wrong
