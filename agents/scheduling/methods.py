"""Three ways to schedule stores: exactly, by the convex hull of their losses, and by successive convexification."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dercosim.agents.proximal import SolveError
from dercosim.models.arrays import Floats
from dercosim.models.losses import Stores

Method = Literal["exact", "relaxed", "sca"]
Region = tuple[Floats, Floats]  # the least and most power of each store in each step

WASTE_MW = 1e-3  # ρ of eq. 3.19
_NARROWEST_MW = 1e-4  # ε of Algorithm 1


@dataclass(frozen=True)
class Solution:
    """Arrays have the shape (stores, steps), or (generators, steps)."""

    cost: float
    power_mw: Floats
    loss_mw: Floats
    generation_mw: Floats
    gap: float = 0.0  # left when a time limit ended the search
    solves: int = 1

    def waste_mw(self, stores: Stores) -> Floats:
        """Losses that the plan has and real stores would not."""
        return self.loss_mw - stores.loss_mw(self.power_mw)

    def is_realisable(self, stores: Stores) -> bool:
        """The exactness check, eq. 3.19."""
        return bool(self.waste_mw(stores).max() <= WASTE_MW)


# Solves with exact losses if it is given no region, else with their convex hull over the region.
Problem = Callable[[Region | None], Solution]


def schedule(problem: Problem, stores: Stores, steps: int, method: Method, shrink: float) -> Solution:
    """Raises SolveError if the first solve fails. Only `exact` is sure to be realisable."""
    if method == "exact":
        return problem(None)
    rated_mw = stores.power_mw * np.ones(steps)
    solution = problem((-rated_mw, rated_mw))
    return _convexified(problem, stores, solution, shrink) if method == "sca" else solution


def _convexified(problem: Problem, stores: Stores, solution: Solution, shrink: float) -> Solution:
    """Algorithm 1 (SCA-GN) for quadratic losses, and Algorithm 2 (SCA-PL) for linear ones.

    A shrinking trust region around the last powers pulls the chord down onto the losses. If a region has no
    solution, the last one found is returned, and it is not realisable.
    """
    rated_mw, width_mw = stores.power_mw, 2 * stores.power_mw
    while width_mw.max() >= _NARROWEST_MW and not solution.is_realisable(stores):
        width_mw = width_mw * (1 - shrink)
        low_mw = np.maximum(solution.power_mw - width_mw / 2, -rated_mw)
        high_mw = np.minimum(solution.power_mw + width_mw / 2, rated_mw)
        # Linear losses are exact over a whole direction, so a region within one opens to all of it.
        charging, discharging = ((side > 0) & (stores.quadratic_per_mw == 0) for side in (low_mw, -high_mw))
        low_mw = np.select([charging, discharging], [0, -rated_mw], low_mw)
        high_mw = np.select([charging, discharging], [rated_mw, 0], high_mw)
        try:
            solution = replace(problem((low_mw, high_mw)), solves=solution.solves + 1)
        except SolveError:
            break
    return solution
