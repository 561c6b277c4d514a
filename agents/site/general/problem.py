"""Premises as a Problem that any coordinator can take."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from dercosim.agents.contract import Offer, Schedule, Solver, Statement
from dercosim.agents.optimisation.algebra.convex import CvxpyModel, Decided
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.problem import Problem
from dercosim.agents.site.general import responders
from dercosim.agents.site.general.plan import ConvexFormulation, Plan
from dercosim.agents.site.general.premises import BatteryState, Flows, Planner, Premises
from dercosim.agents.site.general.search import own_plan
from dercosim.agents.site.metering import best_exports
from dercosim.agents.site.standard import SiteProblem
from dercosim.models.numerics.arrays import Bools, Floats

_HEURISTICS = {
    "mixed": responders.MilpResponder,
    "own": responders.CustomResponder,
    "finite": responders.DpResponder,
    "smooth": responders.NlpResponder,
}


@dataclass(frozen=True)
class PremisesProblem(Problem):
    premises: Premises
    standard: SiteProblem  # the same sites, for their rule
    earlier: Plan | None = None  # its own plan, if it made one before it was tightened

    def __len__(self) -> int:
        return len(self.premises.assets)

    def offer(self) -> Offer:
        return self.premises.offer()

    def statement(self, *, cones: bool = True) -> Statement:
        return self._stated().firm().statement(cones=cones)

    def cost(self, schedule: Schedule) -> float:
        """As it will be billed, without what only steers a planner."""
        premises, orders, net_kw = self.premises, schedule.orders, schedule.p_kw.sum(axis=0)
        above_kw = net_kw - premises.contract_kw
        rate = np.where(above_kw > 0, premises.buy, premises.sell) * above_kw
        rate += premises.tier_fee * np.maximum(net_kw - premises.tier_kw, 0)
        rate += (
            self.standard.devices.battery.wear_per_hour(orders.battery_kw)
            + premises.unserved_per_kwh * orders.unserved_kw
        ).sum(axis=0)
        for asset, shed, backup_kw in zip(premises.assets, orders.shed, orders.backup_kw, strict=True):
            shed_per_kwh = asset.curtailable.cost_per_kwh if asset.curtailable else 0
            rate += asset.backup_per_kwh * backup_kw + shed_per_kwh * shed * asset.load_kw
        return float(premises.hours @ rate)

    def kernel(self) -> Solver:
        if (family := self.premises.family) == "convex":
            return responders.ConvexResponder(self._stated, self.premises.limit_s)
        return _HEURISTICS[family](self._searched())

    def tightened(self, schedule: Schedule) -> Self:
        if not schedule.loose.any():
            return self
        assets = list(self.premises.assets)
        for row, asset in enumerate(assets):
            if asset.storage:
                battery, planner = asset.storage
                path_kwh = np.append(battery.energy_kwh, schedule.energy_kwh[row])
                planner = planner.narrowed(battery, self.premises.hours, path_kwh, schedule.pv_kw[row])
                assets[row] = replace(asset, storage=(battery, planner))
        return replace(self, premises=replace(self.premises, assets=tuple(assets)), earlier=vars(self).get("_own_plan"))

    def rule(self) -> Schedule:
        contract_kw = np.broadcast_to(self.premises.contract_kw, self.standard.load_kw.shape)
        return replace(self.standard, meter=replace(self.standard.meter, contract_kw=contract_kw)).rule()

    @cached_property
    def _own_plan(self) -> Plan:
        return self.earlier or own_plan(self._searched())

    def _searched(self) -> Premises:
        """A local search cannot choose the meter's directions, so it takes those of a battery with linear losses."""
        if self.premises.family == "smooth":
            return self.premises.one_way(self.standard.exporting_steps()[0])
        return self.premises

    def _exporting_steps(self) -> Bools:
        """The meter's direction in the cheapest plan of convex premises."""
        premises = self.premises
        reach = premises.power_range
        if not reach.undecided(premises.buy, premises.sell).any():
            return reach.only_exports
        with MODELLING:
            importing = ConvexFormulation(premises.one_way(reach.only_exports), CvxpyModel).statement(cones=False)
        idle_kw = premises.idle_kw.sum(axis=0) - premises.contract_kw
        return best_exports(importing, premises.contract_kw, premises.buy, premises.sell, reach, idle_kw)

    def _stated(self) -> ConvexFormulation:
        """What is not convex is fixed at the premises' own plan. PV, reactive power and the rest stay free."""
        premises = self.premises
        if premises.family == "convex":
            return ConvexFormulation(premises.one_way(self._exporting_steps()), CvxpyModel)
        plan, assets = self._own_plan, list(premises.assets)
        for row, asset in enumerate(assets):
            if asset.storage and asset.storage[1].family != "convex":
                fixed = _Fixed(limit_s=premises.limit_s, power_kw=plan.battery_kw[row], path_kwh=plan.path_kwh[row])
                assets[row] = replace(asset, storage=(asset.storage[0], fixed))
        exports = plan.schedule(premises).p_kw.sum(axis=0) < premises.contract_kw
        premises = replace(premises.one_way(exports), assets=tuple(assets))
        return ConvexFormulation(premises, partial(Decided, choices=plan.choices), plan.gap)


@dataclass(frozen=True, kw_only=True)
class _Fixed(Planner):
    limit_s: float
    power_kw: Floats
    path_kwh: Floats

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        model.require((flows.battery_kw - self.power_kw) / battery.power_kw == 0)
        return np.maximum(self.path_kwh, min(battery.min_kwh, battery.energy_kwh))  # a search's rounding may lie below
