"""Seeded synthetic sites and signals, rich in degenerate cases."""

from dataclasses import replace

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.site.meter import Meter
from dercosim.agents.site.standard import SiteProblem
from dercosim.models.battery.parameters import Batteries
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Devices


def random_sites(seed, count, steps, *, plain=False):
    """Round numbers are drawn often, so that prices tie and batteries fill in a whole number of steps.

    `plain` sites have one rating both ways, no self-discharge, and no limit on PV and battery together.
    """
    rng = np.random.default_rng(seed)
    shape = (count, steps)

    def pick(*values):
        return rng.choice(np.array(values, dtype=float), (count, 1))

    def maybe_round(values, unit):
        return np.where(pick(0, 1), np.round(values / unit) * unit, values)

    hours = float(rng.choice([0.25, 0.5, 1.0]))
    size_kw = pick(0.1, 1, 5, 5, 100, 3000)
    power_kw = size_kw * pick(0, 0.5, 1, 1, 1, 1)
    capacity_kwh = power_kw * hours * pick(0.5, 1, 2, 4, 8, 5.3)
    min_soc, max_soc = pick(0, 0, 0.1, 0.5), pick(1, 1, 0.9, 0.5)
    battery = Batteries(
        capacity_kwh=capacity_kwh,
        power_kw=power_kw,
        min_kwh=capacity_kwh * min_soc,
        max_kwh=capacity_kwh * max_soc,
        initial_kwh=capacity_kwh * pick(0, 0.3, 0.5, 1),
        final_kwh=capacity_kwh * np.minimum(pick(0, 0.3, 0.5, 1), max_soc),
        charge_efficiency=pick(1, 0.96, 0.8),
        discharge_efficiency=pick(1, 0.96, 0.8),
        wear_per_kwh=pick(0, 0, 0.03),
        wear_per_kw2h=pick(0, 0, 0.02) / size_kw,
        charge_share=np.ones_like(size_kw),
        discharge_share=np.ones_like(size_kw),
        self_discharge_per_h=np.zeros_like(size_kw),
    )
    pv = Inverters.rated(size_kw * pick(0, 1, 1, 2), pick(1, 0.9, 0.9, 0.5, 0))
    inverter = Inverters.rated(power_kw * pick(1, 1, 1.05, 2), pick(1, 0.9, 0.9, 0.5, 0))
    unlimited_kw = np.full_like(size_kw, np.inf)
    devices = Devices(pv, inverter, battery, output_limit_kw=unlimited_kw, intake_limit_kw=unlimited_kw)

    sell = maybe_round(rng.normal(0.1, 0.1, shape) * pick(0, 1, 1, 1), 0.1) + pick(0, 0, 0.1, -0.15)
    trades = pick(0, 0, 0, 1)
    limit_kw = np.where(trades, size_kw * pick(0.3, 1), np.inf)
    meter = Meter.plain(
        sell + pick(0, 0.03, 0.2), sell, trades * size_kw * rng.uniform(-1, 0, shape), limit_kw, limit_kw
    )
    load_kw = (1 - trades) * size_kw * maybe_round(rng.uniform(0, 1.5, shape), 1)
    available_kw = pv.kva * np.clip(rng.uniform(-0.5, 1.3, shape), 0, 1)
    direction = pick(0, 0, 0, 1) * rng.choice([-1.0, 1.0], shape)
    # A fixed direction comes from a feasible path, so these sites start in range and have no end target.
    free = ~direction.any(axis=1, keepdims=True)
    energy_kwh = np.where(free, battery.initial_kwh, np.clip(battery.initial_kwh, battery.min_kwh, battery.max_kwh))
    battery.final_kwh[~free] = 0
    end_value = float(rng.choice([0, 1e-4, 0.02]))
    # Some prosumers have limits too, which their load alone just keeps.
    limited = (pick(0, 0, 1) > 0) & (trades == 0)
    import_kw = np.where(limited, load_kw.max(axis=1, keepdims=True) + size_kw * pick(0, 0.2), limit_kw)
    export_kw = np.where(limited, size_kw * pick(0, 0.5, np.inf), limit_kw)
    meter = replace(meter, import_limit_kw=import_kw, export_limit_kw=export_kw)
    if not plain:
        devices = _as_sold(devices, pick)
    return SiteProblem(hours, devices, meter, load_kw, 0.25 * load_kw, available_kw, energy_kwh, direction, end_value)


def _as_sold(devices, pick):
    """Give some of the batteries two ratings, self-discharge, a hybrid inverter or a ban on charging from the grid."""
    has_battery = devices.battery.power_kw > 0
    battery = replace(
        devices.battery,
        charge_share=pick(1, 1, 1, 0.5, 0.02),
        discharge_share=pick(1, 1, 1, 0.5, 0.02),
        self_discharge_per_h=has_battery * pick(0, 0, 0, 0, 1e-9, 0.001, 0.05, 0.2),
    )
    hybrid_kva = np.where(has_battery, np.maximum(battery.power_kw, 1e-9) * pick(*[np.inf] * 6, 0.3, 1, 2), np.inf)
    is_banned = has_battery & (pick(0, 0, 0, 1) > 0)
    has_kvar = np.isinf(hybrid_kva)
    return Devices(
        pv_inverter=replace(devices.pv_inverter, max_kvar=has_kvar * devices.pv_inverter.max_kvar),
        battery_inverter=replace(devices.battery_inverter, max_kvar=has_kvar * devices.battery_inverter.max_kvar),
        battery=battery,
        output_limit_kw=hybrid_kva,
        intake_limit_kw=np.where(is_banned, 0, hybrid_kva),
    )


def random_signal(seed, problem):
    rng = np.random.default_rng([seed, 1])
    shape = problem.load_kw.shape
    size_kw = site_size_kw(problem)

    def pick(*values):
        return rng.choice(np.array(values, dtype=float), (shape[0], 1))

    rho = pick(0.02, 0.1, 0.1, 1) / size_kw * np.where(pick(0, 1), 1, rng.uniform(0.5, 2, shape))
    target_kw = size_kw * pick(0, 0.3, 1, 3) * rng.normal(size=shape)
    target_kvar = size_kw * pick(0, 0.3, 1, 3) * rng.normal(size=shape)
    return Signal(target_kw, target_kvar, rho, rho * pick(0.3, 1))


def site_size_kw(problem):
    size_kw = np.maximum(problem.devices.pv_inverter.kva, problem.devices.battery.power_kw)
    return np.where(size_kw > 0, size_kw, 1.0)


def objective(problem, signal, schedule):
    """Each site's bill, wear and pull, from the schedule alone."""
    battery, meter = problem.devices.battery, problem.meter
    above_kw = schedule.p_kw - meter.contract_kw
    kept, gain = battery.decay(problem.hours)
    stored_kw = (schedule.energy_kwh - kept * np.hstack([problem.energy_kwh, schedule.energy_kwh[:, :-1]])) / gain
    loss = 1 / battery.discharge_efficiency - battery.charge_efficiency
    both_ways_kw = (battery.stored_kw(schedule.orders.battery_kw) - stored_kw) / np.where(loss > 0, loss, np.inf)
    rate = (
        np.where(above_kw > 0, meter.buy, meter.sell) * above_kw
        + battery.wear_per_hour(schedule.orders.battery_kw)
        + battery.wear_per_kwh * both_ways_kw
        + signal.rho_p / 2 * (schedule.p_kw - signal.target_kw) ** 2
        + signal.rho_q / 2 * (schedule.q_kvar - signal.target_kvar) ** 2
    )
    return problem.hours * rate.sum(axis=1) - problem.end_value * schedule.energy_kwh[:, -1]
