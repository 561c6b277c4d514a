"""The optimum of the devices behind each meter, by Newton's method on that meter's marginal prices.

Given a price λ for each step, every device has an exact solver of its own. The plan is optimal once λ is a marginal
cost of the bill at the net power P(λ) that the devices then draw. Most meters buy in every step and meet no limit, so
the first prices are right. The others take a few damped Newton steps (`meter_step.py`), and each solve starts from the
prices with which the last one ended.

"The meter's prices" in docs/solvers.md derives the method.
"""

from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel.device_solves import DeviceScratch, Hosts, PackedStores, device_scratch, solve_devices
from dercosim.agents.site.kernel.meter_step import Bill, MeterStep, empty_step, take_step
from dercosim.models.numerics.arrays import Floats, Ints, compiled, compiled_in_place
from dercosim.models.numerics.newton import clip

# The last axis of `Meters.terms`.
IMPORT_LIMIT_KW, EXPORT_LIMIT_KW, TIER_KW, TIER_FEE, PEAK_FEE_PER_KW, PAID_PEAK_KW, SIZE_KW, USUAL_PRICE = range(8)

_SMALL_RHO = 0.01  # share of a meter's usual ρ, which is its usual price over its size, as is the next
_FIRST_ADDED_RHO = 0.2
_ADDED_RHO_RATIO = 4  # from one stage to the next
_LEAST_DAMPING = 1e-7
_DAMPING_RISE = 4.0  # the largest factor on the damping after a full step
_ALLOWED_SLOPE = 0.8  # of the dual cost at the end of a step, as a share of its fall at the start


class _Attempt(NamedTuple):
    """The settings of one search for a meter's prices."""

    tolerance: float  # share of the meter's size
    most_solves: int
    first_damping: float
    damping_fall: float  # the largest divisor of the damping after a full step


_DIRECT = _Attempt(tolerance=3e-7, most_solves=40, first_damping=1e-5, damping_fall=30.0)
_BRIEF = _DIRECT._replace(most_solves=2)
_STAGE = _Attempt(tolerance=1e-2, most_solves=30, first_damping=0.1, damping_fall=4.0)
_LAST_STAGE = _STAGE._replace(tolerance=_DIRECT.tolerance, most_solves=600)


class Meters(NamedTuple):
    """The meters of a problem. Arrays have one row a meter."""

    edges: Ints  # the row of each meter's first site, and then the number of sites
    buy: Floats
    sell: Floats
    contract_kw: Floats
    terms: Floats
    period_edges: Ints
    price: Floats  # λ, with which each solve begins and ends


class _Search(NamedTuple):
    """The work space of the search for one meter's prices."""

    devices: DeviceScratch
    step: MeterStep
    last_price: Floats
    most_response: Floats  # Σ 1/ρ over the sites, which no response to a price exceeds
    damping: Floats  # as a share of that
    misfit: Floats  # the response that the last full step met beyond the sensitivity's, over its damping


@compiled
def solve_meters(
    meters: Meters, hosts: Hosts, stores: PackedStores, target_kw: Floats, rho: Floats, answer: Floats, solves: Ints
) -> None:
    """Solve each meter under a signal into `answer`, in which a site's stores count as its battery.

    `solves` gets how often each meter's devices were solved, or 0 if its prices did not settle.
    """
    steps = meters.price.shape[1]
    most_sites = np.diff(meters.edges).max()
    columns = np.cumsum(1 + stores.overlap * np.diff(stores.site_edges))  # of the sensitivity, up to each site
    most_columns = np.diff(np.append(0, columns)[meters.edges]).max()
    search = _Search(
        devices=device_scratch(steps, most_sites, most_columns, stores),
        step=empty_step(steps, most_columns),
        last_price=np.empty(steps),
        most_response=np.empty(steps),
        damping=np.empty(steps),
        misfit=np.empty(steps),
    )
    for meter in range(len(meters.price)):
        solves[meter] = _solve_meter(meters, meter, hosts, stores, target_kw, rho, search, answer)


@compiled
def _solve_meter(
    meters: Meters,
    meter: int,
    hosts: Hosts,
    stores: PackedStores,
    target_kw: Floats,
    rho: Floats,
    search: _Search,
    answer: Floats,
) -> int:
    """Solve one meter, and return how many solves of its devices that took, or 0 if its prices did not settle.

    With a small ρ the devices jump from bound to bound as prices change, which Newton's method cannot foresee. If it
    does not soon settle, a further pull toward the last plan is added, and then taken away by stages.
    """
    rows = slice(meters.edges[meter], meters.edges[meter + 1])
    usual_rho = meters.terms[meter, USUAL_PRICE] / meters.terms[meter, SIZE_KW]
    least_rho = rho[rows].min()
    _pose(search, target_kw[rows], rho[rows], 0.0)
    attempt = _DIRECT if least_rho > _SMALL_RHO * usual_rho else _BRIEF
    solves, is_settled = _find_prices(meters, meter, hosts, stores, search, attempt, answer)
    added_rho = _FIRST_ADDED_RHO * usual_rho
    while not is_settled:
        is_last = added_rho < 3 * least_rho
        _pose(search, target_kw[rows], rho[rows], 0.0 if is_last else added_rho)
        attempt = _LAST_STAGE if is_last else _STAGE
        stage_solves, has_ended = _find_prices(meters, meter, hosts, stores, search, attempt, answer)
        solves += stage_solves
        if is_last:
            return solves if has_ended else 0
        added_rho /= _ADDED_RHO_RATIO
    return solves


@compiled_in_place
def _pose(search: _Search, target_kw: Floats, rho: Floats, added_rho: float) -> None:
    """Set the sites' terms ρ/2·(p − target)² + added ρ/2·(p − its last plan)²."""
    devices = search.devices
    search.most_response[:] = 0
    for site in range(len(rho)):
        for t in range(rho.shape[1]):
            devices.pull[site, t] = -rho[site, t] * target_kw[site, t]
            if added_rho:
                devices.pull[site, t] -= added_rho * devices.site_kw[site, t]
            devices.rho[site, t] = rho[site, t] + added_rho
            search.most_response[t] += 1 / devices.rho[site, t]


@compiled_in_place
def _find_prices(
    meters: Meters,
    meter: int,
    hosts: Hosts,
    stores: PackedStores,
    search: _Search,
    attempt: _Attempt,
    answer: Floats,
) -> tuple[int, bool]:
    """Move a meter's prices toward the optimal ones. Return the number of solves, and whether the prices settled.

    Along a step Δ toward (P′, λ′), the slope of the dual cost is at most (P′ − P(λ))·Δ. A step is cut back until that
    is no longer much above zero.
    """
    tolerance_kw = attempt.tolerance * meters.terms[meter, SIZE_KW]
    terms = meters.terms[meter]
    bill = Bill(
        buy=meters.buy[meter],
        sell=meters.sell[meter],
        contract_kw=meters.contract_kw[meter],
        import_limit_kw=terms[IMPORT_LIMIT_KW],
        export_limit_kw=terms[EXPORT_LIMIT_KW],
        tier_kw=terms[TIER_KW],
        tier_fee=terms[TIER_FEE],
        peak_fee=terms[PEAK_FEE_PER_KW] / hosts.hours,
        paid_peak_kw=terms[PAID_PEAK_KW],
        period_edges=meters.period_edges,
    )
    first_row = meters.edges[meter]
    end_row = meters.edges[meter + 1]
    price = meters.price[meter]
    step = search.step
    net_kw = search.devices.net_kw
    search.damping[:] = attempt.first_damping
    length = 0.0  # of the move that is being tried, as a share of its step
    first_slope = 0.0
    for solves in range(1, attempt.most_solves + 1):
        if not solve_devices(hosts, stores, first_row, end_row, price, search.devices, answer):
            return solves, False
        if length > 0:
            slope, apart_kw = _compare(step, net_kw, search.last_price)
            if length == 1:
                if apart_kw <= tolerance_kw:
                    return solves, True
                _measure_misfit(search)
            if slope > -_ALLOWED_SLOPE * first_slope:
                length *= clip(first_slope / (first_slope - slope), 0.1, 0.3)
                for t in range(len(price)):
                    price[t] = search.last_price[t] + length * (step.price[t] - search.last_price[t])
                continue
            least_change = 1 / attempt.damping_fall if length == 1 else 1.0
            most_change = _DAMPING_RISE / length**0.7
            for t in range(len(price)):
                change = clip(search.misfit[t], least_change, most_change)
                search.damping[t] = clip(change * search.damping[t], _LEAST_DAMPING, 1.0)

        _copy(price, search.last_price)
        first_slope = _descending_step(bill, price, search, tolerance_kw)
        if first_slope == 0:
            return solves, True
        if not first_slope < 0:
            return solves, False
        _copy(step.price, price)
        length = 1.0
    _copy(search.last_price, price)
    return attempt.most_solves, False


@compiled_in_place
def _copy(source: Floats, destination: Floats) -> None:
    """Copy a vector. Assigning it to a slice would create an array."""
    for t in range(len(source)):
        destination[t] = source[t]


@compiled_in_place
def _descending_step(bill: Bill, price: Floats, search: _Search, tolerance_kw: float) -> float:
    """Take a Newton step, with more damping until it descends. Return its slope: 0 at the optimum, NaN on failure."""
    step = search.step
    devices = search.devices
    for _ in range(8):
        for t in range(len(price)):
            step.response[t] = devices.sensitivity.own[t] + search.damping[t] * search.most_response[t]
        take_step(bill, devices.net_kw, price, devices.sensitivity, step)
        slope, apart_kw = _compare(step, devices.net_kw, price)
        for t in range(len(price)):
            apart_kw = max(apart_kw, abs(step.price[t] - price[t]) * search.most_response[t])
        if apart_kw <= tolerance_kw:
            return 0.0
        if slope < 0:
            return slope
        for t in range(len(price)):
            search.damping[t] = min(10 * search.damping[t], 1.0)
    return np.nan


@compiled_in_place
def _compare(step: MeterStep, net_kw: Floats, from_price: Floats) -> tuple[float, float]:
    """Return (P′ − P)·Δ and the largest |P′ − P|, for a step from these prices."""
    slope = 0.0
    apart_kw = 0.0
    for t in range(len(net_kw)):
        slope += (step.net_kw[t] - net_kw[t]) * (step.price[t] - from_price[t])
        apart_kw = max(apart_kw, abs(step.net_kw[t] - net_kw[t]))
    return slope, apart_kw


@compiled_in_place
def _measure_misfit(search: _Search) -> None:
    """Note, after a full step, the factor on each time step's damping that would have foretold the devices' power."""
    step = search.step
    for t in range(len(step.price)):
        damped_kw = search.damping[t] * search.most_response[t] * (step.price[t] - search.last_price[t])
        search.misfit[t] = 1 + (step.net_kw[t] - search.devices.net_kw[t]) / damped_kw if damped_kw else 0.0
