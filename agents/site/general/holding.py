"""How planners that are not convex share a meter: each plans while the rest is held, and is then held itself.

Their searches cannot take a device's cvxpy statement, and some plan only one site. So a convex stand-in for all the
premises is solved first. The planners then search with the others' power held at that schedule, and last, all else is
optimised around their choices. This is a heuristic.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dercosim.agents.contract import Schedule, Signal
from dercosim.agents.optimisation.algebra.convex import FixedChoiceModel
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.site.general.balance import energy_variable
from dercosim.agents.site.general.formulation import ConvexFormulation
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import (
    FAMILIES_WITH_PLAN,
    ONE_SITE_FAMILIES,
    BatteryState,
    Flows,
    Planner,
    Premises,
)
from dercosim.agents.site.general.search import NlpSearch, custom_plan, follow_with_linear_losses, own_plan
from dercosim.models.numerics.arrays import Floats

_ROUNDING = 1e-6  # share of the premises' size


def needs_held_batteries(premises: Premises) -> bool:
    """Whether a planner that plans only one site, or one step at a time, has more than that at its meter."""
    families = {planner.family for planner in premises.planners}
    has_more_than_one_site = len(premises.assets) > 1 or premises.assets[0].curtailable is not None
    if has_more_than_one_site and families.intersection(ONE_SITE_FAMILIES):
        return True
    return bool(premises.peak_fee_per_kw and families.intersection(FAMILIES_WITH_PLAN))


def stand_in_schedule(premises: Premises) -> Schedule:
    """Return the cheapest schedule if planners that are not convex had linear losses, and nothing could switch."""
    assets = []
    for asset in premises.assets:
        storage = asset.storage
        if storage and storage[1].family != "convex":
            storage = storage[0], _LinearStandIn(limit_s=premises.limit_s)
        assets.append(replace(asset, storage=storage, curtailable=None))
    return ConvexFormulation.of(replace(_with_convex_constraints(premises), assets=tuple(assets))).own_schedule()


def _with_convex_constraints(premises: Premises) -> Premises:
    convex = tuple(constraint for constraint in premises.site_constraints if constraint.is_convex)
    return replace(premises, site_constraints=convex)


def with_held_devices(premises: Premises, p_kw: Floats | None = None) -> Premises:
    """Return the premises whose devices are held at their rows of `p_kw`, or by default at the stand-in's schedule."""
    if not premises.has_devices:
        return premises
    if p_kw is None:
        p_kw = stand_in_schedule(premises).p_kw
    assets = [
        replace(asset, device=None, held_kw=held_kw) if asset.device else asset
        for asset, held_kw in zip(premises.assets, _without_rounding(premises, p_kw), strict=True)
    ]
    return replace(premises, assets=tuple(assets))


def _without_rounding(premises: Premises, p_kw: Floats) -> Floats:
    return np.where(np.abs(p_kw) > _ROUNDING * premises.size_kw, p_kw, 0)


def with_held_batteries(premises: Premises, p_kw: Floats | None = None, signal: Signal | None = None) -> Premises:
    """Return the premises in which each planner of one site has planned in turn, and its battery is held to that.

    Each takes the other sites to draw their rows of `p_kw`, or by default what they do in the stand-in's schedule.
    """
    p_kw = np.array(stand_in_schedule(premises).p_kw if p_kw is None else p_kw)
    assets = list(premises.assets)
    for row, asset in enumerate(assets):
        if not asset.storage or asset.storage[1].family not in ONE_SITE_FAMILIES:
            continue
        net_kw = p_kw.sum(axis=0)
        held_kw = _without_rounding(premises, net_kw - p_kw[row])
        alone = replace(
            _with_convex_constraints(premises),
            assets=(replace(asset, curtailable=None, held_kw=held_kw),),
            peak_level_kw=premises.peaks_kw(net_kw)[premises.periods],
        )
        own_signal = None
        if signal:
            own_signal = signal.take(slice(row, row + 1))
            own_signal = replace(own_signal, target_kw=own_signal.target_kw + held_kw)
        if alone.family == "smooth":
            plan = NlpSearch(alone.with_meter_directions(net_kw < premises.contract_kw)).plan(own_signal)
        else:
            plan = custom_plan(alone, own_signal)
        p_kw[row] = plan.schedule(alone).p_kw[0] - held_kw
        assets[row] = replace(asset, storage=(asset.storage[0], _held_within_limits(alone, plan)))
    return replace(premises, assets=tuple(assets))


def _held_within_limits(alone: Premises, plan: Plan) -> Planner:
    """Return the planner that holds a single asset's battery to a plan, as far as the plant would follow it.

    A planner with a method of its own may ask for more than the meter's limits allow.
    """
    (asset,) = alone.assets
    assert asset.battery
    assert asset.held_kw is not None
    least_kw = asset.load_kw - asset.available_kw - asset.backup_kw + np.minimum(asset.held_kw, 0)
    most_kw = asset.load_kw + np.maximum(asset.held_kw, 0)
    low_kw = np.minimum(-alone.export_kw - most_kw, 0)
    high_kw = np.maximum(alone.import_kw - least_kw, 0)
    power_kw = np.clip(plan.battery_kw[0], low_kw, high_kw).clip(*asset.battery_range_kw)
    path_kwh = plan.path_kwh[0]
    if _without_rounding(alone, power_kw - plan.battery_kw[0]).any():
        power_kw, after_kwh = follow_with_linear_losses(asset.battery, power_kw, float(alone.hours[0]))
        path_kwh = np.append(asset.battery.energy_kwh, after_kwh)
    return _FixedPowerPlanner(limit_s=alone.limit_s, power_kw=power_kw, path_kwh=path_kwh)


def searched_plan(premises: Premises) -> Plan:
    """Return the plan of premises that are not convex, with their devices held at the stand-in's schedule."""
    return own_plan(with_held_devices(premises))


def formulation_around(premises: Premises, plan: Plan) -> ConvexFormulation:
    """Return the convex problem in which all that is not convex is fixed at a plan.

    PV, reactive power and the rest stay free. So does a battery's power, within its planner's choices, if it has
    devices to answer.
    """
    assets = list(premises.assets)
    for row, asset in enumerate(assets):
        if asset.storage and asset.storage[1].family != "convex" and not premises.has_devices:
            fixed = _FixedPowerPlanner(
                limit_s=premises.limit_s, power_kw=plan.battery_kw[row], path_kwh=plan.path_kwh[row]
            )
            assets[row] = replace(asset, storage=(asset.storage[0], fixed))
    exports = plan.schedule(premises).p_kw.sum(axis=0) < premises.contract_kw
    premises = replace(premises.with_meter_directions(exports), assets=tuple(assets))
    make_model = partial(FixedChoiceModel, choices=plan.choices)
    return ConvexFormulation(premises=premises, make_model=make_model, gap=plan.gap)


@dataclass(frozen=True, kw_only=True)
class _LinearStandIn(Planner):
    """A convex stand-in for another planner, with the battery's stated efficiencies.

    P = c − d,   c + d ≤ rated power,   E' = E + hours·(η_charge·c − d/η_discharge)
    """

    limit_s: float

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        path_kwh = energy_variable(model, premises, battery)
        charge = model.variable(0, 1)
        discharge = model.variable(0, 1)
        stored = battery.charge_efficiency * charge - discharge / battery.discharge_efficiency
        model.require(
            charge + discharge <= 1,
            flows.battery_kw / battery.power_kw == charge - discharge,
            (path_kwh[1:] - path_kwh[:-1]) / battery.power_kw == model.times(premises.hours, stored),
        )
        return path_kwh


@dataclass(frozen=True, kw_only=True)
class _FixedPowerPlanner(Planner):
    """A convex stand-in for another planner, which holds the battery to the plan that the other one made."""

    limit_s: float
    power_kw: Floats
    path_kwh: Floats

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        model.require((flows.battery_kw - self.power_kw) / battery.power_kw == 0)
        return np.maximum(self.path_kwh, min(battery.min_kwh, battery.energy_kwh))  # a search's rounding may lie below
