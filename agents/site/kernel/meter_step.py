"""The Newton step on a meter's prices: where the devices' linearised response meets the meter's true bill.

The step finds a net power P′ and prices λ′ = λ + Δ such that

    λ′ is a marginal cost of the bill at P′,   P′ = P − (own + damping)·Δ + Σ cross·Δθ

with the terms of `sensitivity.py`. For given Δθ this has a closed form in each step, once the peak of each period is
known. Newton's method on the few Δθ finds the rest. See "The meter's prices" in docs/solvers.md.
"""

import math
from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel.sensitivity import NO_BLOCK, Sensitivity
from dercosim.models.numerics.arrays import Floats, Ints, compiled, compiled_in_place
from dercosim.models.numerics.newton import clip

# What holds a step's net power: nothing, a corner of the bill or a limit, or a peak that can itself move.
_FREE, _AT_CORNER, _AT_PEAK = range(3)
_MOST_TRIALS = 60
_TRUSTED_TRIALS = 6
_LEAST_PIVOT = 1e-12  # share of a block's `storage`


class Bill(NamedTuple):
    """One meter's prices, fees and limits, as `agents/site/meter.py` states them. The tier lies above the contract."""

    buy: Floats
    sell: Floats
    contract_kw: Floats
    import_limit_kw: float
    export_limit_kw: float
    tier_kw: float
    tier_fee: float
    peak_fee: float  # per kW, over the hours of a step
    paid_peak_kw: float
    period_edges: Ints


class MeterStep(NamedTuple):
    """The result of a step, P′ and λ′, and its work space. Arrays have one entry a time step, or else one a block."""

    net_kw: Floats
    price: Floats
    response: Floats  # own + damping, which the caller sets
    weight: Floats  # 1/response
    base_kw: Floats  # P + Σ cross·Δθ
    holder: Ints
    value_change: Floats  # Δθ
    direction: Floats
    imbalance: Floats
    at_peak: Floats


@compiled
def empty_step(steps: int, columns: int) -> MeterStep:
    return MeterStep(
        net_kw=np.empty(steps),
        price=np.empty(steps),
        response=np.empty(steps),
        weight=np.empty(steps),
        base_kw=np.empty(steps),
        holder=np.zeros(steps, dtype=np.int64),
        value_change=np.empty(steps * columns),
        direction=np.empty(steps * columns),
        imbalance=np.empty(steps * columns),
        at_peak=np.empty(steps * columns),
    )


@compiled_in_place
def take_step(bill: Bill, net_kw: Floats, price: Floats, sensitivity: Sensitivity, step: MeterStep) -> None:
    """Write P′ and λ′ into `step`, from the net power that the devices draw at these prices.

    The blocks' imbalances are the gradient of a convex, piecewise quadratic function of Δθ. So a full Newton step that
    stays on its piece is exact, and one that overshoots is cut back by the secant rule.
    """
    blocks = sensitivity.block_count[0]
    step.value_change[:blocks] = 0
    for t in range(len(price)):
        step.weight[t] = 1 / step.response[t]
    length = 0.0  # of the last move, as a share of its Newton step
    first_slope = 0.0
    for trial in range(_MOST_TRIALS):
        has_changed = _meet_bill(bill, net_kw, price, sensitivity, step)
        if blocks == 0 or (length == 1 and not has_changed):
            return
        _measure_imbalances(price, sensitivity, step)
        slope = 0.0
        for block in range(blocks):
            slope += step.imbalance[block] * step.direction[block]
        if trial > _TRUSTED_TRIALS and slope > 0:
            shorter = length * clip(first_slope / (first_slope - slope), 0.2, 0.5)
            move = shorter - length
            length = shorter
        else:
            first_slope = _newton_direction(bill, sensitivity, step)
            if first_slope >= 0:
                return
            move = 1.0
            length = 1.0
        for block in range(blocks):
            step.value_change[block] += move * step.direction[block]


@compiled_in_place
def _meet_bill(bill: Bill, net_kw: Floats, price: Floats, sensitivity: Sensitivity, step: MeterStep) -> bool:
    """Find P′ and λ′ for the present Δθ. Return whether any step has moved to another piece of the bill."""
    for t in range(len(net_kw)):
        base_kw = net_kw[t]
        for column in range(sensitivity.block.shape[1]):
            block = sensitivity.block[t, column]
            if block != NO_BLOCK:
                base_kw += sensitivity.cross[t, column] * step.value_change[block]
        step.base_kw[t] = base_kw

    has_changed = False
    for period in range(len(bill.period_edges) - 1):
        first = bill.period_edges[period]
        end = bill.period_edges[period + 1]
        highest_kw, peak_is_free = _peak_kw(bill, price, step, first, end)
        for t in range(first, end):
            power_kw, new_price = _unlimited_power_kw(bill, price, step, t)
            holder = _AT_CORNER if math.isnan(new_price) else _FREE
            if power_kw > highest_kw:
                power_kw = highest_kw
                holder = _AT_PEAK if peak_is_free else _AT_CORNER
            elif power_kw < -bill.export_limit_kw:
                power_kw = -bill.export_limit_kw
                holder = _AT_CORNER
            if holder != _FREE:
                new_price = price[t] + (step.base_kw[t] - power_kw) * step.weight[t]
            if holder == _FREE:
                has_changed |= new_price != step.price[t]
            elif holder == _AT_CORNER:
                has_changed |= power_kw != step.net_kw[t]
            has_changed |= holder != step.holder[t]
            step.net_kw[t] = power_kw
            step.price[t] = new_price
            step.holder[t] = holder
    return has_changed


@compiled_in_place
def _power_at(step: MeterStep, price: Floats, t: int, new_price: float) -> float:
    """Return the net power that the linearised devices draw in step t at a new price."""
    return float(step.base_kw[t] - step.response[t] * (new_price - price[t]))


@compiled_in_place
def _unlimited_power_kw(bill: Bill, price: Floats, step: MeterStep, t: int) -> tuple[float, float]:
    """Return the net power in step t without limits or a peak fee, and its price, which is NaN at a corner."""
    selling_kw = _power_at(step, price, t, bill.sell[t])
    if selling_kw <= bill.contract_kw[t]:
        return selling_kw, bill.sell[t]
    buying_kw = _power_at(step, price, t, bill.buy[t])
    if buying_kw < bill.contract_kw[t]:
        return bill.contract_kw[t], math.nan
    if bill.tier_fee == 0 or buying_kw <= bill.tier_kw:
        return buying_kw, bill.buy[t]
    above_tier_kw = _power_at(step, price, t, bill.buy[t] + bill.tier_fee)
    if above_tier_kw < bill.tier_kw:
        return bill.tier_kw, math.nan
    return above_tier_kw, bill.buy[t] + bill.tier_fee


@compiled_in_place
def _peak_kw(bill: Bill, price: Floats, step: MeterStep, first: int, end: int) -> tuple[float, bool]:
    """Return the highest net power that a period allows, and whether its peak fee alone sets that."""
    if bill.peak_fee == 0:
        return bill.import_limit_kw, False
    lowest_kw = bill.paid_peak_kw if first == 0 else 0.0
    peak_kw = _level_kw(bill, price, step, first, end, 0.0, lowest_kw)
    if bill.tier_fee > 0 and peak_kw > bill.tier_kw:
        lowest_kw = max(lowest_kw, bill.tier_kw)
        peak_kw = _level_kw(bill, price, step, first, end, bill.tier_fee, lowest_kw)
    return min(peak_kw, bill.import_limit_kw), lowest_kw < peak_kw < bill.import_limit_kw


@compiled_in_place
def _level_kw(
    bill: Bill, price: Floats, step: MeterStep, first: int, end: int, tier_fee: float, lowest_kw: float
) -> float:
    """Return the level, at least `lowest_kw`, at which the prices of the steps above it rise by the peak fee in all.

        Σ (power at the tariff − level)⁺/response = peak fee

    The left side is convex and falls, so Newton's method rises to the level in a finite number of trials.
    """
    level_kw = lowest_kw
    for _ in range(end - first + 1):
        rise = 0.0
        slope = 0.0
        for t in range(first, end):
            above_kw = _power_at(step, price, t, bill.buy[t] + tier_fee) - level_kw
            if above_kw > 0:
                rise += step.weight[t] * above_kw
                slope += step.weight[t]
        if rise <= bill.peak_fee * (1 + 1e-10):
            break
        higher_kw = level_kw + (rise - bill.peak_fee) / slope
        if higher_kw == level_kw:
            break
        level_kw = higher_kw
    return level_kw


@compiled_in_place
def _measure_imbalances(price: Floats, sensitivity: Sensitivity, step: MeterStep) -> None:
    """Write each block's imbalance, storage·Δθ − Σ cross·Δ, into `step`."""
    for block in range(sensitivity.block_count[0]):
        step.imbalance[block] = sensitivity.storage[block] * step.value_change[block]
    for t in range(len(price)):
        if step.price[t] != price[t]:
            for column in range(sensitivity.block.shape[1]):
                block = sensitivity.block[t, column]
                if block != NO_BLOCK:
                    step.imbalance[block] -= sensitivity.cross[t, column] * (step.price[t] - price[t])


@compiled
def _newton_direction(bill: Bill, sensitivity: Sensitivity, step: MeterStep) -> float:
    """Write the change in Δθ that cancels the imbalances into `step`, and return its product with them."""
    blocks = sensitivity.block_count[0]
    if not step.imbalance[:blocks].any():
        return 0.0
    jacobian = np.zeros((blocks, blocks))
    _fill_jacobian(bill, sensitivity, step, jacobian)
    for block in range(blocks):
        step.direction[block] = -step.imbalance[block]
    _solve_by_cholesky(jacobian, sensitivity.storage, step.direction)
    slope = 0.0
    for block in range(blocks):
        slope += step.imbalance[block] * step.direction[block]
    return slope


@compiled_in_place
def _fill_jacobian(bill: Bill, sensitivity: Sensitivity, step: MeterStep, jacobian: Floats) -> None:
    """Add the lower half of the imbalances' Jacobian to a matrix of zeros.

    It is diag(storage) − Σ_held steps c·cᵀ/response + Σ_free peaks v·vᵀ/w. Here c has a step's `cross` for each block,
    and over the steps at a peak v = Σ c/response and w = Σ 1/response.
    """
    blocks = len(jacobian)
    at_peak = step.at_peak[:blocks]
    for period in range(len(bill.period_edges) - 1):
        at_peak[:] = 0
        peak_weight = 0.0
        for t in range(bill.period_edges[period], bill.period_edges[period + 1]):
            if step.holder[t] == _FREE:
                continue
            weight = step.weight[t]
            if step.holder[t] == _AT_PEAK:
                peak_weight += weight
            for column in range(sensitivity.block.shape[1]):
                block = sensitivity.block[t, column]
                if block == NO_BLOCK:
                    continue
                weighted = weight * sensitivity.cross[t, column]
                if step.holder[t] == _AT_PEAK:
                    at_peak[block] += weighted
                for other_column in range(sensitivity.block.shape[1]):
                    other = sensitivity.block[t, other_column]
                    if other != NO_BLOCK:
                        jacobian[block, other] -= weighted * sensitivity.cross[t, other_column]
        if peak_weight > 0:
            for block in range(blocks):
                for other in range(block + 1):
                    jacobian[block, other] += at_peak[block] * at_peak[other] / peak_weight
    for block in range(blocks):
        jacobian[block, block] += sensitivity.storage[block]


@compiled_in_place
def _solve_by_cholesky(matrix: Floats, scale: Floats, vector: Floats) -> None:
    """Overwrite a vector b with the solution of A·x = b, and the lower half of A with its factor.

    The matrices are too small for LAPACK's call to pay. A pivot that rounding has wiped out is raised, by its `scale`.
    """
    size = len(matrix)
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = rest / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(max(rest, _LEAST_PIVOT * scale[row]))
        for k in range(row):
            vector[row] -= matrix[row, k] * vector[k]
        vector[row] /= matrix[row, row]
    for row in range(size - 1, -1, -1):
        vector[row] /= matrix[row, row]
        for k in range(row):
            vector[k] -= matrix[row, k] * vector[row]
