"""How the net power of a meter's devices responds to small changes Δ in the prices of its steps.

A device's steps fall into blocks, each of which ends with its energy on a bound. The energy that a block takes is
fixed, so the value θ of that energy moves with the prices:

    ΔP_t = −own_t·Δ_t + Σ_devices cross_t·Δθ_block,   storage_block·Δθ_block = Σ_t cross_t·Δ_t

After a device's last block, θ is fixed instead.
"""

from typing import NamedTuple

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints, compiled, compiled_in_place

# The last axis of a device's `responses` in each step: −∂P/∂price, ∂P/∂θ, ∂(stored power)/∂θ, the share of its energy
# that the device keeps, and whether it ends the step on a bound.
OWN, CROSS, STORAGE, KEPT_SHARE, ENDS_BLOCK = range(5)
NO_BLOCK = -1


class Sensitivity(NamedTuple):
    """The terms of the module's equations, for one meter. Each site has a column, as has each store that overlaps."""

    own: Floats  # shape (steps,), summed over the sites
    cross: Floats  # shape (steps, columns), as is the next
    block: Ints
    storage: Floats  # of each block
    block_count: Ints  # shape (1,)


@compiled
def empty_sensitivity(steps: int, columns: int) -> Sensitivity:
    return Sensitivity(
        own=np.empty(steps),
        cross=np.empty((steps, columns)),
        block=np.empty((steps, columns), dtype=np.int64),
        storage=np.empty(steps * columns),
        block_count=np.zeros(1, dtype=np.int64),
    )


@compiled_in_place
def clear(sensitivity: Sensitivity) -> None:
    sensitivity.own[:] = 0
    sensitivity.block[:] = NO_BLOCK
    sensitivity.block_count[0] = 0


@compiled_in_place
def add_device(sensitivity: Sensitivity, column: int, first: int, responses: Floats) -> None:
    """Add a device whose `responses` begin with the step `first`. They may go on after the horizon.

    A block with only one step that responds needs no θ of its own, and is folded into that step's term.
    """
    steps = len(sensitivity.own)
    is_in_block = False
    weight = 1.0  # θ in this step, over θ at the block's end
    storage = 0.0
    members = 0
    last_member = 0
    for t in range(len(responses) - 1, -1, -1):
        step = first + t
        if responses[t, ENDS_BLOCK]:
            is_in_block = True
            weight = 1.0
            storage = 0.0
            members = 0
        if step < steps:
            sensitivity.own[step] += responses[t, OWN]
        if not is_in_block:
            continue
        storage += weight**2 * responses[t, STORAGE]
        if step < steps and responses[t, CROSS] != 0:
            sensitivity.cross[step, column] = weight * responses[t, CROSS]
            sensitivity.block[step, column] = sensitivity.block_count[0]
            members += 1
            last_member = step
        weight *= responses[t, KEPT_SHARE]
        if t > 0 and not responses[t - 1, ENDS_BLOCK]:
            continue
        if members == 1:
            folded = sensitivity.own[last_member] - sensitivity.cross[last_member, column] ** 2 / storage
            sensitivity.own[last_member] = max(folded, 0.0)
            sensitivity.block[last_member, column] = NO_BLOCK
        elif members > 1:
            sensitivity.storage[sensitivity.block_count[0]] = storage
            sensitivity.block_count[0] += 1
