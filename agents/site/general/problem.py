"""Premises as a Problem that any coordinator can take."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from dercosim.agents.contract import Offer, Schedule, Solver, Statement
from dercosim.agents.optimisation.algebra.convex import CvxpyModel, FixedChoiceModel
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.problem import Problem
from dercosim.agents.site.general import responders
from dercosim.agents.site.general.formulation import ConvexFormulation
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import BatteryState, Flows, Planner, Premises
from dercosim.agents.site.general.search import own_plan
from dercosim.agents.site.metering import best_exports
from dercosim.agents.site.standard import SiteProblem
from dercosim.models.numerics.arrays import Bools, Floats

_HEURISTIC_RESPONDERS = {
    "mixed": responders.MilpResponder,
    "own": responders.CustomResponder,
    "finite": responders.DpResponder,
    "smooth": responders.NlpResponder,
}


@dataclass(frozen=True)
class PremisesProblem(Problem):
    """The problem of all the sites behind one meter, in the general site model. They are solved together."""

    premises: Premises
    standard: SiteProblem  # the same sites, for their rule and their wear
    earlier_plan: Plan | None = None  # its own plan, if it made one before it was tightened

    def __len__(self) -> int:
        return len(self.premises.assets)

    def offer(self) -> Offer:
        return self.premises.offer()

    def statement(self, *, cones: bool = True) -> Statement:
        return self._convex_formulation().with_miss_limits().statement(cones=cones)

    def cost(self, schedule: Schedule) -> float:
        """Return what a schedule costs as it will be billed, without the penalties that only steer a planner."""
        premises = self.premises
        orders = schedule.orders
        net_kw = schedule.p_kw.sum(axis=0)
        above_kw = net_kw - premises.contract_kw
        cost_per_hour = np.where(above_kw > 0, premises.buy, premises.sell) * above_kw
        cost_per_hour += premises.tier_fee * np.maximum(net_kw - premises.tier_kw, 0)
        wear_per_hour = self.standard.devices.battery.wear_per_hour(orders.battery_kw)
        unserved_per_hour = premises.unserved_per_kwh * orders.unserved_kw
        cost_per_hour += (wear_per_hour + unserved_per_hour).sum(axis=0)
        for asset, shed, backup_kw in zip(premises.assets, orders.shed, orders.backup_kw, strict=True):
            shed_per_kwh = asset.curtailable.cost_per_kwh if asset.curtailable else 0
            cost_per_hour += asset.backup_per_kwh * backup_kw + shed_per_kwh * shed * asset.load_kw
        return float(premises.hours @ cost_per_hour)

    def kernel(self) -> Solver:
        """Return the responder that answers signals for the premises' family of planners."""
        family = self.premises.family
        if family == "convex":
            return responders.ConvexResponder(self._convex_formulation, self.premises.limit_s)
        return _HEURISTIC_RESPONDERS[family](self._premises_to_search())

    def tightened(self, schedule: Schedule) -> Self:
        """Return the problem with each planner's trust region narrowed around a schedule, if that is loose."""
        if not schedule.loose.any():
            return self
        assets = list(self.premises.assets)
        for row, asset in enumerate(assets):
            if asset.storage:
                battery, planner = asset.storage
                path_kwh = np.append(battery.energy_kwh, schedule.energy_kwh[row])
                planner = planner.narrowed(battery, self.premises.hours, path_kwh, schedule.pv_kw[row])
                assets[row] = replace(asset, storage=(battery, planner))
        premises = replace(self.premises, assets=tuple(assets))
        cached_plan = vars(self).get("_own_plan")  # reading the property would start a search
        return replace(self, premises=premises, earlier_plan=cached_plan)

    def rule(self) -> Schedule:
        """Return the standard sites' self-consumption, under the premises' contract."""
        contract_kw = np.broadcast_to(self.premises.contract_kw, self.standard.load_kw.shape)
        meter = replace(self.standard.meter, contract_kw=contract_kw)
        return replace(self.standard, meter=meter).rule()

    @cached_property
    def _own_plan(self) -> Plan:
        """The plan of premises that are not convex, without any signal."""
        return self.earlier_plan or own_plan(self._premises_to_search())

    def _premises_to_search(self) -> Premises:
        """Return the premises as a planner that is not convex is given them.

        A local search cannot choose the meter's directions, so it takes those of a battery with linear losses.
        """
        if self.premises.family == "smooth":
            return self.premises.with_meter_directions(self.standard.exporting_steps()[0])
        return self.premises

    def _exporting_steps(self) -> Bools:
        """Mark the steps in which the cheapest plan of convex premises exports, wherever the bill is concave."""
        premises = self.premises
        power_range = premises.power_range
        if not power_range.undecided(premises.buy, premises.sell).any():
            return power_range.only_exports
        with MODELLING:
            importing_premises = premises.with_meter_directions(power_range.only_exports)
            importing = ConvexFormulation(premises=importing_premises, make_model=CvxpyModel).statement(cones=False)
        idle_kw = premises.idle_kw.sum(axis=0) - premises.contract_kw
        return best_exports(importing, premises.contract_kw, premises.buy, premises.sell, power_range, idle_kw)

    def _convex_formulation(self) -> ConvexFormulation:
        """Return the convex problem in which all that is not convex is fixed at the premises' own plan.

        PV, reactive power and the rest stay free.
        """
        premises = self.premises
        if premises.family == "convex":
            premises = premises.with_meter_directions(self._exporting_steps())
            return ConvexFormulation(premises=premises, make_model=CvxpyModel)
        plan = self._own_plan
        assets = list(premises.assets)
        for row, asset in enumerate(assets):
            if asset.storage:
                battery, planner = asset.storage
                if planner.family != "convex":
                    fixed = _FixedPowerPlanner(
                        limit_s=premises.limit_s, power_kw=plan.battery_kw[row], path_kwh=plan.path_kwh[row]
                    )
                    assets[row] = replace(asset, storage=(battery, fixed))
        exports = plan.schedule(premises).p_kw.sum(axis=0) < premises.contract_kw
        premises = replace(premises.with_meter_directions(exports), assets=tuple(assets))
        return ConvexFormulation(
            premises=premises, make_model=partial(FixedChoiceModel, choices=plan.choices), gap=plan.gap
        )


@dataclass(frozen=True, kw_only=True)
class _FixedPowerPlanner(Planner):
    """A convex stand-in for another planner, which holds the battery to the plan that the other one made."""

    limit_s: float
    power_kw: Floats
    path_kwh: Floats

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        model.require((flows.battery_kw - self.power_kw) / battery.power_kw == 0)
        return np.maximum(self.path_kwh, min(battery.min_kwh, battery.energy_kwh))  # a search's rounding may lie below
