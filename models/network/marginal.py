"""What one more kWh at a node costs through losses and limits: the adjoint of the equations in tree.py.

With λ the prices of P and Q, μ the multiplier of an edge's voltage equation and m those of its node's limits w:

    price_l = (loss_price + λP_i)·r + λQ_i·x + μ_j·(r² + x²) + m·w_l
    λP_j = λP_i + 2·r·μ_j + m·w_P + price_l·2·P/v, and likewise λQ_j
    μ_j = Σ_children μ + price_l·l/v − m·w_v − λP_j·g + λQ_j·b − loss_price·g_loss
"""

import numpy as np

from dercosim.models.network.limits import Limits
from dercosim.models.network.tree import L, P, Q, Tree, V
from dercosim.models.numerics.arrays import Floats, compiled

_SWEEPS = 100
_SETTLED = 1e-9  # share of the largest price


@compiled
def marginal_costs(tree: Tree, limits: Limits, flows: Floats, limit_prices: Floats, loss_price: Floats) -> Floats:
    """Shape (steps, nodes, 2): λP and λQ. They are linear in the prices of the limits and of losses."""
    count, r, x = len(tree.parent), tree.r, tree.x
    costs = np.zeros((len(flows), count, 2))
    for t, flow in enumerate(flows):
        cost, pushes, price_l = costs[t], np.zeros((count, 4)), np.zeros(count)
        for k in np.flatnonzero(limit_prices[t]):
            pushes[limits.node[k]] += limit_prices[t, k] * limits.weights[k]
        for _ in range(_SWEEPS):
            mu, change, largest = np.zeros(count), 0.0, 0.0
            for j in tree.order[::-1]:
                mu[j] += price_l[j] * flow[j, L] / flow[j, V] - pushes[j, V] - loss_price[t] * tree.g_loss[j]
                mu[j] += cost[j, Q] * tree.b[j] - cost[j, P] * tree.g[j]
                mu[tree.parent[j]] += mu[j]
            for j in tree.order:
                i = tree.parent[j]
                price_l[j] = (loss_price[t] + cost[i, P]) * r[j] + cost[i, Q] * x[j] + pushes[j, L]
                price_l[j] += mu[j] * (r[j] ** 2 + x[j] ** 2)
                for axis, z in (P, r[j]), (Q, x[j]):
                    new = cost[i, axis] + 2 * z * mu[j] + pushes[j, axis] + price_l[j] * 2 * flow[j, axis] / flow[j, V]
                    change, largest = max(change, abs(new - cost[j, axis])), max(largest, abs(new))
                    cost[j, axis] = new
            if change <= _SETTLED * largest:
                break
    return costs
