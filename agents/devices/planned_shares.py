"""Divides a charging site's power among its vehicles so that the rest of the site's plan still serves them.

A plan holds only the site's total. Sharing that by least laxity can starve a vehicle that leaves early, where the plan
meant to serve the others after it has gone. With each vehicle's net power p_t = c_t − d_t in the steps that are left,

    minimise   Σ shortfall + Σ hours·(power above the plan) + ε·hours·Σ |p_0 − its share by least laxity|
    subject to Σ p_0 = the site's power,   Σ p_t ≤ the planned power + the power above it

and each vehicle keeps the equations of `stays.py`. One that leaves after the plan ends can charge at full power there.
"""

from typing import Any

import numpy as np
from scipy import sparse

from dercosim.agents.devices.stays import HOUR_S, Stays
from dercosim.agents.optimisation.highs_lp import LinearProgramme
from dercosim.agents.optimisation.solve import SolveError
from dercosim.models.numerics.arrays import Floats

_EPSILON = 1e-3


def planned_shares_kw(stays: Stays, by_laxity_kw: Floats, later_kw: Floats, start_s: float, step_s: int) -> Floats:
    """Return each vehicle's power in the step that begins at this time. `later_kw` is the plan for the steps after it.

    The stays are those of one site that the plan knows. Some may begin later, and have the share 0.
    """
    count = len(stays)
    hours = step_s / HOUR_S
    steps = min(1 + len(later_kw), int(np.ceil((stays.departure_s.max() - start_s) / step_s)))
    edges_s = start_s + step_s * np.arange(steps + 1.0)
    presence = stays.presence(edges_s)
    hours_after = np.maximum(stays.departure_s - np.maximum(edges_s[-1], stays.arrival_s), 0) / HOUR_S
    due_kwh = stays.energy_kwh - stays.gained_kwh - hours_after * stays.power_kw * stays.efficiency
    room_kwh = np.maximum(stays.energy_kwh + stays.above_kwh - stays.gained_kwh, 0)
    spare_kwh = np.maximum(stays.gained_kwh + stays.below_kwh, 0)

    # The variables are c and d by vehicle and step, the shortfalls, the powers above the plan, and the distances.
    each = sparse.eye_array(count)
    running_hours = hours * np.tri(steps)
    gained = sparse.kron(sparse.diags_array(stays.efficiency), running_hours, format="csr")
    given = sparse.kron(sparse.diags_array(1 / stays.efficiency), running_hours, format="csr")
    last = slice(steps - 1, None, steps)
    total = sparse.kron(np.ones((1, count)), sparse.eye_array(steps), format="csr")
    first = sparse.kron(each, sparse.eye_array(1, steps), format="csr")
    rows_and_limits: list[tuple[list[Any], Floats]] = [
        ([gained, -given, None, None, None], room_kwh.repeat(steps)),
        ([-gained, given, None, None, None], spare_kwh.repeat(steps)),
        ([-gained[last], given[last], -each, None, None], -due_kwh),
        ([total[1:], -total[1:], None, -sparse.eye_array(steps - 1), None], later_kw[: steps - 1]),
        ([first, -first, None, None, -each], by_laxity_kw),
        ([-first, first, None, None, -each], -by_laxity_kw),
        ([total[:1], -total[:1], None, None, None], by_laxity_kw.sum(keepdims=True)),
    ]
    upper = np.concatenate([limits for _, limits in rows_and_limits])
    lower = np.append(np.full(len(upper) - 1, -np.inf), upper[-1])  # only the last row is an equation
    most_charge_kw = (stays.power_kw[:, None] * presence).ravel()
    most_discharge_kw = (stays.discharge_kw[:, None] * presence).ravel()
    high = np.concatenate([most_charge_kw, most_discharge_kw, np.full(2 * count + steps - 1, np.inf)])
    programme = LinearProgramme(sparse.block_array([row for row, _ in rows_and_limits], format="csr"))
    programme.price(np.repeat([0, 1, hours, _EPSILON * hours], [2 * count * steps, count, steps - 1, count]))
    try:
        _, solution = programme.minimise(np.zeros_like(high), high, lower, upper)
    except SolveError:  # the shares by laxity are feasible, so only rounding can cause this
        return by_laxity_kw
    charge_kw, discharge_kw = solution[: 2 * count * steps].reshape(2, count, steps)[..., 0]
    return np.asarray(charge_kw - discharge_kw)
