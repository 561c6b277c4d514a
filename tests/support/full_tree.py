"""Problem P^S of the thesis as it is printed, with variables for every scenario. Selling is positive."""

import itertools

import cvxpy as cp
import numpy as np


def full_tree_profit(park, held_kwh, hours, generation, day_ahead, spreads, sold_kw=None):
    """With `sold_kw` the sale is already made. The battery is relaxed."""
    combinations = list(itertools.product(*(zip(*curves, strict=True) for curves in (generation, day_ahead, spreads))))
    weights = np.array([[v[0] * m[0] * q[0]] for v, m, q in combinations])
    available_kw, price, spread = (np.array([each[k][1] for each in combinations]) for k in range(3))
    battery, limit_kw, shape = park.battery, park.limit_kw, (price.shape[1], len(held_kwh))

    put_kwh, taken_kwh = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
    segments_kwh = cp.Variable(shape, bounds=[0, park.wear.size_kwh])
    charge_kw = cp.sum(put_kwh, axis=1) / battery.charge_efficiency.item() / hours
    discharge_kw = cp.sum(taken_kwh, axis=1) * battery.discharge_efficiency.item() / hours
    energy_kwh, counted_kw, sold = cp.sum(segments_kwh, axis=1), cp.Variable(shape[0]), cp.Variable(shape[0])
    over_kw, under_kw = cp.Variable(price.shape, nonneg=True), cp.Variable(price.shape, nonneg=True)
    curtailed_kw = cp.Variable(price.shape, bounds=[0 * available_kw, available_kw])
    constraints = [
        sold == counted_kw + discharge_kw - charge_kw,
        segments_kwh == cp.vstack([held_kwh[None], segments_kwh])[:-1] + put_kwh - taken_kwh,
        energy_kwh >= battery.min_kwh.item(),
        energy_kwh <= battery.max_kwh.item(),
        energy_kwh[-1] >= battery.final_kwh.item(),
        charge_kw + discharge_kw <= battery.power_kw.item(),
        available_kw - counted_kw[None] == over_kw - under_kw + curtailed_kw,
        sold[None] + over_kw <= limit_kw,
        sold[None] - under_kw >= -limit_kw,
        *([counted_kw >= 0, counted_kw <= park.rating_kw] if sold_kw is None else [sold == sold_kw]),
    ]
    imbalance = cp.multiply(weights * (price + spread[:, 0]), over_kw) - cp.multiply(
        weights * (price + spread[:, 1]), under_kw
    )
    profit = hours * ((weights * price).sum(axis=0) @ sold + cp.sum(imbalance)) - cp.sum(
        taken_kwh @ park.wear.cost_per_kwh
    )
    scale = len(weights)  # or unlikely scenarios' prices would be lost in the solver's tolerance
    return (
        cp.Problem(cp.Maximize(scale * profit), constraints).solve(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)
        / scale
    )
