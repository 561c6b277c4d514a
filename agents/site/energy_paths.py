"""Passes through the horizon that find which energies batteries can reach, given bounds on each step's change.

    E[t] = kept·E[t − 1] + change[t],   least change[t] ≤ change[t] ≤ most change[t]

Arrays have the shape (batteries, steps), except `start_kwh` and `kept`, which have one entry a battery.
"""

import numpy as np

from dercosim.models.numerics.arrays import Floats, compiled


@compiled
def eased_range_kwh(
    start_kwh: Floats,
    kept: Floats,
    least_change_kwh: Floats,
    most_change_kwh: Floats,
    low_kwh: Floats,
    high_kwh: Floats,
) -> tuple[Floats, Floats]:
    """Return the bounds on the energy, with each that is out of reach moved to the nearest energy within reach."""
    eased_low_kwh = np.empty_like(low_kwh)
    eased_high_kwh = np.empty_like(high_kwh)
    for row in range(len(low_kwh)):
        emptiest_kwh = start_kwh[row]
        fullest_kwh = start_kwh[row]
        for t in range(low_kwh.shape[1]):
            emptiest_kwh = kept[row] * emptiest_kwh + least_change_kwh[row, t]
            eased_high_kwh[row, t] = max(high_kwh[row, t], emptiest_kwh)
            fullest_kwh = min(kept[row] * fullest_kwh + most_change_kwh[row, t], eased_high_kwh[row, t])
            eased_low_kwh[row, t] = min(low_kwh[row, t], fullest_kwh)
            emptiest_kwh = max(emptiest_kwh, eased_low_kwh[row, t])
    return eased_low_kwh, eased_high_kwh


@compiled
def lacking_kwh(start_kwh: Floats, kept: Floats, most_change_kwh: Floats, low_kwh: Floats, high_kwh: Floats) -> Floats:
    """Return the energy that each battery lacks in the steps that ask some of it, where the most change is negative.

    The battery charges whenever it can, and gives all that is asked for as long as it can still keep its lower bounds.
    So it lacks as little as possible, and as late as possible.
    """
    steps = low_kwh.shape[1]
    lacking = np.zeros_like(low_kwh)
    floor_kwh = np.empty(steps)
    for row in range(len(low_kwh)):
        floor_kwh[-1] = low_kwh[row, -1]
        for t in range(steps - 1, 0, -1):
            needed_kwh = (floor_kwh[t] - max(most_change_kwh[row, t], 0.0)) / kept[row]
            floor_kwh[t - 1] = max(low_kwh[row, t - 1], needed_kwh)
        energy_kwh = start_kwh[row]
        for t in range(steps):
            energy_kwh = kept[row] * energy_kwh + most_change_kwh[row, t]
            lacking[row, t] = max(min(floor_kwh[t] - energy_kwh, -most_change_kwh[row, t]), 0.0)
            energy_kwh = min(energy_kwh + lacking[row, t], high_kwh[row, t])
    return lacking
