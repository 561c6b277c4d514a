"""The Problem that a user's agent poses, held to the contract."""

from contextlib import AbstractContextManager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp

from dercosim.agents.contract import Offer, Schedule, Signal, Solver, Statement
from dercosim.agents.plugin_api import Horizon
from dercosim.agents.plugins.guard import ContractViolation, blame_plugin, check_convex, finite_array, require_instance
from dercosim.agents.problem import Problem


@dataclass(frozen=True)
class PluginProblem(Problem):
    """A wrapper around a user's problem of one site, which checks all that the problem's methods return."""

    wrapped: Problem
    horizon: Horizon
    label: str

    def offer(self) -> Offer:
        """Return a checked copy of the user's offer."""
        with self._blame("offer"):
            offer = require_instance(self.wrapped.offer(), Offer)
            p_kw = finite_array(offer.p_kw, self._shape, "powers")
            q_kvar = finite_array(offer.q_kvar, self._shape, "powers")
            flexible_kw = finite_array(offer.flexible_kw, (1, 1), "flexibilities")
            flexible_kvar = finite_array(offer.flexible_kvar, (1, 1), "flexibilities")
            if flexible_kw.item() <= 0 or flexible_kvar.item() < 0:
                raise ContractViolation("gave a flexibility that is not above 0")
            return Offer(
                p_kw=p_kw,
                q_kvar=q_kvar,
                flexible_kw=flexible_kw,
                flexible_kvar=flexible_kvar,
                convex=finite_array(offer.convex, (1,), "flags") > 0,
                heuristic=finite_array(offer.heuristic, (1,), "flags") > 0,
            )

    def statement(self, *, cones: bool = True) -> Statement:
        """Return the user's statement, once its shapes and its convexity have been checked."""
        with self._blame("statement"):
            statement = require_instance(self.wrapped.statement(), Statement)
            # Adding a constant turns plain numbers into expressions.
            cost = cp.Constant(0) + statement.cost
            p_kw = cp.Constant(0) + statement.p_kw
            q_kvar = cp.Constant(0) + statement.q_kvar
            if wrong_shapes := {p_kw.shape, q_kvar.shape} - {self._shape}:
                wrong_shape = wrong_shapes.pop()
                raise ContractViolation(f"gave a power of the shape {wrong_shape}; it must be {self._shape}")
            # The equality is convex only if both powers are affine.
            check_convex(cost, [*statement.constraints, p_kw == q_kvar])

        def schedule() -> Schedule:
            with self._blame("the statement's schedule"):
                return self._check_schedule(statement.schedule())

        return Statement(
            hours=self.horizon.hours,
            cost=cost,
            constraints=list(statement.constraints),
            p_kw=p_kw,
            q_kvar=q_kvar,
            schedule=schedule,
        )

    def rule(self) -> Schedule:
        with self._blame("rule"):
            return self._check_schedule(self.wrapped.rule())

    def kernel(self) -> Solver | None:
        """Return the user's solver, if there is one, wrapped so that it gets a copy of each signal."""
        with self._blame("kernel"):
            solver = self.wrapped.kernel()
        if solver is None:
            return None

        def answer(signal: Signal) -> Schedule:
            with self._blame("kernel"):
                return self._check_schedule(solver(deepcopy(signal)))

        return answer

    def tightened(self, schedule: Schedule) -> Self:
        with self._blame("tightened"):
            tightened = require_instance(self.wrapped.tightened(schedule), Problem)
        return replace(self, wrapped=tightened)

    def cost(self, schedule: Schedule) -> float:
        with self._blame("cost"):
            return float(finite_array(self.wrapped.cost(schedule), (), "the cost"))

    @property
    def _shape(self) -> tuple[int, int]:
        return 1, len(self.horizon)

    def _blame(self, method: str) -> AbstractContextManager[None]:
        return blame_plugin(self.label, method, self.horizon.step)

    def _check_schedule(self, returned: Any) -> Schedule:
        """Return a checked copy of the user's schedule. Its orders are dropped, as `act` is sent the net power."""
        schedule = require_instance(returned, Schedule)
        p_kw = finite_array(schedule.p_kw, self._shape, "powers")
        q_kvar = finite_array(schedule.q_kvar, self._shape, "powers")
        energy_kwh = finite_array(schedule.energy_kwh, self._shape, "energies")
        loose = finite_array(schedule.loose, (1,), "loose") > 0
        return replace(Schedule.of_power(p_kw, q_kvar), energy_kwh=energy_kwh, loose=loose)
