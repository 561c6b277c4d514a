"""The problem of an agent that states only a Model, and of several sites that share a meter."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.plugin_api import Horizon, Model, Modelled
from dercosim.agents.plugins.guard import ContractViolation, blame_plugin, check_convex, checked, of_kind
from dercosim.agents.problem import Problem
from dercosim.agents.site.metering import PowerRange, best_exports, one_way, power_range
from dercosim.agents.site.standard import SiteProblem
from dercosim.models.numerics.arrays import Bools, Floats


@dataclass(frozen=True)
class UnbilledProblem(Problem):
    """An agent's model, as one who pays nothing for power."""

    agent: Modelled
    horizon: Horizon
    label: str

    def offer(self) -> Offer:
        return self._offer

    def statement(self, *, cones: bool = True) -> Statement:
        shape = (len(self.horizon),)
        with blame_plugin(self.label, "state", self.horizon.step):
            model = of_kind(self.agent.state(self.horizon), Model)
            if model.q_kvar is not None and not self._offer.flexible_kvar.any():
                raise ContractViolation("gave q_kvar, so the agent needs a flexible_kvar")
            p_kw, cost = cp.Constant(0) + model.p_kw, cp.Constant(0) + model.cost
            q_kvar = cp.Constant(np.zeros(shape)) if model.q_kvar is None else cp.Constant(0) + model.q_kvar
            if p_kw.shape != shape or q_kvar.shape != shape:
                wrong = q_kvar.shape if p_kw.shape == shape else p_kw.shape
                raise ContractViolation(f"gave a power of the shape {wrong}; it must be {shape}")
            check_convex(cost, [*model.constraints, p_kw == q_kvar])
        return Statement.of_power(self.horizon.hours, cost, model.constraints, p_kw[None], q_kvar[None])

    def rule(self) -> Schedule:
        return Schedule.of_power(self._offer.p_kw, self._offer.q_kvar)

    @cached_property
    def _offer(self) -> Offer:
        with blame_plugin(self.label, "rule", self.horizon.step):
            p_kw = checked(self.agent.rule(self.horizon), (len(self.horizon),), "powers")[None]
        with blame_plugin(self.label, "flexible_kw", self.horizon.step):
            sizes = checked([self.agent.flexible_kw, getattr(self.agent, "flexible_kvar", 0)], (2,))
            if sizes[0] <= 0 or sizes[1] < 0:
                raise ContractViolation("must be above 0")
        return Offer(p_kw, 0 * p_kw, sizes[None, :1], sizes[None, 1:], np.array([True]), np.array([False]))


class SharedMeterProblem(Problem):
    """Problems whose own power costs nothing, and the bill of the meter that they share."""

    def __init__(self, horizon: Horizon, host: SiteProblem | None, device_problems: Sequence[Problem]) -> None:
        self.horizon, self._host, self._device_problems = horizon, host, device_problems
        self._reach: PowerRange | None = None

    @property
    def _parts(self) -> list[Problem]:
        return [self._host, *self._device_problems] if self._host else [*self._device_problems]

    def __len__(self) -> int:
        return len(self._parts)

    def offer(self) -> Offer:
        offer, horizon = Offer.stack([part.offer() for part in self._parts]), self.horizon
        if (horizon.export_price <= horizon.import_price).all():
            return offer
        undecided = self._power_range().undecided(horizon.import_price, horizon.export_price)
        return replace(offer, convex=offer.convex & ~undecided.any())

    def statement(self, *, cones: bool = True) -> Statement:
        buy, sell = self.horizon.import_price, self.horizon.export_price
        if (sell > buy).any():
            buy, sell = one_way(buy, sell, self._exporting_steps())
        return self._billed(buy, sell, cones=cones)

    def _power_range(self) -> PowerRange:
        if self._reach is None:
            concave = self.horizon.export_price > self.horizon.import_price
            with MODELLING:
                ranges = [power_range(device_problem.statement(), concave) for device_problem in self._device_problems]
            if self._host:
                ranges.append(PowerRange(*(bound_kw[0] for bound_kw in self._host.power_range)))
            self._reach = PowerRange(*np.sum(ranges, axis=0))
        return self._reach

    def _exporting_steps(self) -> Bools:
        buy, sell = self.horizon.import_price, self.horizon.export_price
        reach = self._power_range()
        if not reach.undecided(buy, sell).any():
            return reach.only_exports
        importing = self._billed(*one_way(buy, sell, reach.only_exports), cones=False)
        idle_kw = self.offer().p_kw.sum(axis=0)
        return best_exports(importing, np.zeros_like(buy), buy, sell, reach, idle_kw)

    def _billed(self, buy: Floats, sell: Floats, *, cones: bool) -> Statement:
        parts, hours = [part.statement(cones=cones) for part in self._parts], self.horizon.hours
        p_kw, q_kvar = cp.vstack([part.p_kw for part in parts]), cp.vstack([part.q_kvar for part in parts])
        net_kw = cp.sum(p_kw, axis=0)
        cost = sum((part.cost for part in parts), hours * (sell @ net_kw + (buy - sell) @ cp.pos(net_kw)))
        constraints = [constraint for part in parts for constraint in part.constraints]
        return Statement(
            hours, cost, constraints, p_kw, q_kvar, lambda: Schedule.stack([part.schedule() for part in parts])
        )

    def cost(self, schedule: Schedule) -> float:
        net_kw, horizon = schedule.p_kw.sum(axis=0), self.horizon
        bill = horizon.hours * float(np.where(net_kw > 0, horizon.import_price, horizon.export_price) @ net_kw)
        return bill + sum(part.cost(schedule.take(slice(row, row + 1))) for row, part in enumerate(self._parts))

    def tightened(self, schedule: Schedule) -> Self:
        own, rows = copy(self), (schedule.take(slice(row, row + 1)) for row in range(len(self)))
        own._host = self._host and self._host.tightened(next(rows))
        own._device_problems = [device_problem.tightened(next(rows)) for device_problem in self._device_problems]
        return own

    def rule(self) -> Schedule:
        """The host's battery sees the lodgers as load."""
        own = [device_problem.rule() for device_problem in self._device_problems]
        if not self._host:
            return Schedule.stack(own)
        others_kw = sum(each.p_kw for each in own)
        host = replace(self._host, load_kw=self._host.load_kw + others_kw).rule()
        return Schedule.stack([replace(host, p_kw=host.p_kw - others_kw), *own])


class ModelProblem(SharedMeterProblem):
    """An agent's model with its bill. Derive from it to give it a kernel."""

    def __init__(self, agent: Modelled, horizon: Horizon, label: str = "") -> None:
        """`label` names the agent in errors."""
        super().__init__(horizon, None, [UnbilledProblem(agent, horizon, label or type(agent).__name__)])
        self.agent = agent

    def cost(self, schedule: Schedule) -> float:
        is_restated = (
            type(self).statement is not SharedMeterProblem.statement
        )  # and so may cost more than its model and bill
        return Problem.cost(self, schedule) if is_restated else super().cost(schedule)
