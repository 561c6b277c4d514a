"""The Problem that a user's agent poses, held to the contract. It is of one site."""

from contextlib import AbstractContextManager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp

from dercosim.agents.contract import Offer, Schedule, Signal, Solver, Statement
from dercosim.agents.plugin_api import Horizon
from dercosim.agents.plugins.guard import ContractViolation, blame_plugin, check_convex, checked, of_kind
from dercosim.agents.problem import Problem


@dataclass(frozen=True)
class PluginProblem(Problem):
    own: Problem
    horizon: Horizon
    label: str

    def offer(self) -> Offer:
        with self._calling("offer"):
            offer = of_kind(self.own.offer(), Offer)
            p_kw, q_kvar = (checked(power, self._shape, "powers") for power in (offer.p_kw, offer.q_kvar))
            kw, kvar = (checked(size, (1, 1), "flexibilities") for size in (offer.flexible_kw, offer.flexible_kvar))
            if kw.item() <= 0 or kvar.item() < 0:
                raise ContractViolation("gave a flexibility that is not above 0")
            convex, heuristic = (checked(flag, (1,), "flags") > 0 for flag in (offer.convex, offer.heuristic))
        return Offer(p_kw, q_kvar, kw, kvar, convex, heuristic)

    def statement(self, *, cones: bool = True) -> Statement:
        with self._calling("statement"):
            own = of_kind(self.own.statement(), Statement)
            cost, p_kw, q_kvar = (cp.Constant(0) + part for part in (own.cost, own.p_kw, own.q_kvar))
            if wrong := {p_kw.shape, q_kvar.shape} - {self._shape}:
                raise ContractViolation(f"gave a power of the shape {wrong.pop()}; it must be {self._shape}")
            check_convex(cost, [*own.constraints, p_kw == q_kvar])

        def schedule() -> Schedule:
            with self._calling("the statement's schedule"):
                return self._sound(own.schedule())

        return Statement(self.horizon.hours, cost, list(own.constraints), p_kw, q_kvar, schedule)

    def rule(self) -> Schedule:
        with self._calling("rule"):
            return self._sound(self.own.rule())

    def kernel(self) -> Solver | None:
        with self._calling("kernel"):
            if (solver := self.own.kernel()) is None:
                return None

        def answer(signal: Signal) -> Schedule:
            with self._calling("kernel"):
                return self._sound(solver(deepcopy(signal)))

        return answer

    def tightened(self, schedule: Schedule) -> Self:
        with self._calling("tightened"):
            return replace(self, own=of_kind(self.own.tightened(schedule), Problem))

    def cost(self, schedule: Schedule) -> float:
        with self._calling("cost"):
            return float(checked(self.own.cost(schedule), (), "the cost"))

    @property
    def _shape(self) -> tuple[int, int]:
        return 1, len(self.horizon)

    def _calling(self, method: str) -> AbstractContextManager[None]:
        return blame_plugin(self.label, method, self.horizon.step)

    def _sound(self, given: Any) -> Schedule:
        """Whatever its orders, `act` is sent its net power."""
        own = of_kind(given, Schedule)
        p_kw, q_kvar = (checked(power, self._shape, "powers") for power in (own.p_kw, own.q_kvar))
        energy_kwh, loose = checked(own.energy_kwh, self._shape, "energies"), checked(own.loose, (1,), "loose") > 0
        return replace(Schedule.of_power(p_kw, q_kvar), energy_kwh=energy_kwh, loose=loose)
