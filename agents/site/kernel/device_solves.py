"""What the devices behind one meter do at given prices, and how they would respond to a change in those."""

from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel import horizon, store
from dercosim.agents.site.kernel.host_responses import host_responses
from dercosim.agents.site.kernel.sensitivity import (
    ENDS_BLOCK,
    KEPT_SHARE,
    Sensitivity,
    add_device,
    clear,
    empty_sensitivity,
)
from dercosim.models.numerics.arrays import Bools, Floats, Ints, compiled, compiled_in_place

_SWEEP_TOLERANCE = 2e-8  # share of a store's power
_MOST_SWEEPS = 1000


class Hosts(NamedTuple):
    """The sites' loads, PV and batteries, as `horizon.solve_sites` takes them."""

    devices: Floats
    steps: Floats
    hours: float
    end_value: float
    memory: Floats
    can_move: Bools  # whether the site has PV or a battery


class PackedStores(NamedTuple):
    """The stores in the order of their sites, each with only the intervals from its first active one to its last."""

    site_edges: Ints  # the number of each site's first store, and then the number of stores
    edges: Ints  # the row of each store's first interval in `intervals`, and then the number of rows
    first_step: Ints
    overlap: Bools  # of each site: whether two of its stores are under way in one step
    constants: Floats
    intervals: Floats
    answer: Floats


class DeviceScratch(NamedTuple):
    """The terms and results of one meter's solve, and its work space.

    The power p of the meter's k-th site costs (λ + pull[k])·p + rho[k]/2·p² in each step.
    """

    pull: Floats
    rho: Floats
    site_kw: Floats
    net_kw: Floats
    sensitivity: Sensitivity
    responses: Floats
    free_stores: Floats  # how many of a site's stores are off their bounds in each step
    others_kw: Floats  # what the other stores of its site draw while one is solved
    store: store.StoreScratch


@compiled
def device_scratch(steps: int, sites: int, columns: int, stores: PackedStores) -> DeviceScratch:
    intervals = steps
    for number in range(len(stores.first_step)):
        intervals = max(intervals, stores.edges[number + 1] - stores.edges[number])
    return DeviceScratch(
        pull=np.empty((sites, steps)),
        rho=np.empty((sites, steps)),
        site_kw=np.zeros((sites, steps)),
        net_kw=np.empty(steps),
        sensitivity=empty_sensitivity(steps, columns),
        responses=np.empty((intervals, ENDS_BLOCK + 1)),
        free_stores=np.empty(steps),
        others_kw=np.empty(steps),
        store=store.store_scratch(intervals),
    )


@compiled_in_place
def solve_devices(
    hosts: Hosts, stores: PackedStores, first: int, end: int, price: Floats, scratch: DeviceScratch, answer: Floats
) -> bool:
    """Solve the sites in the rows from `first` to `end` into `answer`, where a site's stores count as its battery.

    Return False if the stores of a site that overlap did not settle.
    """
    column = end - first  # of the sensitivity, in which stores that overlap follow the sites
    scratch.net_kw[:] = 0
    clear(scratch.sensitivity)
    for row in range(first, end):
        site = row - first
        if hosts.can_move[row]:
            _solve_host(hosts, row, site, price, scratch, answer)
        if stores.overlap[row]:
            if not _solve_overlapping_stores(stores, row, site, column, price, scratch, answer[:, row]):
                return False
            column += stores.site_edges[row + 1] - stores.site_edges[row]
        else:
            for number in range(stores.site_edges[row], stores.site_edges[row + 1]):
                _solve_store(stores, number, site, price, scratch, answer[:, row])
        for t in range(len(price)):
            devices_kw = answer[horizon.BATTERY_KW, row, t] - answer[horizon.PV_KW, row, t]
            scratch.site_kw[site, t] = hosts.steps[row, t, horizon.LOAD_KW] + devices_kw
            scratch.net_kw[t] += scratch.site_kw[site, t]
    return True


@compiled_in_place
def _solve_host(hosts: Hosts, row: int, site: int, price: Floats, scratch: DeviceScratch, answer: Floats) -> None:
    steps = hosts.steps[row]
    for t in range(len(price)):
        steps[t, horizon.BUY] = price[t] + scratch.pull[site, t]
        steps[t, horizon.SELL] = steps[t, horizon.BUY]
        steps[t, horizon.RHO] = scratch.rho[site, t]
    one = slice(row, row + 1)
    horizon.solve_sites(
        hosts.devices[one], hosts.steps[one], hosts.hours, hosts.end_value, hosts.memory[one], answer[:, one]
    )
    responses = scratch.responses[: len(price)]
    host_responses(hosts.devices[row], steps, hosts.hours, answer[:, row], responses)
    add_device(scratch.sensitivity, site, 0, responses)


@compiled_in_place
def _solve_store(
    stores: PackedStores, number: int, site: int, price: Floats, scratch: DeviceScratch, answer: Floats
) -> None:
    intervals = stores.intervals[stores.edges[number] : stores.edges[number + 1]]
    powers_kw = stores.answer[stores.edges[number] : stores.edges[number + 1]]
    first_step = stores.first_step[number]
    steps_within = min(len(intervals), len(price) - first_step)
    for k in range(steps_within):
        intervals[k, store.PRICE] = price[first_step + k] + scratch.pull[site, first_step + k]
        intervals[k, store.RHO] = scratch.rho[site, first_step + k]
    responses = scratch.responses[: len(intervals)]
    store.solve_store(stores.constants[number], intervals, scratch.store, powers_kw, responses)
    add_device(scratch.sensitivity, site, first_step, responses)
    for k in range(steps_within):
        answer[horizon.BATTERY_KW, first_step + k] = powers_kw[k, store.POWER_KW]
        answer[horizon.STORED_KW, first_step + k] = powers_kw[k, store.STORED_KW]


@compiled_in_place
def _solve_overlapping_stores(
    stores: PackedStores, row: int, site: int, first_column: int, price: Floats, scratch: DeviceScratch, answer: Floats
) -> bool:
    """Solve a site's stores in turn, each against the others' last powers, and return whether those settled.

    Only the smooth term ρ/2·(their sum)² links them, so this block coordinate descent leads to the optimum. The stores
    that are free in a step divide its response among them.
    """
    first = stores.site_edges[row]
    end = stores.site_edges[row + 1]
    _sum_stores(stores, first, end, scratch, answer)
    for _ in range(_MOST_SWEEPS):
        has_moved = False
        for number in range(first, end):
            has_moved |= _solve_among_others(stores, number, site, price, scratch, answer[horizon.BATTERY_KW])
        if not has_moved:
            break
    else:
        return False

    _sum_stores(stores, first, end, scratch, answer)
    for number in range(first, end):
        _solve_among_others(stores, number, site, price, scratch, answer[horizon.BATTERY_KW])
        first_step = stores.first_step[number]
        responses = scratch.responses[: stores.edges[number + 1] - stores.edges[number]]
        for k in range(min(len(responses), len(price) - first_step)):
            for term in range(KEPT_SHARE):
                responses[k, term] /= max(scratch.free_stores[first_step + k], 1.0)
        add_device(scratch.sensitivity, first_column + number - first, first_step, responses)
    return True


@compiled_in_place
def _sum_stores(stores: PackedStores, first: int, end: int, scratch: DeviceScratch, answer: Floats) -> None:
    """Write the sums of these stores' last powers into `answer`, and count those that are free in each step."""
    answer[horizon.BATTERY_KW] = 0
    answer[horizon.STORED_KW] = 0
    scratch.free_stores[:] = 0
    for number in range(first, end):
        intervals = stores.intervals[stores.edges[number] : stores.edges[number + 1]]
        powers_kw = stores.answer[stores.edges[number] : stores.edges[number + 1]]
        first_step = stores.first_step[number]
        for k in range(min(len(intervals), answer.shape[1] - first_step)):
            power_kw = powers_kw[k, store.POWER_KW]
            answer[horizon.BATTERY_KW, first_step + k] += power_kw
            answer[horizon.STORED_KW, first_step + k] += powers_kw[k, store.STORED_KW]
            if power_kw != 0 and -intervals[k, store.DISCHARGE_KW] < power_kw < intervals[k, store.CHARGE_KW]:
                scratch.free_stores[first_step + k] += 1


@compiled_in_place
def _solve_among_others(
    stores: PackedStores, number: int, site: int, price: Floats, scratch: DeviceScratch, total_kw: Floats
) -> bool:
    """Solve one store with the rest of its site's power fixed, update that total, and return whether it moved."""
    intervals = stores.intervals[stores.edges[number] : stores.edges[number + 1]]
    powers_kw = stores.answer[stores.edges[number] : stores.edges[number + 1]]
    first_step = stores.first_step[number]
    steps_within = min(len(intervals), len(price) - first_step)
    for k in range(steps_within):
        t = first_step + k
        others_kw = total_kw[t] - powers_kw[k, store.POWER_KW]
        intervals[k, store.PRICE] = price[t] + scratch.pull[site, t] + scratch.rho[site, t] * others_kw
        intervals[k, store.RHO] = scratch.rho[site, t]
        scratch.others_kw[t] = others_kw
    store.solve_store(stores.constants[number], intervals, scratch.store, powers_kw, scratch.responses)
    rated_kw = 0.0
    moved_kw = 0.0
    for k in range(steps_within):
        t = first_step + k
        new_total_kw = scratch.others_kw[t] + powers_kw[k, store.POWER_KW]
        rated_kw = max(rated_kw, intervals[k, store.CHARGE_KW], intervals[k, store.DISCHARGE_KW])
        moved_kw = max(moved_kw, abs(new_total_kw - total_kw[t]))
        total_kw[t] = new_total_kw
    return moved_kw > _SWEEP_TOLERANCE * rated_kw
