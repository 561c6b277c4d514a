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
from dercosim.agents.plugins.guard import ContractViolation, blame_plugin, check_convex, finite_array, require_instance
from dercosim.agents.problem import Problem
from dercosim.agents.site.metering import PowerRange, best_exports, one_way, power_range
from dercosim.agents.site.standard import SiteProblem
from dercosim.models.numerics.arrays import Bools, Floats


@dataclass(frozen=True)
class UnbilledProblem(Problem):
    """The problem of a `Modelled` agent without its bill, as if power cost it nothing."""

    agent: Modelled
    horizon: Horizon
    label: str

    def offer(self) -> Offer:
        return self._offer

    def statement(self, *, cones: bool = True) -> Statement:
        """Return the agent's model as a statement, once it has been checked against the contract."""
        shape = (len(self.horizon),)
        with blame_plugin(self.label, "state", self.horizon.step):
            model = require_instance(self.agent.state(self.horizon), Model)
            if model.q_kvar is not None and not self._offer.flexible_kvar.any():
                raise ContractViolation("gave q_kvar, so the agent needs a flexible_kvar")
            # Adding a constant turns plain numbers into expressions.
            p_kw = cp.Constant(0) + model.p_kw
            cost = cp.Constant(0) + model.cost
            q_kvar = cp.Constant(np.zeros(shape)) if model.q_kvar is None else cp.Constant(0) + model.q_kvar
            for power in p_kw, q_kvar:
                if power.shape != shape:
                    raise ContractViolation(f"gave a power of the shape {power.shape}; it must be {shape}")
            check_convex(cost, [*model.constraints, p_kw == q_kvar])  # the equality is convex only if both are affine
        return Statement.of_power(self.horizon.hours, cost, model.constraints, p_kw[None], q_kvar[None])

    def rule(self) -> Schedule:
        return Schedule.of_power(self._offer.p_kw, self._offer.q_kvar)

    @cached_property
    def _offer(self) -> Offer:
        """The offer whose idle power is what the agent's rule gives."""
        with blame_plugin(self.label, "rule", self.horizon.step):
            p_kw = finite_array(self.agent.rule(self.horizon), (len(self.horizon),), "powers")[None]
        with blame_plugin(self.label, "flexible_kw", self.horizon.step):
            flexibilities = [self.agent.flexible_kw, getattr(self.agent, "flexible_kvar", 0)]
            flexible_kw, flexible_kvar = finite_array(flexibilities, (2,))
            if flexible_kw <= 0 or flexible_kvar < 0:
                raise ContractViolation("must be above 0")
        return Offer(
            p_kw=p_kw,
            q_kvar=0 * p_kw,
            flexible_kw=np.array([[flexible_kw]]),
            flexible_kvar=np.array([[flexible_kvar]]),
            convex=np.array([True]),
            heuristic=np.array([False]),
        )


class SharedMeterProblem(Problem):
    """The problem of sites behind one meter: their own problems, in which power costs nothing, and the meter's bill.

        bill = Σ hours·(export price·p + (import price − export price)·p⁺),   p the sum of the sites' net power

    The host is the prosumer whose meter it is, if there is one. Its row comes before those of the devices.
    """

    def __init__(self, horizon: Horizon, host: SiteProblem | None, device_problems: Sequence[Problem]) -> None:
        self.horizon = horizon
        self._host = host
        self._device_problems = device_problems
        self._cached_power_range: PowerRange | None = None

    @property
    def _site_problems(self) -> list[Problem]:
        return [self._host, *self._device_problems] if self._host else [*self._device_problems]

    def __len__(self) -> int:
        return len(self._site_problems)

    def offer(self) -> Offer:
        """Return the sites' offers, which are not convex if the meter has to choose its direction in any step."""
        offer = Offer.stack([problem.offer() for problem in self._site_problems])
        horizon = self.horizon
        if (horizon.export_price <= horizon.import_price).all():
            return offer
        undecided = self._power_range().undecided(horizon.import_price, horizon.export_price)
        return replace(offer, convex=offer.convex & ~undecided.any())

    def statement(self, *, cones: bool = True) -> Statement:
        buy = self.horizon.import_price
        sell = self.horizon.export_price
        if (sell > buy).any():
            buy, sell = one_way(buy, sell, self._exporting_steps())
        return self._statement_at(buy, sell, cones=cones)

    def _power_range(self) -> PowerRange:
        """Return bounds on the meter's net power, which are finite where exporting pays more than importing costs."""
        if self._cached_power_range is None:
            is_concave = self.horizon.export_price > self.horizon.import_price
            with MODELLING:
                ranges = [power_range(problem.statement(), is_concave) for problem in self._device_problems]
            if self._host:
                host_range = self._host.power_range
                ranges.append(PowerRange(lowest_kw=host_range.lowest_kw[0], highest_kw=host_range.highest_kw[0]))
            lowest_kw, highest_kw = np.sum(ranges, axis=0)
            self._cached_power_range = PowerRange(lowest_kw=lowest_kw, highest_kw=highest_kw)
        return self._cached_power_range

    def _exporting_steps(self) -> Bools:
        """Choose the steps in which the meter is taken to export, where the bill is concave."""
        buy = self.horizon.import_price
        sell = self.horizon.export_price
        meter_range = self._power_range()
        if not meter_range.undecided(buy, sell).any():
            return meter_range.only_exports
        importing_buy, importing_sell = one_way(buy, sell, meter_range.only_exports)
        importing = self._statement_at(importing_buy, importing_sell, cones=False)
        idle_kw = self.offer().p_kw.sum(axis=0)
        return best_exports(importing, np.zeros_like(buy), buy, sell, meter_range, idle_kw)

    def _statement_at(self, buy: Floats, sell: Floats, *, cones: bool) -> Statement:
        """Return the sites' statements joined, with the meter's bill at these prices."""
        statements = [problem.statement(cones=cones) for problem in self._site_problems]
        hours = self.horizon.hours
        p_kw = cp.vstack([statement.p_kw for statement in statements])
        q_kvar = cp.vstack([statement.q_kvar for statement in statements])
        net_kw = cp.sum(p_kw, axis=0)
        bill = hours * (sell @ net_kw + (buy - sell) @ cp.pos(net_kw))

        def schedule() -> Schedule:
            return Schedule.stack([statement.schedule() for statement in statements])

        return Statement(
            hours=hours,
            cost=sum((statement.cost for statement in statements), start=bill),
            constraints=[constraint for statement in statements for constraint in statement.constraints],
            p_kw=p_kw,
            q_kvar=q_kvar,
            schedule=schedule,
        )

    def cost(self, schedule: Schedule) -> float:
        """Return the meter's bill at the true prices, plus the sites' own costs."""
        horizon = self.horizon
        net_kw = schedule.p_kw.sum(axis=0)
        price = np.where(net_kw > 0, horizon.import_price, horizon.export_price)
        bill = horizon.hours * float(price @ net_kw)
        site_costs = [problem.cost(_site_schedule(schedule, row)) for row, problem in enumerate(self._site_problems)]
        return bill + sum(site_costs)

    def tightened(self, schedule: Schedule) -> Self:
        tightened = copy(self)
        first_device_row = 0
        if self._host:
            tightened._host = self._host.tightened(_site_schedule(schedule, 0))
            first_device_row = 1
        tightened._device_problems = [
            problem.tightened(_site_schedule(schedule, row))
            for row, problem in enumerate(self._device_problems, start=first_device_row)
        ]
        return tightened

    def rule(self) -> Schedule:
        """Return what the sites do without optimising. The host's battery sees the devices as load."""
        device_schedules = [problem.rule() for problem in self._device_problems]
        if not self._host:
            return Schedule.stack(device_schedules)
        devices_kw = sum(schedule.p_kw for schedule in device_schedules)
        with_devices = replace(self._host, load_kw=self._host.load_kw + devices_kw).rule()
        host_schedule = replace(with_devices, p_kw=with_devices.p_kw - devices_kw)
        return Schedule.stack([host_schedule, *device_schedules])


def _site_schedule(schedule: Schedule, row: int) -> Schedule:
    return schedule.take(slice(row, row + 1))


class ModelProblem(SharedMeterProblem):
    """The problem of a `Modelled` agent, with its bill. Derive from this class to give the problem a kernel."""

    def __init__(self, agent: Modelled, horizon: Horizon, label: str = "") -> None:
        """`label` names the agent in errors."""
        unbilled = UnbilledProblem(agent=agent, horizon=horizon, label=label or type(agent).__name__)
        super().__init__(horizon, host=None, device_problems=[unbilled])
        self.agent = agent

    def cost(self, schedule: Schedule) -> float:
        # A derived class with a statement of its own may have costs beyond its model and its bill.
        if type(self).statement is not SharedMeterProblem.statement:
            return Problem.cost(self, schedule)
        return super().cost(schedule)
