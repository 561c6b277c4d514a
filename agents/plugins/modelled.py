"""The problem of a user's agent that states only a Model."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.plugin_api import Horizon, Model, Modelled
from dercosim.agents.plugins.guard import ContractViolation, blame_plugin, check_convex, finite_array, require_instance
from dercosim.agents.problem import Problem
from dercosim.agents.site.general.device import MeterDevice
from dercosim.agents.site.general.formulation import ConvexFormulation
from dercosim.agents.site.general.premises import Asset, Premises
from dercosim.models.site.inverter import Inverters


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


class ModelProblem(Problem):
    """The problem of a `Modelled` agent, with its bill. Derive from this class to give the problem a kernel.

    It is the general site model with nothing but the agent behind the meter.
    """

    def __init__(self, agent: Modelled, horizon: Horizon, label: str = "") -> None:
        """`label` names the agent in errors."""
        self.agent = agent
        self.horizon = horizon
        self._unbilled = UnbilledProblem(agent=agent, horizon=horizon, label=label or type(agent).__name__)
        zero = np.zeros(len(horizon))
        no_inverter = Inverters.rated(np.zeros((1, 1)), np.ones((1, 1)))
        asset = Asset(
            load_kw=zero,
            load_kvar=zero,
            available_kw=zero,
            pv_inverter=no_inverter,
            battery_inverter=no_inverter,
            device=MeterDevice(problem=self._unbilled, concave_steps=horizon.export_price > horizon.import_price),
        )
        self._premises = Premises(
            times=horizon.times,
            hours=zero + horizon.hours,
            assets=(asset,),
            buy=horizon.import_price,
            sell=horizon.export_price,
            contract_kw=zero,
            has_contract=zero > 0,
        )

    def offer(self) -> Offer:
        return self._premises.offer()

    def statement(self, *, cones: bool = True) -> Statement:
        return ConvexFormulation.of(self._premises).statement(cones=cones)

    def rule(self) -> Schedule:
        return self._unbilled.rule()

    def cost(self, schedule: Schedule) -> float:
        # A derived class with a statement of its own may have costs beyond its model and its bill.
        if type(self).statement is not ModelProblem.statement:
            return super().cost(schedule)
        return self._premises.bill(schedule.p_kw[0]) + self._unbilled.cost(schedule)
