"""The one contract of every kind of agent, built in or a user's. Coordinators and workers know agents only by it."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Solver, Statement
from dercosim.agents.optimisation.solve import MODELLING, solve
from dercosim.models.numerics.arrays import Ints

_DISTANCE_TOLERANCE = 1e-6  # share of a schedule's largest power, within which its cost is sought


class Problem(ABC):
    """The horizon problems of one or more sites of a kind. A problem is immutable, and can be sent to a worker."""

    is_whole: ClassVar[bool] = True  # its sites must be solved together; if false, `take` gives any of them

    @abstractmethod
    def offer(self) -> Offer:
        """Return the sites' idle power and flexibility."""

    @abstractmethod
    def statement(self, *, cones: bool = True) -> Statement:
        """Return the convex problem. Without `cones`, it must be a quadratic programme that is no less strict."""

    @abstractmethod
    def rule(self) -> Schedule:
        """Return what the sites do without optimising. Devices can always follow this schedule."""

    def kernel(self) -> Solver | None:
        """Return the kind's own solver for a signal, or None to have cvxpy solve the statement."""
        return None

    def tightened(self, schedule: Schedule) -> Self:
        """Return the problem restricted so that the sites that are loose in `schedule` are less so, or not at all."""
        return self

    def cost(self, schedule: Schedule) -> float:
        """Return what a schedule costs its sites: by default, the least cost at which the statement gives its powers.

        A schedule is feasible only to within its solver's rounding, so the nearest feasible one is costed.
        """
        with MODELLING:
            statement = self.statement()
            size_kw = np.abs([schedule.p_kw, schedule.q_kvar]).max() or 1.0
            deviations = cp.abs(statement.p_kw - schedule.p_kw) + cp.abs(statement.q_kvar - schedule.q_kvar)
            distance = cp.sum(deviations) / size_kw
            least_distance = cp.Parameter(nonneg=True)
            nearest = cp.Problem(cp.Minimize(distance), statement.constraints)
            stays_near = distance <= least_distance + _DISTANCE_TOLERANCE
            cheapest = cp.Problem(cp.Minimize(statement.cost), [*statement.constraints, stays_near])
        solver = cp.HIGHS if cheapest.is_lp() else cp.CLARABEL
        solve(nearest, solver)
        least_distance.value = max(nearest.value, 0)
        solve(cheapest, solver)
        return float(np.asarray(statement.cost.value))

    def take(self, rows: slice | Ints) -> Self:
        """Return the problem of the sites in these rows. A problem that `is_whole` returns itself."""
        return self

    def lead_rows(self) -> Ints:
        """Return each site's row, or that of the first of the adjacent sites with which it must be solved together."""
        return np.zeros(len(self), dtype=np.int64) if self.is_whole else np.arange(len(self))

    def __len__(self) -> int:
        """Return the number of sites."""
        return 1
