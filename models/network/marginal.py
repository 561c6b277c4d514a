"""What one more kWh at a node costs through losses and limits: the adjoint of the equations in tree.py.

With λ the prices of P and Q, μ the multiplier of an edge's voltage equation and m those of its node's limits w:

    price_l = (loss_price + λP_i)·r + λQ_i·x + μ_j·(r² + x²) + m·w_l
    λP_j = λP_i + 2·r·μ_j + m·w_P + price_l·2·P/v, and likewise λQ_j
    μ_j = Σ_children μ + price_l·l/v − m·w_v − λP_j·g + λQ_j·b − loss_price·g_loss

These are the optimality conditions of the network step, which docs/solvers.md derives.
"""

import numpy as np

from dercosim.models.network.limits import Limits
from dercosim.models.network.tree import L, P, Q, Tree, V
from dercosim.models.numerics.arrays import Floats, compiled

_SWEEPS = 100
_SETTLED = 1e-9  # share of the largest price


@compiled
def marginal_costs(tree: Tree, limits: Limits, flows: Floats, limit_prices: Floats, loss_price: Floats) -> Floats:
    """Return λP and λQ, in the shape (steps, nodes, 2). They are linear in the prices of the limits and of losses.

    Sweeps of μ from the leaves and of λ from the sources alternate until the prices settle.
    """
    node_count = len(tree.parent)
    r = tree.r
    x = tree.x
    costs = np.zeros((len(flows), node_count, 2))
    for t, flow in enumerate(flows):
        cost = costs[t]
        price_l = np.zeros(node_count)
        limit_terms = np.zeros((node_count, 4))  # m·w
        for k in np.flatnonzero(limit_prices[t]):
            limit_terms[limits.node[k]] += limit_prices[t, k] * limits.weights[k]
        for _ in range(_SWEEPS):
            mu = np.zeros(node_count)
            for j in tree.order[::-1]:
                mu[j] += price_l[j] * flow[j, L] / flow[j, V] - limit_terms[j, V] - loss_price[t] * tree.g_loss[j]
                mu[j] += cost[j, Q] * tree.b[j] - cost[j, P] * tree.g[j]
                mu[tree.parent[j]] += mu[j]
            change = 0.0
            largest = 0.0
            for j in tree.order:
                i = tree.parent[j]
                price_l[j] = (loss_price[t] + cost[i, P]) * r[j] + cost[i, Q] * x[j] + limit_terms[j, L]
                price_l[j] += mu[j] * (r[j] ** 2 + x[j] ** 2)
                for axis, z in (P, r[j]), (Q, x[j]):
                    through_l = price_l[j] * 2 * flow[j, axis] / flow[j, V]
                    new_cost = cost[i, axis] + 2 * z * mu[j] + limit_terms[j, axis] + through_l
                    change = max(change, abs(new_cost - cost[j, axis]))
                    largest = max(largest, abs(new_cost))
                    cost[j, axis] = new_cost
            if change <= _SETTLED * largest:
                break
    return costs
