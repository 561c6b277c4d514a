"""The site model that all planners share: power balance, tariff, curtailment, back-up and unserved load.

It is eqs. 7 and 8 of Silva et al. 2022, eqs. 22, 24 and 25 of Tenfen et al. 2016, and eqs. 16 to 20 of Aaslid et al.
2020. `state_premises` writes it for a solver, and `dispatch` solves it outright once the battery's power is given.
"""

from typing import NamedTuple

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.optimisation.algebra.model import NEGLIGIBLE, Algebra, Expr
from dercosim.agents.site.general.premises import Asset, BatteryState, Flows, Premises
from dercosim.models.numerics.arrays import Floats

_LEEWAY_H = 3e-7  # times the site's size: a solver's rounding in what must be missed


def state_premises(model: Algebra, premises: Premises) -> list[Flows]:
    flows = [_state_asset(model, premises, str(row), asset) for row, asset in enumerate(premises.assets)]
    _state_meter(model, premises, sum(each.p_kw for each in flows))
    for site_constraint in premises.site_constraints:
        site_constraint.state(model, premises, flows)
    for kind, most_kwh in premises.most_missed_kwh.items():
        if kind in model.missed_kwh:
            model.require((model.missed_kwh[kind] - most_kwh) / premises.size_kw <= _LEEWAY_H)
    return flows


def _state_asset(model: Algebra, premises: Premises, name: str, asset: Asset) -> Flows:
    hours, zero = premises.hours, np.zeros(premises.steps)

    def optional(low_kw: float, high_kw: Floats) -> Expr:
        return model.variable(low_kw, high_kw) if high_kw.any() else zero

    pv_kw, backup_kw = optional(0, asset.available_kw), optional(0, zero + asset.backup_kw)
    battery_kw, demand_kw = optional(-asset.power_kw, zero + asset.power_kw), np.maximum(asset.load_kw, 0)
    unserved_kw = optional(0, np.minimum(demand_kw, premises.shortage_kw))
    if np.minimum(demand_kw, premises.shortage_kw).any():
        model.miss("load", premises.unserved_price, model.times(hours, unserved_kw))
    served, shed_kw = zero + 1, zero
    if load := asset.curtailable:
        served = load.state(model, name)
        shed_kw = model.times(demand_kw, 1 - served)
        model.require(unserved_kw + shed_kw <= demand_kw)
        model.spend(hours * load.cost_per_kwh, shed_kw)
    if asset.backup_kw:
        model.spend(hours * asset.backup_per_kwh, backup_kw)
    p_kw = battery_kw - pv_kw - shed_kw - unserved_kw - backup_kw + asset.load_kw
    flows = Flows(pv_kw, battery_kw, served, unserved_kw, backup_kw, p_kw, zero, zero, dictated=zero > 0)
    if asset.storage:
        battery, planner = asset.storage
        flows.path = planner.state(model, premises, name, battery, flows)
        if battery.wear_per_kwh:
            model.require((discharge_kw := model.variable(0, battery.power_kw)) >= -battery_kw)
            model.spend(hours * battery.wear_per_kwh, discharge_kw)
        if battery.wear_per_kw2h:
            model.spend(
                hours * battery.wear_per_kw2h * battery.power_kw**2, model.square(battery_kw / battery.power_kw)
            )
    return flows


def _state_meter(model: Algebra, premises: Premises, net_kw: Expr) -> None:
    hours, size_kw = premises.hours, premises.size_kw
    contract_kw = np.clip(premises.contract_kw, -premises.export_kw, premises.import_kw)
    bought_kw = model.variable(0, premises.import_kw - contract_kw, size=size_kw)
    sold_kw = model.variable(0, premises.export_kw + contract_kw, size=size_kw)
    metered_kw = bought_kw - sold_kw + contract_kw
    model.spend(hours, model.times(premises.buy, bought_kw) - model.times(premises.sell, sold_kw))
    if premises.surplus_kw.any():
        excess_kw = model.variable(0, premises.surplus_kw, size=size_kw)
        metered_kw = metered_kw - excess_kw
        # The plant absorbs a surplus for as long as it can, so the plan must too.
        model.miss("export", premises.miss_price * np.linspace(1.001, 1, premises.steps), model.times(hours, excess_kw))
    model.require(metered_kw / size_kw == net_kw / size_kw)
    if (concave := np.flatnonzero(premises.sell > premises.buy)).size:
        model.exclusive("import", bought_kw[concave], sold_kw[concave], size_kw + np.abs(contract_kw[concave]))
    if premises.tier_fee:
        model.require((above_kw := model.variable(size=size_kw)) >= metered_kw - premises.tier_kw)
        model.spend(hours * premises.tier_fee, above_kw)


def energy_variable(
    model: Algebra, premises: Premises, battery: BatteryState, kept: Floats | None = None, *, ends_on: bool = False
) -> Expr:
    """A battery's energy before the first step and after each, within its range and at least at its end target.

    An idle battery keeps the share `kept` of its energy in each step. With `ends_on` it may not end above its target.
    """
    start_kwh, size_kwh, steps = battery.energy_kwh, battery.capacity_kwh, premises.steps
    low_kwh = np.minimum(battery.min_kwh, start_kwh * np.cumprod(np.ones(steps) if kept is None else kept))
    high_kwh = np.full(steps, max(battery.max_kwh, start_kwh))
    path_kwh = model.variable(np.append(start_kwh, low_kwh), np.append(start_kwh, high_kwh), guess=start_kwh)
    after_kwh, target_kwh = path_kwh[1:], max(battery.final_kwh, battery.min_kwh)
    if max(battery.min_kwh - low_kwh[-1], high_kwh[0] - battery.max_kwh) > NEGLIGIBLE * size_kwh:
        outside_kwh = model.variable(size=size_kwh)
        model.require(outside_kwh >= battery.min_kwh - after_kwh, outside_kwh >= after_kwh - battery.max_kwh)
        model.miss("range", premises.miss_price, outside_kwh)
    missed_kwh = model.variable(np.zeros(1), size=size_kwh)
    model.require(missed_kwh >= target_kwh - path_kwh[steps:])
    if ends_on:
        model.require(missed_kwh >= path_kwh[steps:] - target_kwh)
    model.miss("target", premises.miss_price, missed_kwh)
    model.spend(-premises.end_value, path_kwh[steps:] - target_kwh + missed_kwh)
    return path_kwh


class SupplyDispatch(NamedTuple):
    cost: Floats  # of each step
    pv_kw: Floats
    backup_kw: Floats
    unserved_kw: Floats


def dispatch(premises: Premises, battery_kw: Floats, signal: Signal | None) -> SupplyDispatch:
    """The best use of the rest of a single asset, beside each row of battery powers.

    A step's cost is piecewise quadratic in net power, so its least lies at a corner or where a piece is level.
    """
    (asset,), contract_kw = premises.assets, premises.contract_kw
    drawn_kw = asset.load_kw + battery_kw
    may_fail_kw = np.minimum(np.maximum(asset.load_kw, 0), premises.shortage_kw)
    rooms_kw = np.array(np.broadcast_arrays(asset.available_kw, asset.backup_kw, may_fail_kw))[:, None]
    prices = np.array(np.broadcast_arrays(0, asset.backup_per_kwh, premises.unserved_price))[:, None]
    order = np.argsort(prices[:, 0, -1], kind="stable")
    cheaper_kw = (rooms_kw[order].cumsum(axis=0) - rooms_kw[order])[np.argsort(order)]

    trials = [*(drawn_kw - cheaper_kw - rooms_kw), drawn_kw, contract_kw, premises.tier_kw]
    if signal:
        slopes = premises.sell, premises.buy, premises.sell + premises.tier_fee, premises.buy + premises.tier_fee
        trials += [signal.target_kw + (price - slope) / signal.rho_p for price in prices for slope in slopes]
    allowed_kw = np.clip(np.broadcast_arrays(*trials), -premises.export_kw, premises.import_kw)
    net_kw = np.clip(allowed_kw, drawn_kw - rooms_kw.sum(axis=0), drawn_kw)
    supplied_kw = np.clip((drawn_kw - net_kw)[:, None] - cheaper_kw, 0, rooms_kw)

    above_kw = net_kw - contract_kw
    rate = (prices * supplied_kw).sum(axis=1) + np.where(above_kw > 0, premises.buy, premises.sell) * above_kw
    rate += premises.tier_fee * np.maximum(net_kw - premises.tier_kw, 0)
    rate += premises.miss_price * np.abs(net_kw - np.clip(net_kw, -premises.export_kw, premises.import_kw))
    if signal:
        rate += signal.rho_p / 2 * (net_kw - signal.target_kw) ** 2
    best = rate.argmin(axis=0)[None, None]
    return SupplyDispatch(premises.hours * rate.min(axis=0), *np.take_along_axis(supplied_kw, best, axis=0)[0])
