"""Ways to schedule stores: exactly, in segments, by the convex hull, and by successive convexification."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.optimisation.trust_regions import WHOLE, Region
from dercosim.agents.planners.loss_models import LossFormulation, state_losses
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Floats, Rows

Method = Literal["exact", "segments", "relaxed", "sca", "sca-gn"]

GAP = 1e-7
WASTE_MW = 1e-3  # ρ of eq. 3.19
_NARROWEST_MW = 1e-4  # ε of Algorithm 1


@dataclass(frozen=True)
class Stores(Rows):
    """Arrays have one entry a store, or the shape (stores, steps)."""

    min_mwh: Floats
    max_mwh: Floats
    initial_mwh: Floats
    power_mw: Floats
    losses: Losses

    def loss_mw(self, power_mw: Floats) -> Floats:
        return (self.power_mw * self.losses.at(power_mw.T / self.power_mw)).T

    def follow(self, wanted_mw: Floats, hours: float) -> tuple[Floats, Floats]:
        """The plant: the power that its primary controller allows in each step, and the energy after it."""
        energy, low, high = (each / self.power_mw for each in (self.initial_mwh, self.min_mwh, self.max_mwh))
        steps = []
        for wanted in wanted_mw.T / self.power_mw:
            power, energy = self.losses.follow(wanted, energy, low, high, hours)
            steps.append((power, energy))
        power_mw, path_mwh = (self.power_mw * np.array(steps)).transpose(1, 2, 0)
        return power_mw, path_mwh

    def state(
        self, model: Algebra, hours: float, how: LossFormulation, region: Region
    ) -> list[tuple[Expr, Expr, Expr]]:
        """Eqs. 3.1 and 3.2: each store's power, losses and energy after each step."""
        stated = []
        for k, rated_mw in enumerate(self.power_mw.tolist()):
            losses, power = self.losses.take(slice(k, k + 1)), model.variable(-1, 1)
            own = (
                region
                if region.is_whole
                else Region(np.asarray(region.low)[k], np.asarray(region.high)[k], region.width)
            )
            loss, (kept, gain) = state_losses(model, str(k), losses, power, how, own), losses.decay(hours)
            low, high = (
                np.append(self.initial_mwh[k], np.full(model.steps, end[k])) for end in (self.min_mwh, self.max_mwh)
            )
            path_mwh = model.variable(low, high)
            model.require(path_mwh[1:] == kept.item() * path_mwh[:-1] + gain.item() * rated_mw * (power - loss))
            stated.append((rated_mw * power, rated_mw * loss, path_mwh[1:]))
        return stated


@dataclass(frozen=True)
class StorageSchedule:
    """Arrays have the shape (stores, steps), or (generators, steps)."""

    cost: float
    power_mw: Floats
    loss_mw: Floats
    energy_mwh: Floats
    generation_mw: Floats
    gap: float = 0.0  # left when a time limit ended the search
    solves: int = 1

    def waste_mw(self, stores: Stores) -> Floats:
        """Losses that the plan has and real stores would not."""
        return self.loss_mw - stores.loss_mw(self.power_mw)

    def is_realisable(self, stores: Stores) -> bool:
        """The exactness check, eq. 3.19."""
        return bool(self.waste_mw(stores).max() <= WASTE_MW)


def values(model: Algebra, stated: list[tuple[Expr, Expr, Expr]]) -> tuple[Floats, Floats, Floats]:
    power_mw, loss_mw, energy_mwh = np.array([[model.value(part) for part in each] for each in stated]).swapaxes(0, 1)
    return power_mw, loss_mw, energy_mwh


SchedulingProblem = Callable[[LossFormulation, Region], StorageSchedule]


def schedule(
    problem: SchedulingProblem, stores: Stores, method: Method, shrink: float, segments: int
) -> StorageSchedule:
    """Raises SolveError if the first solve fails. Only `exact` is sure to be realisable.

    If a trust region has no solution, the last one found is returned, and it is not realisable.
    """
    if method in ("exact", "segments"):
        return problem(LossFormulation(method, segments), WHOLE)
    region, solution = WHOLE, problem(LossFormulation(), WHOLE)
    opens = method == "sca" and not stores.losses.quadratic.any()
    while (
        method != "relaxed"
        and region.width * stores.power_mw.max() >= _NARROWEST_MW
        and not solution.is_realisable(stores)
    ):
        region = region.narrowed(solution.power_mw / stores.power_mw[:, None], shrink, opens=opens)
        try:
            solution = replace(problem(LossFormulation(), region), solves=solution.solves + 1)
        except SolveError:
            break
    return solution
