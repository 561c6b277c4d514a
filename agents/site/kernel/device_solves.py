"""What the devices behind one meter do at given prices, and how they would respond to a change in those."""

from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel import horizon, store
from dercosim.agents.site.kernel.host_responses import host_responses
from dercosim.agents.site.kernel.sensitivity import ENDS_BLOCK, Sensitivity, add_device, clear, empty_sensitivity
from dercosim.models.numerics.arrays import Bools, Floats, Ints, compiled, compiled_in_place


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
    store: store.StoreScratch


@compiled
def device_scratch(steps: int, sites: int, stores: PackedStores) -> DeviceScratch:
    intervals = steps
    for number in range(len(stores.first_step)):
        intervals = max(intervals, stores.edges[number + 1] - stores.edges[number])
    return DeviceScratch(
        pull=np.empty((sites, steps)),
        rho=np.empty((sites, steps)),
        site_kw=np.zeros((sites, steps)),
        net_kw=np.empty(steps),
        sensitivity=empty_sensitivity(steps, sites),
        responses=np.empty((intervals, ENDS_BLOCK + 1)),
        store=store.store_scratch(intervals),
    )


@compiled_in_place
def solve_devices(
    hosts: Hosts, stores: PackedStores, first: int, end: int, price: Floats, scratch: DeviceScratch, answer: Floats
) -> None:
    """Solve the sites in the rows from `first` to `end` into `answer`, where a site's stores count as its battery."""
    scratch.net_kw[:] = 0
    clear(scratch.sensitivity)
    for row in range(first, end):
        site = row - first
        if hosts.can_move[row]:
            _solve_host(hosts, row, site, price, scratch, answer)
        for number in range(stores.site_edges[row], stores.site_edges[row + 1]):
            _solve_store(stores, number, site, price, scratch, answer[:, row])
        for t in range(len(price)):
            devices_kw = answer[horizon.BATTERY_KW, row, t] - answer[horizon.PV_KW, row, t]
            scratch.site_kw[site, t] = hosts.steps[row, t, horizon.LOAD_KW] + devices_kw
            scratch.net_kw[t] += scratch.site_kw[site, t]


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
