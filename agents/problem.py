"""The one contract of every kind of agent, built in or a user's. Coordinators and workers know agents only by it."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Solver, Statement
from dercosim.agents.optimisation.solve import MODELLING, solve
from dercosim.models.numerics.arrays import Ints

_STRAYING = 1e-6  # share of a schedule's largest power, within which its cost is sought


class Problem(ABC):
    """The horizon problems of one or more sites of a kind. It is immutable, and can be sent to a worker."""

    is_whole: ClassVar[bool] = True  # its sites are solved together; or else `take` gives any of them

    @abstractmethod
    def offer(self) -> Offer: ...

    @abstractmethod
    def statement(self, *, cones: bool = True) -> Statement:
        """The convex problem. Without `cones`, it must be a quadratic programme that is no less strict."""

    @abstractmethod
    def rule(self) -> Schedule:
        """What the sites do without optimising. Devices can always follow it."""

    def kernel(self) -> Solver | None:
        """The kind's own way to answer a signal, if it has one. Otherwise cvxpy solves the statement."""
        return None

    def tightened(self, schedule: Schedule) -> Self:
        """The problem restricted so that the sites that are loose in `schedule` are less so, or not at all."""
        return self

    def cost(self, schedule: Schedule) -> float:
        """What a schedule costs its sites: by default, the least at which the statement gives its powers."""
        with MODELLING:
            own = self.statement()
            size_kw = np.abs([schedule.p_kw, schedule.q_kvar]).max() or 1.0
            strayed = cp.sum(cp.abs(own.p_kw - schedule.p_kw) + cp.abs(own.q_kvar - schedule.q_kvar)) / size_kw
            least = cp.Parameter(nonneg=True)
            nearest = cp.Problem(cp.Minimize(strayed), own.constraints)
            cheapest = cp.Problem(cp.Minimize(own.cost), [*own.constraints, strayed <= least + _STRAYING])
        # A schedule is feasible only to within its solver's rounding, so the nearest feasible one is costed.
        solver = cp.HIGHS if cheapest.is_lp() else cp.CLARABEL
        solve(nearest, solver)
        least.value = max(nearest.value, 0)
        solve(cheapest, solver)
        return float(np.asarray(own.cost.value))

    def take(self, rows: slice | Ints) -> Self:
        return self

    def __len__(self) -> int:
        return 1
