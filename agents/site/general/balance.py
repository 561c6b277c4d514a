"""The site model that all planners share: power balance, tariff, curtailment, back-up and unserved load.

    minimise   Σ hours·(buy·P_bought − sell·P_sold + tier_fee·(P − tier)⁺ + wear + costs of back-up and lost load)
               + Σ_periods peak_fee·(max P − the peak that the period has paid for)⁺ + the devices' own costs
    subject to P = Σ over assets of (P_load − P_shed − P_unserved − P_pv − P_backup + P_battery + P_device)
               P = contract + P_bought − P_sold,   −export limit ≤ P ≤ import limit
               0 ≤ P_pv ≤ available,   0 ≤ P_backup ≤ its rating,   0 ≤ P_unserved,   Σ P_unserved ≤ shortage
               −output limit ≤ P_battery − P_pv ≤ intake limit, with P_battery within its own two limits

P is the net power at the meter. Each battery's planner adds the equations that tie P_battery to its stored energy,
and each device its own constraints.

This is eqs. 7 and 8 of Silva et al. 2022, eqs. 22, 24 and 25 of Tenfen et al. 2016, and eqs. 16 to 20 of Aaslid et al.
2020, which their modules in `agents/planners/` cite in full. `state_premises` writes the model for a solver, and
`dispatch` solves it in closed form once the battery's power is given.
"""

from typing import NamedTuple

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.optimisation.algebra.model import NEGLIGIBLE, Algebra, Expr, Values
from dercosim.agents.site.general.premises import Asset, BatteryState, Flows, Premises
from dercosim.models.numerics.arrays import Floats

_MISS_TOLERANCE_H = 3e-7  # times the site's size: a solver's rounding in what must be missed
_IMPOSSIBLE_FACTOR = 1000  # times the price of a missed target: the cost of a power that the battery cannot have


def state_premises(model: Algebra, premises: Premises) -> list[Flows]:
    """Write the whole site model, with its planners' batteries, and return each asset's decisions.

    Only a model in cvxpy can take devices. Their own costs are left to the caller.
    """
    flows = [_state_asset(model, premises, str(row), asset) for row, asset in enumerate(premises.assets)]
    _state_meter(model, premises, net_power_kw(flows))
    short_loads = sum((asset.load_kw > 0) & (premises.shortage_kw > 0) for asset in premises.assets)
    if np.max(short_loads) > 1:  # each load alone is bounded by its variable
        unserved_kw = sum(asset_flows.unserved_kw for asset_flows in flows)
        model.require(unserved_kw / premises.size_kw <= premises.shortage_kw / premises.size_kw)
    for site_constraint in premises.site_constraints:
        site_constraint.state(model, premises, flows)
    limit_misses(model, premises)
    return flows


def limit_misses(model: Algebra, premises: Premises) -> None:
    """Keep what a model misses of each kind of limit or target to what the premises allow."""
    for kind, most_kwh in premises.most_missed_kwh.items():
        if kind in model.missed_kwh:
            model.require((model.missed_kwh[kind] - most_kwh) / premises.size_kw <= _MISS_TOLERANCE_H)


def net_power_kw(flows: list[Flows]) -> Expr:
    """Return the net power of all assets together."""
    return sum(asset_flows.p_kw for asset_flows in flows)


def _state_asset(model: Algebra, premises: Premises, name: str, asset: Asset) -> Flows:
    """Write one asset's variables, constraints and costs, and return its decisions."""
    hours = premises.hours
    zero = np.zeros(premises.steps)
    demand_kw = np.maximum(asset.load_kw, 0)
    most_unserved_kw = np.minimum(demand_kw, premises.shortage_kw)

    def variable_or_zero(low_kw: float, high_kw: Floats) -> Expr:
        return model.variable(low_kw, high_kw) if high_kw.any() else zero

    pv_kw = variable_or_zero(0, asset.available_kw)
    backup_kw = variable_or_zero(0, zero + asset.backup_kw)
    battery_kw = model.variable(*asset.battery_range_kw) if asset.storage else zero
    unserved_kw = variable_or_zero(0, most_unserved_kw)
    if most_unserved_kw.any():
        model.miss("load", premises.unserved_price, model.times(hours, unserved_kw))

    served = np.ones(premises.steps)
    shed_kw = zero
    if asset.curtailable:
        served = asset.curtailable.state(model, name)
        shed_kw = model.times(demand_kw, 1 - served)
        model.require(unserved_kw + shed_kw <= demand_kw)
        model.spend(hours * asset.curtailable.cost_per_kwh, shed_kw)
    if asset.backup_kw:
        model.spend(hours * asset.backup_per_kwh, backup_kw)

    flows = Flows(
        pv_kw=pv_kw,
        battery_kw=battery_kw,
        served=served,
        unserved_kw=unserved_kw,
        backup_kw=backup_kw,
        p_kw=battery_kw - pv_kw - shed_kw - unserved_kw - backup_kw + asset.load_kw,
        pv_kvar=zero,
        battery_kvar=zero,
        has_reactive_duty=np.zeros(premises.steps, dtype=bool),
    )
    if asset.device:
        flows.device = asset.device.problem.statement()
        flows.p_kw = flows.device.p_kw[0]
        model.require(*flows.device.constraints)
    if asset.held_kw is not None:
        flows.p_kw = flows.p_kw + _state_held_power(model, premises, asset.held_kw)
    if asset.storage:
        battery, planner = asset.storage
        flows.path = planner.state(model, premises, name, battery, flows)
        _spend_on_wear(model, hours, battery, battery_kw)
        _state_joint_limits(model, battery, battery_kw - pv_kw)
    return flows


def _state_joint_limits(model: Algebra, battery: BatteryState, joint_kw: Expr) -> None:
    """Keep P_battery − P_pv within what a hybrid inverter and a ban on charging from the grid allow."""
    for sign, limit_kw in (1, battery.intake_limit_kw), (-1, battery.output_limit_kw):
        if limit_kw < np.inf:
            model.require(sign * joint_kw / battery.power_kw <= limit_kw / battery.power_kw)


def _state_held_power(model: Algebra, premises: Premises, held_kw: Floats) -> Expr:
    """Return the power that is held, less any share of it that gives way to the meter's limits at a high price."""
    if min(premises.import_kw, premises.export_kw) == np.inf:
        return held_kw
    turned_down = model.variable(0, 1)
    model.spend(premises.hours * premises.turn_down_price * np.abs(held_kw), turned_down)
    return model.times(held_kw, 1 - turned_down)


def _spend_on_wear(model: Algebra, hours: Floats, battery: BatteryState, battery_kw: Expr) -> None:
    """Add the battery's priced wear to the cost: Σ hours·(wear_per_kwh·P_discharge + wear_per_kw2h·P_battery²)."""
    if battery.wear_per_kwh:
        discharge_kw = model.variable(0, battery.power_kw)
        model.require(discharge_kw >= -battery_kw)
        model.spend(hours * battery.wear_per_kwh, discharge_kw)
    if battery.wear_per_kw2h:
        cost_at_rating = hours * battery.wear_per_kw2h * battery.power_kw**2
        model.spend(cost_at_rating, model.square(battery_kw / battery.power_kw))


def _state_meter(model: Algebra, premises: Premises, net_kw: Expr) -> None:
    """Write the meter's balance with the assets' net power, and its limits, bill and fees."""
    hours = premises.hours
    size_kw = premises.size_kw
    contract_kw = np.clip(premises.contract_kw, -premises.export_kw, premises.import_kw)
    bought_kw = model.variable(0, premises.import_kw - contract_kw, size=size_kw)
    sold_kw = model.variable(0, premises.export_kw + contract_kw, size=size_kw)
    metered_kw = bought_kw - sold_kw + contract_kw
    # With outcomes, each pays for itself what buying costs more than selling earns.
    premium = np.maximum(premises.buy - premises.sell, 0) * (premises.errors_kw is not None)
    model.spend(hours, model.times(premises.buy - premium, bought_kw) - model.times(premises.sell, sold_kw))

    if premises.surplus_kw.any():
        excess_kw = model.variable(0, premises.surplus_kw, size=size_kw)
        metered_kw = metered_kw - excess_kw
        # The plant absorbs a surplus for as long as it can, so the plan must too: an early excess costs more.
        excess_price = premises.miss_price * np.linspace(1.001, 1, premises.steps)
        model.miss("export", excess_price, model.times(hours, excess_kw))
    model.require(metered_kw / size_kw == net_kw / size_kw)

    concave_steps = np.flatnonzero(premises.sell > premises.buy)
    if concave_steps.size:  # buying and selling at once would pay
        most_kw = size_kw + np.abs(contract_kw[concave_steps])
        model.exclusive("import", bought_kw[concave_steps], sold_kw[concave_steps], most_kw)

    errors_kw = np.zeros((1, premises.steps)) if premises.errors_kw is None else premises.errors_kw
    for error_kw in errors_kw:
        outcome_kw = metered_kw + error_kw
        probability = 1 / len(errors_kw)
        for level_kw, price in (contract_kw, premium), (premises.tier_kw, premises.tier_fee):
            if np.any(price):
                above_kw = model.variable(size=size_kw)
                model.require(above_kw >= outcome_kw - level_kw)
                model.spend(probability * hours * price, above_kw)
        if premises.peak_fee_per_kw:
            paid_kw = np.append(premises.paid_peaks_kw, 0)  # one to spare, as casadi would take a single one for a row
            peaks_kw = model.variable(paid_kw, size=size_kw)
            model.require(peaks_kw[premises.periods.tolist()] / size_kw >= outcome_kw / size_kw)
            model.spend(probability * premises.peak_fee_per_kw, peaks_kw - paid_kw)


def energy_variable(
    model: Algebra, premises: Premises, battery: BatteryState, kept: Floats | None = None, *, ends_on: bool = False
) -> Expr:
    """Return a battery's energy before the first step and after each, within its range and at least at its end target.

        E[0] = energy_kwh,   min_kwh ≤ E ≤ max_kwh,   E[last] ≥ final_kwh

    The target is soft: each kWh by which it is missed costs the premises' `miss_price`. So is the range, for a battery
    that starts outside it or would leave it by self-discharge. Energy above the target earns the premises' `end_value`.

    An idle battery keeps the share `kept` of its energy in each step. With `ends_on` it may not end above its target.
    """
    steps = premises.steps
    start_kwh = battery.energy_kwh
    capacity_kwh = battery.capacity_kwh
    idle_kwh = start_kwh * np.cumprod(np.ones(steps) if kept is None else kept)
    low_kwh = np.minimum(battery.min_kwh, idle_kwh)
    high_kwh = np.full(steps, max(battery.max_kwh, start_kwh))
    path_kwh = model.variable(np.append(start_kwh, low_kwh), np.append(start_kwh, high_kwh), guess=start_kwh)

    most_outside_kwh = max(battery.min_kwh - low_kwh[-1], high_kwh[0] - battery.max_kwh)
    if most_outside_kwh > NEGLIGIBLE * capacity_kwh:
        after_kwh = path_kwh[1:]
        outside_kwh = model.variable(size=capacity_kwh)
        model.require(outside_kwh >= battery.min_kwh - after_kwh, outside_kwh >= after_kwh - battery.max_kwh)
        model.miss("range", premises.miss_price, outside_kwh)

    target_kwh = max(battery.final_kwh, battery.min_kwh)
    missed_kwh = model.variable(np.zeros(1), size=capacity_kwh)
    model.require(missed_kwh >= target_kwh - path_kwh[steps:])
    if ends_on:
        model.require(missed_kwh >= path_kwh[steps:] - target_kwh)
    model.miss("target", premises.miss_price, missed_kwh)
    model.spend(-premises.end_value, path_kwh[steps:] - target_kwh + missed_kwh)
    return path_kwh


class SupplyDispatch(NamedTuple):
    """The best use of an asset's supplies. Arrays have the shape of the battery powers that it was found for."""

    cost: Floats  # of each step
    pv_kw: Floats
    backup_kw: Floats
    unserved_kw: Floats


def dispatch(premises: Premises, battery_kw: Floats, signal: Signal | None) -> SupplyDispatch:
    """Return the best use of the rest of a single asset, beside each row of battery powers.

    Four supplies can lower the net power, and are used in the order of their prices: PV, the back-up generator, leaving
    load unserved, and turning down what is held. A step's cost is then piecewise quadratic in net power, so its least
    lies at a corner or where a piece is level. All those net powers are tried.

    Each step that passes `peak_level_kw` pays the whole peak fee on its excess, which never understates the fee.
    """
    (asset,) = premises.assets
    least_pv_kw, most_pv_kw = asset.pv_range_kw(battery_kw)
    drawn_kw = asset.load_kw + asset.other_kw + battery_kw - least_pv_kw  # shape (rows, steps)
    fees = [(premises.tier_kw + np.zeros(premises.steps), premises.tier_fee + np.zeros(premises.steps))]
    if premises.peak_level_kw is not None and premises.peak_fee_per_kw:
        fees.append((premises.peak_level_kw, premises.peak_fee_per_kw / premises.hours))

    # The capacities have the shape (supplies, rows, steps), and the prices (supplies, 1, steps).
    most_unserved_kw = np.minimum(np.maximum(asset.load_kw, 0), premises.shortage_kw)
    supplies: list[tuple[Values, Values]] = [(most_pv_kw - least_pv_kw, 0.0), (asset.backup_kw, asset.backup_per_kwh)]
    supplies.append((most_unserved_kw, premises.unserved_price))
    if asset.held_kw is not None and premises.import_kw < np.inf:
        supplies.append((np.maximum(asset.held_kw, 0), premises.turn_down_price))
    capacities_kw = np.array(np.broadcast_arrays(*(capacity_kw for capacity_kw, _ in supplies)))
    supply_prices = np.array(np.broadcast_arrays(*(price for _, price in supplies)))[:, None]
    merit_order = np.argsort(supply_prices[:, 0, -1], kind="stable")
    ordered_kw = capacities_kw[merit_order]
    cheaper_kw = (ordered_kw.cumsum(axis=0) - ordered_kw)[np.argsort(merit_order)]  # all that is used before a supply

    # The corners lie where a supply runs out, where none is used, and where the meter's price changes.
    candidates_kw = [*(drawn_kw - cheaper_kw - capacities_kw), drawn_kw, premises.contract_kw]
    candidates_kw += [level_kw for level_kw, _ in fees]
    if signal:
        meter_prices = [premises.sell, premises.buy]
        for _, fee in fees:
            meter_prices += [price + fee for price in meter_prices]
        for supply_price in supply_prices:
            for meter_price in meter_prices:
                candidates_kw.append(signal.target_kw + (supply_price - meter_price) / signal.rho_p)
    allowed_kw = np.clip(np.broadcast_arrays(*candidates_kw), -premises.export_kw, premises.import_kw)
    net_kw = np.clip(allowed_kw, drawn_kw - capacities_kw.sum(axis=0), drawn_kw)  # shape (candidates, rows, steps)
    supplied_kw = np.clip((drawn_kw - net_kw)[:, None] - cheaper_kw, 0, capacities_kw)  # with supplies on axis 1

    above_kw = net_kw - premises.contract_kw
    bill_per_hour = np.where(above_kw > 0, premises.buy, premises.sell) * above_kw
    beyond_limits_kw = np.abs(net_kw - np.clip(net_kw, -premises.export_kw, premises.import_kw))
    cost_per_hour = (supply_prices * supplied_kw).sum(axis=1) + bill_per_hour
    for level_kw, fee in fees:
        cost_per_hour += fee * np.maximum(net_kw - level_kw, 0)
    cost_per_hour += premises.miss_price * beyond_limits_kw
    beyond_ratings_kw = np.abs(battery_kw - np.clip(battery_kw, *asset.battery_range_kw))
    cost_per_hour += _IMPOSSIBLE_FACTOR * premises.miss_price * beyond_ratings_kw
    if signal:
        cost_per_hour += signal.rho_p / 2 * (net_kw - signal.target_kw) ** 2

    best_candidate = cost_per_hour.argmin(axis=0)
    pv_kw, backup_kw, unserved_kw = np.take_along_axis(supplied_kw, best_candidate[None, None], axis=0)[0, :3]
    return SupplyDispatch(
        cost=premises.hours * cost_per_hour.min(axis=0),
        pv_kw=least_pv_kw + pv_kw,
        backup_kw=backup_kw,
        unserved_kw=unserved_kw,
    )
