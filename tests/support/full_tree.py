"""Problem P^S of Tziovani 2023, section 6.4, as it is printed, with variables for every scenario.

Selling is positive.
"""

import itertools

import cvxpy as cp
import numpy as np


def scenarios(generation, day_ahead, spreads):
    """Return the probability, available power, day-ahead price and spreads of each combination of three curves."""
    counts = [len(curves.weights) for curves in (generation, day_ahead, spreads)]
    combinations = itertools.product(*map(range, counts))
    generation_rows, price_rows, spread_rows = np.array(list(combinations)).T
    weights = generation.weights[generation_rows] * day_ahead.weights[price_rows] * spreads.weights[spread_rows]
    return (
        weights[:, None],
        generation.values[generation_rows],
        day_ahead.values[price_rows],
        spreads.values[spread_rows],
    )


def full_tree_profit(plant, held_kwh, hours, generation, day_ahead, spreads, sold_kw=None):
    """Return the best expected profit with a relaxed battery. With `sold_kw`, the sale is already made."""
    weights, available_kw, price, spread = scenarios(generation, day_ahead, spreads)
    battery = plant.battery
    steps = price.shape[1]
    shape = (steps, len(held_kwh))

    put_kwh = cp.Variable(shape, nonneg=True)
    taken_kwh = cp.Variable(shape, nonneg=True)
    segments_kwh = cp.Variable(shape, bounds=[0, plant.wear.size_kwh])
    scheduled_kw = cp.Variable(steps)
    sale_kw = cp.Variable(steps)
    surplus_kw = cp.Variable(price.shape, nonneg=True)
    deficit_kw = cp.Variable(price.shape, nonneg=True)
    curtailed_kw = cp.Variable(price.shape, bounds=[0 * available_kw, available_kw])

    charge_kw = cp.sum(put_kwh, axis=1) / battery.charge_efficiency.item() / hours
    discharge_kw = cp.sum(taken_kwh, axis=1) * battery.discharge_efficiency.item() / hours
    energy_kwh = cp.sum(segments_kwh, axis=1)
    constraints = [
        sale_kw == scheduled_kw + discharge_kw - charge_kw,  # eq. 6.1
        segments_kwh == cp.vstack([held_kwh[None], segments_kwh])[:-1] + put_kwh - taken_kwh,  # eq. 6.18
        energy_kwh >= battery.min_kwh.item(),  # eq. 6.20b
        energy_kwh <= battery.max_kwh.item(),
        energy_kwh[-1] >= battery.final_kwh.item(),  # eq. 6.5b
        charge_kw + discharge_kw <= battery.power_kw.item(),  # eqs. 6.14a and 6.15
        available_kw - scheduled_kw[None] == surplus_kw - deficit_kw + curtailed_kw,  # eq. 6.26
        sale_kw[None] + surplus_kw <= plant.limit_kw,  # eq. 6.25a
        sale_kw[None] - deficit_kw >= -plant.limit_kw,  # eq. 6.25b
    ]
    if sold_kw is None:
        constraints += [scheduled_kw >= 0, scheduled_kw <= plant.rating_kw]  # eq. 6.24
    else:
        constraints.append(sale_kw == sold_kw)

    day_ahead_revenue = (weights * price).sum(axis=0) @ sale_kw
    surplus_revenue = cp.multiply(weights * (price + spread[:, 0]), surplus_kw)
    deficit_cost = cp.multiply(weights * (price + spread[:, 1]), deficit_kw)
    wear_cost = cp.sum(taken_kwh @ plant.wear.cost_per_kwh)
    profit = hours * (day_ahead_revenue + cp.sum(surplus_revenue - deficit_cost)) - wear_cost  # eq. 6.21
    scale = len(weights)  # or unlikely scenarios' prices would be lost in the solver's tolerance
    problem = cp.Problem(cp.Maximize(scale * profit), constraints)
    return problem.solve(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND) / scale
