"""Ways to schedule stores: exactly, in segments, by the convex hull, and by successive convexification."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.optimisation.trust_regions import WHOLE_REGION, TrustRegion
from dercosim.agents.planners.loss_models import LossFormulation
from dercosim.models.numerics.arrays import Floats
from dercosim.studies.scheduling.storage_units import StorageUnits

Method = Literal["exact", "segments", "relaxed", "sca", "sca-gn"]

MIP_GAP = 1e-7
_MOST_WASTE_MW = 1e-3  # ρ of eq. 3.19
_NARROWEST_MW = 1e-4  # ε of Algorithm 1


@dataclass(frozen=True, kw_only=True)
class StorageSchedule:
    """The solution of a scheduling problem. Arrays have the shape (stores, steps), or (generators, steps)."""

    cost: float
    power_mw: Floats
    loss_mw: Floats
    energy_mwh: Floats
    generation_mw: Floats
    gap: float = 0.0  # left when a time limit ended the search
    solves: int = 1

    def waste_mw(self, stores: StorageUnits) -> Floats:
        """Return the losses that the plan has and real stores would not."""
        return self.loss_mw - stores.loss_mw(self.power_mw)

    def is_realisable(self, stores: StorageUnits) -> bool:
        """Return whether no store wastes more than ρ in any step, which is the exactness check of eq. 3.19."""
        return bool(self.waste_mw(stores).max() <= _MOST_WASTE_MW)


Solve = Callable[[LossFormulation, TrustRegion], StorageSchedule]


def schedule(solve: Solve, stores: StorageUnits, method: Method, shrink: float, segments: int) -> StorageSchedule:
    """Solve a scheduling problem by one method. Only `exact` is sure to give a realisable schedule.

    Successive convexification (Algorithms 1 and 2) narrows a trust region around the relaxed solution until that is
    realisable. If a region has no solution, the last one found is returned, and it is not realisable. If the first
    solve fails, SolveError is raised.
    """
    if method in ("exact", "segments"):
        return solve(LossFormulation(form=method, segments=segments), WHOLE_REGION)
    hull = LossFormulation()
    solution = solve(hull, WHOLE_REGION)
    if method == "relaxed":
        return solution

    is_piecewise_linear = method == "sca" and not stores.losses.quadratic.any()
    region = WHOLE_REGION
    while region.width * stores.power_mw.max() >= _NARROWEST_MW and not solution.is_realisable(stores):
        centre_pu = solution.power_mw / stores.power_mw[:, None]
        region = region.narrowed(centre_pu, shrink, opens=is_piecewise_linear)
        try:
            narrower = solve(hull, region)
        except SolveError:
            break
        solution = replace(narrower, solves=solution.solves + 1)
    return solution


def assess(
    solution: StorageSchedule, stores: StorageUnits, method: Method, hours: float
) -> tuple[dict[str, Any], list[str]]:
    """Return the figures that say how far a schedule can be trusted, and notes on any doubt."""
    waste_mw = solution.waste_mw(stores)
    is_realisable = method == "segments" or solution.is_realisable(stores)
    notes = []
    if method == "segments":
        notes.append(f"the segments overstate a loss by up to {max(waste_mw.max(), 0):.2g} MW")
    if solution.gap:
        notes.append(f"a solve reached time_limit with a gap of {solution.gap:.3%}")
    if not is_realisable:
        cure = "; lower `shrink`, or use method=exact" if method.startswith("sca") else ""
        notes.append(f"the plan wastes energy as no real store can, so its cost cannot be achieved{cure}")

    if not is_realisable:
        status = "not_realisable"
    elif solution.gap:
        status = "time_limit"
    elif solution.solves == 1:
        status = "optimal"
    else:
        status = "feasible"
    figures = {
        "cost": solution.cost,
        "status": status,
        "gap": solution.gap,
        "solves": solution.solves,
        "wasted_mwh": hours * np.maximum(waste_mw, 0).sum(),
    }
    return figures, notes
