"""The one contract of every kind of agent, built in or a user's. Coordinators and workers know agents only by it."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Solver, Statement
from dercosim.agents.proximal import MODELLING, solve
from dercosim.models.arrays import Ints

_STRAYING = 1e3  # per kW and step, from a schedule whose cost is sought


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
            strayed = cp.sum(cp.abs(own.p_kw - schedule.p_kw) + cp.abs(own.q_kvar - schedule.q_kvar))
            model = cp.Problem(cp.Minimize(own.cost + _STRAYING * strayed), own.constraints)
        solve(model, cp.CLARABEL)
        return float(np.asarray(own.cost.value))

    def take(self, rows: slice | Ints) -> Self:
        return self

    def __len__(self) -> int:
        return 1
