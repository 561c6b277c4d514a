"""Premises as a Problem that any coordinator can take."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dercosim.agents.contract import Offer, Schedule, Solver, Statement
from dercosim.agents.problem import Problem
from dercosim.agents.site.general import holding
from dercosim.agents.site.general.formulation import ConvexFormulation, with_rows
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import Premises
from dercosim.agents.site.general.responders import responder_for
from dercosim.agents.site.outcomes import SiteOutcomes
from dercosim.agents.site.standard import SiteProblem


@dataclass(frozen=True)
class PremisesProblem(Problem):
    """The problem of all the sites behind one meter, in the general site model. They are solved together."""

    premises: Premises
    standard: SiteProblem  # the same sites without their plug-ins, for their rule and their wear
    outcomes: SiteOutcomes | None = None  # of convex premises; others have `errors_kw`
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
        cost = premises.bill(schedule.p_kw.sum(axis=0))
        wear_per_hour = self.standard.devices.battery.wear_per_hour(orders.battery_kw)
        cost_per_hour = (wear_per_hour + premises.unserved_per_kwh * orders.unserved_kw).sum(axis=0)
        for row, asset in enumerate(premises.assets):
            shed_per_kwh = asset.curtailable.cost_per_kwh if asset.curtailable else 0
            cost_per_hour += asset.backup_per_kwh * orders.backup_kw[row]
            cost_per_hour += shed_per_kwh * orders.shed[row] * asset.load_kw
            if asset.device:
                cost += asset.device.problem.cost(schedule.take(slice(row, row + 1)))
        return cost + float(premises.hours @ cost_per_hour)

    def kernel(self) -> Solver:
        """Return the responder that answers signals for the premises' family of planners."""
        if holding.needs_held_batteries(self.premises):
            return responder_for(self.premises)
        return responder_for(self._premises_to_search, self.outcomes)

    def tightened(self, schedule: Schedule) -> Self:
        """Return the problem with each planner and each loose device restricted around a schedule that is loose."""
        if not schedule.loose.any():
            return self
        assets = list(self.premises.assets)
        for row, asset in enumerate(assets):
            if asset.storage:
                battery, planner = asset.storage
                path_kwh = np.append(battery.energy_kwh, schedule.energy_kwh[row])
                planner = planner.narrowed(battery, self.premises.hours, path_kwh, schedule.pv_kw[row])
                assets[row] = replace(asset, storage=(battery, planner))
            elif asset.device:
                problem = asset.device.problem.tightened(schedule.take(slice(row, row + 1)))
                assets[row] = replace(asset, device=replace(asset.device, problem=problem))
        premises = replace(self.premises, assets=tuple(assets))
        cached_plan = vars(self).get("_own_plan")  # reading the property would start a search
        return replace(self, premises=premises, earlier_plan=cached_plan)

    def rule(self) -> Schedule:
        """Return the standard sites' rule under the premises' contract. They see the plug-ins' rules as load."""
        standard = self.standard
        store_rows = [] if standard.stores is None else standard.stores.site.tolist()
        plug_ins = {
            row: asset.device.problem.rule()
            for row, asset in enumerate(self.premises.assets)
            if asset.device and row not in store_rows
        }
        plug_ins_kw = np.zeros_like(standard.load_kw)
        plug_ins_kw[0] = sum(schedule.p_kw[0] for schedule in plug_ins.values())
        contract_kw = np.broadcast_to(self.premises.contract_kw, standard.load_kw.shape)
        meter = replace(standard.meter, contract_kw=contract_kw)
        schedule = replace(standard, meter=meter, load_kw=standard.load_kw + plug_ins_kw).rule()
        return with_rows(replace(schedule, p_kw=schedule.p_kw - plug_ins_kw), plug_ins)

    @cached_property
    def _own_plan(self) -> Plan:
        """The plan of premises that are not convex, without any signal."""
        return self.earlier_plan or holding.searched_plan(self._premises_to_search)

    @cached_property
    def _premises_to_search(self) -> Premises:
        """The premises as a solver can take them.

        A local search cannot choose the meter's directions, so it takes those of a battery with linear losses.
        """
        if holding.needs_held_batteries(self.premises):
            return holding.with_held_batteries(self.premises)
        if self.premises.family == "smooth":
            return self.premises.with_meter_directions(self.standard.exporting_steps()[0])
        return self.premises

    def _convex_formulation(self) -> ConvexFormulation:
        """Return the convex problem in which all that is not convex is fixed at the premises' own plan."""
        premises = self._premises_to_search if holding.needs_held_batteries(self.premises) else self.premises
        if premises.family == "convex":
            return ConvexFormulation.of(premises, self.outcomes)
        return holding.formulation_around(premises, self._own_plan)
