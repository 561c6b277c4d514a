"""The convex statement of premises in cvxpy, which adds the inverters' reactive power to the site model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.optimisation.algebra.model import Expr, Values
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.site.device_models import state_inverter
from dercosim.agents.site.general.balance import state_premises
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import Asset, Flows, Premises
from dercosim.models.site.inverter import Inverters


@dataclass(frozen=True)
class ConvexFormulation:
    """Premises as a convex problem, with the inverters' circles."""

    premises: Premises
    make_model: Callable[[int], CvxpyModel]  # from the number of steps; the model relaxes or fixes what is not convex
    gap: float = 0.0  # of the search that made the model's choices

    def offer(self) -> Offer:
        return self.premises.offer()

    def with_miss_limits(self) -> Self:
        """Return the same problem, in which no price can make the site miss more of its own limits than it would alone.

        It solves the site's own problem to find how much that is.
        """
        premises = self.premises
        with MODELLING:
            model = self.make_model(premises.steps)
            state_premises(model, premises)
        if not model.missed_kwh:
            return self
        model.minimise(premises.typical_step_cost, premises.limit_s)
        return replace(self, premises=replace(premises, most_missed_kwh=model.missed()))

    def statement(self, *, cones: bool = True) -> Statement:
        """State the problem in cvxpy. Without `cones`, a polygon stands for each inverter's circle."""
        premises = self.premises
        model = self.make_model(premises.steps)
        flows = state_premises(model, premises)
        q_kvar = []
        for asset, asset_flows in zip(premises.assets, flows, strict=True):
            q_kvar.append(_state_reactive_power(model, asset, asset_flows, cones))

        def schedule() -> Schedule:
            return Plan.read(model, premises, flows, self.gap).schedule(premises)

        return Statement(
            hours=float(premises.hours[0]),
            cost=model.cost,
            constraints=model.constraints,
            p_kw=cp.vstack([asset_flows.p_kw for asset_flows in flows]),
            q_kvar=cp.vstack(q_kvar),
            schedule=schedule,
        )


def _state_reactive_power(model: CvxpyModel, asset: Asset, flows: Flows, cones: bool) -> Expr:
    """Give `flows` a variable for the reactive power of each inverter, and return the asset's net reactive power.

    The variables are free within the inverters' ranges, except in the steps in which a reactive duty sets them.
    """

    def inverter_kvar(inverter: Inverters, power_kw: Expr, highest_kw: Values, duty_kvar: Expr) -> Expr:
        if not inverter.max_kvar.any():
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
