"""Seeded synthetic meters with every mix of devices, rich in degenerate cases."""

from dataclasses import replace

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.devices.stores import Stores

from support.sites import random_sites, site_size_kw

LATER_INTERVALS = 4


def random_meters(seed, count, steps, *, overlapping=False):
    """Each meter has a prosumer of `random_sites`, and up to three cars, heat pumps or tanks behind it.

    With `overlapping`, a charging site has up to four cars, which may be there together.
    """
    rng = np.random.default_rng([seed, 2])
    hosts = random_sites(seed, count, steps)
    size_kw = site_size_kw(hosts)
    host_of_row = np.repeat(np.arange(count), 1 + rng.integers(0, 4, count))
    behind = np.append(False, np.diff(host_of_row) == 0)[:, None]
    sites = hosts.take(host_of_row)

    def hosts_only(values):
        return np.where(behind, 0.0, values)

    def without_devices(record):
        return replace(record, **{name: hosts_only(values) for name, values in vars(record).items()})

    def pick(*values):
        return rng.choice(np.array(values, dtype=float), (count, 1))[host_of_row]

    battery = sites.devices.battery
    energies = {name: hosts_only(values) for name, values in vars(battery).items() if name.endswith(("_kw", "_kwh"))}
    devices = replace(
        sites.devices,
        battery=replace(battery, **energies),
        pv_inverter=without_devices(sites.devices.pv_inverter),
        battery_inverter=without_devices(sites.devices.battery_inverter),
    )
    is_prosumer = ~sites.meter.contract_kw.any(axis=1, keepdims=True)
    meter = replace(
        sites.meter,
        behind=behind,
        import_limit_kw=np.where(behind, np.inf, sites.meter.import_limit_kw),
        export_limit_kw=np.where(behind, np.inf, sites.meter.export_limit_kw),
        tier_kw=size_kw[host_of_row] * pick(0, 0.5, 1),
        tier_fee=is_prosumer * pick(0, 0, 0.05, 0.3),
        peak_fee_per_kw=is_prosumer * pick(0, 0, 0.02, 0.2, 5),
        paid_peak_kw=size_kw[host_of_row] * pick(0, 0, 1, 2),
        new_periods=(steps // 2,) if seed % 2 and steps > 1 else (),
    )
    cars = _several_cars if overlapping else _car_stays
    makers = cars, cars, _building
    stores = [
        stores
        for row in np.flatnonzero(behind)
        for stores in rng.choice(makers)(rng, row, steps, hosts.hours, size_kw[host_of_row[row], 0])
    ]
    return replace(
        sites,
        devices=devices,
        meter=meter,
        load_kw=hosts_only(sites.load_kw),
        load_kvar=hosts_only(sites.load_kvar),
        available_kw=hosts_only(sites.available_kw),
        energy_kwh=hosts_only(sites.energy_kwh),
        stores=Stores.stack(stores) if stores else None,
    )


def _car_stays(rng, row, steps, hours, size_kw):
    """One or two stays that follow each other. The last may go on after the horizon."""
    intervals = steps + LATER_INTERVALS
    edges = np.sort(rng.choice(intervals + 1, rng.choice([2, 4]), replace=False))
    for first, end in edges.reshape(-1, 2):
        presence = np.zeros(intervals)
        presence[first:end] = 1
        presence[first] = rng.choice([1, 0.3])
        power_kw = size_kw * rng.choice([0.5, 1, 2])
        efficiency = rng.choice([1, 0.95, 0.8])
        due_kwh = power_kw * hours * efficiency * rng.choice([0, 1, 2, presence.sum() * rng.uniform(0, 1.2)])
        is_later = np.arange(intervals) >= steps
        yield Stores.of(
            np.array([row]),
            steps,
            intervals,
            hours=hours,
            later_price=is_later * rng.choice([0.1, 0.2], intervals),
            charge_kw=power_kw * presence,
            discharge_kw=rng.choice([0, 0, 0.5, 1]) * power_kw * presence * ~is_later,
            charge_gain=efficiency,
            discharge_gain=1 / efficiency,
            wear_per_kwh=rng.choice([0, 0.05]),
            low_kwh=-rng.choice([0, 2]) * power_kw * hours,
            high_kwh=due_kwh + rng.choice([0, 0, 1]) * power_kw * hours,
            wanted_kwh=due_kwh,
            due_kwh=due_kwh,
            shortfall_price=rng.choice([0.15, 5, 5]),
        )


def _several_cars(rng, *site):
    for _ in range(rng.integers(2, 5)):
        yield from _car_stays(rng, *site)


def _building(rng, row, steps, hours, size_kw):
    """A leaking store with a band that changes, may have no width, and may be out of reach."""
    power_kw = size_kw * rng.choice([0.3, 1])
    cop = rng.choice([1, 3]) * np.where(rng.integers(2), 1, rng.uniform(0.7, 1.3, steps))
    step_kwh = power_kw * hours * cop.mean()
    low_kwh = step_kwh * (10 - rng.choice([0, 3]) * (rng.uniform(size=steps) < 0.3))
    kept = rng.choice([1, 0.99, 0.8])
    need_kwh = step_kwh * rng.choice([0, 0.3, 0.7, 1.1]) * np.where(rng.integers(2), 1, rng.uniform(-0.3, 2, steps))
    yield Stores.of(
        np.array([row]),
        steps,
        steps,
        hours=hours,
        charge_kw=power_kw,
        charge_gain=cop,
        kept=kept,
        drift_kwh=(1 - kept) * 10 * step_kwh - need_kwh,
        start_kwh=step_kwh * rng.choice([8, 10, 11, 20]),
        low_kwh=low_kwh,
        high_kwh=step_kwh * (10 + rng.choice([0, 2, 8])),
        wanted_kwh=low_kwh,
        outside_price=rng.choice([0.01, 2, 2]),
        due_kwh=step_kwh * rng.choice([-np.inf, 10, 11]),
        shortfall_price=2,
        end_value=rng.choice([0, 1e-4]),
    )


def meter_size_kw(problem):
    """The size of each site's meter, in a column."""
    offer = problem.offer()
    size_kw = problem.meter.total(offer.flexible_kw + np.abs(problem.load_kw).max(axis=1, keepdims=True))
    return np.where(size_kw > 0, size_kw, 1.0)[problem.meter.of_site]


def random_meter_signal(seed, problem, rho_scales=(0.02, 0.1, 0.1, 1, 30)):
    rng = np.random.default_rng([seed, 3])
    shape = problem.load_kw.shape
    size_kw = meter_size_kw(problem) / 2

    def pick(*values):
        return rng.choice(np.array(values, dtype=float), (len(problem.meter.owners), 1))[problem.meter.of_site]

    rho = pick(*rho_scales) / size_kw * np.where(pick(0, 1), 1, rng.uniform(0.5, 2, shape))
    target_kw = size_kw * pick(0, 0.3, 1, 3) * rng.normal(size=shape)
    target_kvar = size_kw * pick(0, 0.3, 1, 3) * rng.normal(size=shape)
    return Signal(target_kw, target_kvar, rho, rho * pick(0.3, 1))
