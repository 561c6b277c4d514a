"""The convex statement of premises in cvxpy, which adds the devices and the inverters' reactive power to the model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.optimisation.algebra.model import Expr, Values
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.site.device_models import state_inverter
from dercosim.agents.site.general.balance import limit_misses, state_premises
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import Asset, Flows, Premises
from dercosim.agents.site.metering import best_exports
from dercosim.agents.site.outcomes import SiteOutcomes
from dercosim.models.site.inverter import Inverters


class _StatedPremises(NamedTuple):
    """Premises in a model, whose cost leaves out the devices' own. The statement has the whole cost."""

    model: CvxpyModel
    flows: list[Flows]
    statement: Statement


@dataclass(frozen=True)
class ConvexFormulation:
    """Premises as a convex problem, with the inverters' circles."""

    premises: Premises
    make_model: Callable[[int], CvxpyModel]  # from the number of steps; the model relaxes or fixes what is not convex
    gap: float = 0.0  # of the search that made the model's choices
    outcomes: SiteOutcomes | None = None  # which make it a two-stage programme

    @classmethod
    def of(cls, premises: Premises, outcomes: SiteOutcomes | None = None) -> Self:
        """Return the problem of convex premises, whose meter runs as in the cheapest plan where the bill is concave."""
        power_range = premises.power_range
        exports = power_range.only_exports
        if power_range.undecided(premises.buy, premises.sell).any():
            with MODELLING:
                importing = cls(premises.with_meter_directions(exports), CvxpyModel).statement(cones=False)
            idle_kw = premises.idle_kw.sum(axis=0) - premises.contract_kw
            exports = best_exports(importing, premises.contract_kw, premises.buy, premises.sell, power_range, idle_kw)
        return cls(premises=premises.with_meter_directions(exports), make_model=CvxpyModel, outcomes=outcomes)

    def offer(self) -> Offer:
        return self.premises.offer()

    def with_load_first(self) -> Self:
        """Return the same problem, in which no device's demand, however dear, can leave more load unserved.

        It finds how much goes unserved if the devices' own costs do not count.
        """
        cases = self._cases()
        if not self.premises.has_devices or not any(premises.shortage_kw.any() for premises in cases):
            return self
        with MODELLING:
            model = self._state(cones=None).model
        if "load" not in model.missed_kwh:
            return self
        model.minimise(self.premises.typical_step_cost, self.premises.limit_s)
        most_missed_kwh = {**self.premises.most_missed_kwh, "load": model.missed()["load"]}
        return replace(self, premises=replace(self.premises, most_missed_kwh=most_missed_kwh))

    def with_miss_limits(self) -> Self:
        """Return the same problem, in which no price can make the site miss more of its own limits than it would alone.

        It solves the site's own problem to find how much that is.
        """
        formulation = self.with_load_first()
        with MODELLING:
            stated = formulation._state(cones=None)
        if not stated.model.missed_kwh:
            return self
        self._solve(stated)
        return replace(self, premises=replace(self.premises, most_missed_kwh=stated.model.missed()))

    def own_schedule(self) -> Schedule:
        """Return the cheapest schedule without any signal, in which the inverters give no reactive support."""
        formulation = self.with_load_first()
        with MODELLING:
            stated = formulation._state(cones=None)
        self._solve(stated)
        return stated.statement.schedule()

    def _solve(self, stated: _StatedPremises) -> None:
        stated.model.cost = stated.statement.cost
        stated.model.minimise(self.premises.typical_step_cost, self.premises.limit_s)

    def statement(self, *, cones: bool = True) -> Statement:
        """State the problem in cvxpy. Without `cones`, a polygon stands for each inverter's circle."""
        return self._state(cones).statement

    def _cases(self) -> list[Premises]:
        """Return the premises in each outcome, or else as they are."""
        if self.outcomes is None:
            return [self.premises]
        site_count = len(self.premises.assets)
        conditions = self.outcomes.conditions
        first_rows = range(0, len(conditions.load_kw), site_count)
        premises = replace(self.premises, most_missed_kwh={})  # the limits hold for all outcomes together
        return [premises.under(conditions.take(slice(first, first + site_count))) for first in first_rows]

    def _state(self, cones: bool | None) -> _StatedPremises:
        """State the problem in a new model. If `cones` is None, the inverters' free reactive power is left out."""
        cases = self._cases()
        stated = [self._state_case(premises, cones) for premises in cases]
        if self.outcomes is None:
            return stated[0]
        model = self.make_model(self.premises.steps)
        for case in stated:
            model.merge(case.model)
        limit_misses(model, self.premises)
        flows = [asset_flows for case in stated for asset_flows in case.flows]
        statements = [case.statement for case in stated]
        by_outcome = Statement(
            hours=statements[0].hours,
            cost=cp.sum(cp.hstack([statement.cost for statement in statements])),
            constraints=model.constraints,
            p_kw=cp.vstack([statement.p_kw for statement in statements]),
            q_kvar=cp.vstack([statement.q_kvar for statement in statements]),
            schedule=lambda: Schedule.stack([statement.schedule() for statement in statements]),
        )
        model.require(*_first_stage_ties(self.outcomes, cases, flows))
        statement = self.outcomes.mean(by_outcome, self.premises.export_kw)
        return _StatedPremises(model=model, flows=flows, statement=statement)

    def _state_case(self, premises: Premises, cones: bool | None) -> _StatedPremises:
        model = self.make_model(premises.steps)
        flows = state_premises(model, premises)
        q_kvar = []
        for asset, asset_flows in zip(premises.assets, flows, strict=True):
            if asset_flows.device:
                q_kvar.append(asset_flows.device.q_kvar[0])
            else:
                q_kvar.append(_state_reactive_power(model, asset, asset_flows, cones))
        devices = {row: asset_flows.device for row, asset_flows in enumerate(flows) if asset_flows.device}

        def schedule() -> Schedule:
            planned = Plan.read(model, premises, flows, self.gap).schedule(premises)
            return with_rows(planned, {row: device.schedule() for row, device in devices.items()})

        statement = Statement(
            hours=float(premises.hours[0]),
            cost=sum((device.cost for device in devices.values()), start=model.cost),
            constraints=model.constraints,
            p_kw=cp.vstack([asset_flows.p_kw for asset_flows in flows]),
            q_kvar=cp.vstack(q_kvar),
            schedule=schedule,
        )
        return _StatedPremises(model=model, flows=flows, statement=statement)


def with_rows(schedule: Schedule, replacements: dict[int, Schedule]) -> Schedule:
    """Return a schedule with some of its sites replaced, each by a schedule of one site."""
    if not replacements:
        return schedule
    rows = range(len(schedule.p_kw))
    return Schedule.stack([replacements.get(row) or schedule.take(slice(row, row + 1)) for row in rows])


def _first_stage_ties(outcomes: SiteOutcomes, cases: list[Premises], flows: list[Flows]) -> list[cp.Constraint]:
    """Return the constraints that give all outcomes the same orders in the first stage.

    Where an outcome's load and PV alone would pass a limit of the meter, the plant departs from the orders by itself.
    So there, and by that much, PV may give less, and the batteries and the back-up generators more.
    """
    zero = np.zeros(cases[0].steps)

    def stacked(name: str) -> cp.Expression:
        return cp.vstack([getattr(asset_flows, name) for asset_flows in flows])

    conditions = outcomes.conditions
    surplus_kw = np.maximum(outcomes.at_meter(conditions.available_kw - conditions.load_kw) - cases[0].export_kw, 0)
    shortage_kw = np.array([premises.shortage_kw for premises in cases])
    ties = outcomes.tie_pv(stacked("pv_kw"), below=surplus_kw)
    ties += outcomes.tie(stacked("battery_kw"), below=shortage_kw)
    ties += outcomes.tie(-stacked("backup_kw"), below=shortage_kw)
    ties += outcomes.tie(stacked("pv_kvar")) + outcomes.tie(stacked("battery_kvar"))
    if cases[0].has_devices:
        devices = [asset_flows.device for asset_flows in flows]
        ties += outcomes.tie(cp.vstack([device.p_kw[0] if device else zero for device in devices]))
        ties += outcomes.tie(cp.vstack([device.q_kvar[0] if device else zero for device in devices]))
    return ties


def _state_reactive_power(model: CvxpyModel, asset: Asset, flows: Flows, cones: bool | None) -> Expr:
    """Give `flows` a variable for the reactive power of each inverter, and return the asset's net reactive power.

    The variables are free within the inverters' ranges, except in the steps in which a reactive duty sets them.
    """

    def inverter_kvar(inverter: Inverters, power_kw: Expr, highest_kw: Values, duty_kvar: Expr) -> Expr:
        if cones is None or not inverter.max_kvar.any():
            return duty_kvar
        row_kw = cp.vstack([power_kw])  # `state_inverter` takes one row a site
        row_kvar, constraints = state_inverter(inverter, row_kw, highest_kw + np.zeros(row_kw.shape), cones)
        model.require(*constraints)
        if flows.has_reactive_duty.any():
            model.require((row_kvar[0] - duty_kvar)[flows.has_reactive_duty] == 0)
        return row_kvar[0]

    flows.pv_kvar = inverter_kvar(asset.pv_inverter, flows.pv_kw, asset.available_kw, flows.pv_kvar)
    flows.battery_kvar = inverter_kvar(asset.battery_inverter, flows.battery_kw, asset.power_kw, flows.battery_kvar)
    on = model.times(asset.load_kw > 0, flows.served - 1) + 1  # a negative load is never shed
    return model.times(asset.load_kvar, on) + flows.pv_kvar + flows.battery_kvar
