"""ADMM's network step: the power flow within the limits that lies nearest to the sites' targets.

Each time step is a problem of its own, on the exact branch-flow equations, so there are no phantom losses:

    minimise   loss_price·losses + Σ_nodes (p − target)²/(2·inv_rho) + likewise for q + violation_price·Σ excess

Newton's method solves its optimality conditions, with an augmented Lagrangian for the limits. Each Newton system is
solved in one pass from the leaves and one back: a subtree hands its parent an affine map from the parent's
(price of P, price of Q, change in v) to (P drawn, Q drawn, marginal cost of v).

"The network step" in docs/solvers.md derives the method and defines the symbols. Equation numbers here are that page's.
"""

from typing import NamedTuple

import numpy as np

from dercosim.models.network.limits import Limits, overshoot
from dercosim.models.network.tree import LOWEST_V, L, P, Q, Tree, V
from dercosim.models.numerics.arrays import Floats, compiled
from dercosim.models.numerics.mat3 import (
    Matrix,
    Vector,
    accumulate,
    apply,
    dot,
    inverse,
    inverse_transposed,
    load,
    minus,
    negative,
    plus,
    plus_outer,
    store,
    times,
)
from dercosim.models.numerics.newton import clip

# The last axis of `State.prices`: λP, λQ and μ.
PRICE_P, PRICE_Q, _PRICE_V = range(3)
# The last axis of `node_targets`. A node's 1/ρ is the kW or kvar by which a unit of price moves it.
TARGET_KW, TARGET_KVAR, INV_RHO_P, INV_RHO_Q = range(4)
# The last axis of `multiplier_maps`: a limit's multiplier as an affine function of the step in (P, Q, v).
_BY_P, _BY_Q, _BY_V, _ESTIMATE = range(4)

_NEWTON_STEPS = 30
_SETTLED_V = 1e-3  # the error left is of second order, and the next round starts from it
_RELATIVE_PENALTY = 1e4  # of a limit, relative to the ρ of the sites that it moves
_HIGHEST_V = 9.0


class ProjectionState(NamedTuple):
    """The last solution of the network step, from which the next starts. The first axis is time."""

    flow: Floats
    prices: Floats  # what the grid adds to the price of power at each node
    multipliers: Floats  # of the limits

    @classmethod
    def flat(cls, tree: Tree, limits: Limits, steps: int) -> "ProjectionState":
        """Return a flat start: every voltage is 1, and every power, price and multiplier is 0."""
        node_count = len(tree.parent)
        flow = np.zeros((steps, node_count, 4))
        flow[..., V] = 1
        return cls(flow=flow, prices=np.zeros((steps, node_count, 3)), multipliers=np.zeros((steps, len(limits.node))))


def losses_would_pay(tree: Tree, limits: Limits, loss_price: Floats, state: ProjectionState) -> bool:
    """Return whether any edge's l has a negative price (eq. N2).

    If none has, the solution also meets the optimality conditions of the cone relaxation, so it is the global optimum.
    """
    parent_prices = state.prices[:, tree.parent]
    price_l = (loss_price[:, None] + parent_prices[..., PRICE_P]) * tree.r + parent_prices[..., PRICE_Q] * tree.x
    price_l += state.prices[..., _PRICE_V] * (tree.r**2 + tree.x**2)
    np.add.at(price_l.T, limits.node, (state.multipliers * limits.weights[:, L]).T)
    least_price_l = -1e-3 * loss_price[:, None] * np.hypot(tree.r, tree.x)
    return bool((price_l < least_price_l).any())


@compiled
def project(
    tree: Tree, limits: Limits, loss_price: Floats, violation_price: float, node_targets: Floats, state: ProjectionState
) -> None:
    """Move `state` to the solution of the network step. `node_targets` has the shape (steps, nodes, 4).

    What each edge from a root feeds is solved apart, so none waits for another.
    """
    node_count = len(tree.parent)
    limit_count = len(limits.node)
    subtree_maps = np.zeros((node_count, 3, 4))
    node_maps = np.empty((node_count, 3, 4))
    edge_maps = np.empty((node_count, 3, 4))
    penalties = np.empty(limit_count)
    multiplier_maps = np.empty((limit_count, 4))
    changes_v = np.zeros(node_count)
    workspace = np.zeros((node_count, 5))
    hangs_from_root = tree.parent[tree.parent[tree.order]] < 0
    starts = np.append(np.flatnonzero(hangs_from_root), len(tree.order))
    for k in range(len(starts) - 1):
        subtree = Tree(tree.order[starts[k] : starts[k + 1]], *tree[1:])  # the same arrays, with a part of the order
        for t in range(len(node_targets)):
            now = ProjectionState(flow=state.flow[t], prices=state.prices[t], multipliers=state.multipliers[t])
            may_activate = True
            _set_penalties(subtree, limits, node_targets[t], violation_price, workspace, penalties)
            for _ in range(_NEWTON_STEPS):
                _start_subtree_maps(subtree, loss_price[t], node_targets[t], now.flow, subtree_maps)
                _eliminate(
                    subtree,
                    limits,
                    loss_price[t],
                    violation_price,
                    penalties,
                    may_activate,
                    now,
                    multiplier_maps,
                    subtree_maps,
                    node_maps,
                    edge_maps,
                )
                converged, may_activate = _substitute(
                    subtree,
                    limits,
                    violation_price,
                    now,
                    multiplier_maps,
                    subtree_maps,
                    node_maps,
                    edge_maps,
                    changes_v,
                )
                if converged:
                    break
            _reset_if_diverged(subtree, limits, now)


@compiled
def _reset_if_diverged(tree: Tree, limits: Limits, state: ProjectionState) -> None:
    """Go back to a flat start if the state is not finite. Loads can be so large that no power flow exists."""
    total = 0.0
    for j in tree.order:
        total += state.flow[j, L] + state.prices[j, PRICE_P] + state.prices[j, PRICE_Q] + state.prices[j, _PRICE_V]
    if not np.isfinite(total):
        for j in tree.order:
            state.flow[j] = 0.0
            state.flow[j, V] = 1.0
            state.prices[j] = 0.0
            state.multipliers[limits.first[j] : limits.first[j + 1]] = 0.0


@compiled
def _set_penalties(
    tree: Tree, limits: Limits, node_targets: Floats, violation_price: float, workspace: Floats, penalties: Floats
) -> None:
    """Fill `penalties` with each limit's penalty in the augmented Lagrangian: min(1e4/γ, violation_price/tolerance).

    γ estimates how far the sites move the limit's row for each unit of its multiplier (eq. N6).
    """
    inv_rho_p = workspace[:, 0]  # summed over the node's subtree
    inv_rho_q = workspace[:, 1]
    path_r = workspace[:, 2]  # twice the resistance from the root
    path_x = workspace[:, 3]
    inv_rho_v = workspace[:, 4]  # how far a unit of price on v moves v
    for j in tree.order:
        inv_rho_p[j] = node_targets[j, INV_RHO_P]
        inv_rho_q[j] = node_targets[j, INV_RHO_Q]
    for j in tree.order[::-1]:
        inv_rho_p[tree.parent[j]] += inv_rho_p[j]
        inv_rho_q[tree.parent[j]] += inv_rho_q[j]
    for j in tree.order:
        i = tree.parent[j]
        path_r[j] = path_r[i] + 2 * tree.r[j]
        path_x[j] = path_x[i] + 2 * tree.x[j]
        inv_rho_v[j] = inv_rho_v[i] + inv_rho_p[j] * (path_r[j] ** 2 - path_r[i] ** 2)
        inv_rho_v[j] += inv_rho_q[j] * (path_x[j] ** 2 - path_x[i] ** 2)
        for k in range(limits.first[j], limits.first[j + 1]):
            is_voltage = limits.weights[k, L] == 0 and limits.weights[k, P] == 0
            inv_rho = limits.weights[k, V] ** 2 * inv_rho_v[j] if is_voltage else inv_rho_p[j] + inv_rho_q[j]
            penalties[k] = min(_RELATIVE_PENALTY / inv_rho, violation_price / limits.tolerance[k])


@compiled
def _start_subtree_maps(
    tree: Tree, loss_price: float, node_targets: Floats, flow: Floats, subtree_maps: Floats
) -> None:
    """Start each subtree's map with the sites and the shunt at its top node (eq. N7).

    P = target − λP/ρ + g·(v + Δv), Q = target − λQ/ρ − b·(v + Δv), and v costs loss_price·g_loss + g·λP − b·λQ.
    """
    for j in tree.order:
        g = tree.g[j]
        b = tree.b[j]
        v = flow[j, V]
        matrix = (
            (-node_targets[j, INV_RHO_P], 0.0, g),
            (0.0, -node_targets[j, INV_RHO_Q], -b),
            (g, -b, 0.0),
        )
        offset = (
            node_targets[j, TARGET_KW] + g * v,
            node_targets[j, TARGET_KVAR] - b * v,
            loss_price * tree.g_loss[j],
        )
        store(subtree_maps, j, matrix, offset)


@compiled
def _eliminate(
    tree: Tree,
    limits: Limits,
    loss_price: float,
    violation_price: float,
    penalties: Floats,
    may_activate: bool,
    state: ProjectionState,
    multiplier_maps: Floats,
    subtree_maps: Floats,
    node_maps: Floats,
    edge_maps: Floats,
) -> None:
    """Eliminate the nodes from the Newton system, leaves first, adding each subtree's map to its parent's.

    With y = (λP, λQ, Δv) at a node, and Δf the step in its (P, Q, v), the edge from its parent i gives

        (P sent, Q sent, Δv_i) = (P + r·l, Q + x·l, mismatch in v) + J·Δf                     (eq. N9)
        Jᵀ·(λP_i, λQ_i, μ) = (λP, λQ, −marginal cost of v) − gradient − hessian·Δf            (eq. N10)

    `node_maps` gets y from the parent's y, `edge_maps` gets (λP_i, λQ_i, μ) from y, and `multiplier_maps` gets each
    active limit's new multiplier from Δf. A limit with a multiplier stays active. A broken one joins only if
    `may_activate`, which keeps the active set from cycling.
    """
    flow, prices, multipliers = state
    for j in tree.order[::-1]:
        i = tree.parent[j]
        r = tree.r[j]
        x = tree.x[j]
        z_squared = r * r + x * x
        p = flow[j, P]
        q = flow[j, Q]
        v = flow[j, V]
        l = flow[j, L]  # noqa: E741

        # The gradient and Hessian in (P, Q, v) of the edge's losses and the node's active limits (eq. N8).
        gradient_l = 2 * p / v, 2 * q / v, -l / v
        zero = 0.0, 0.0, 0.0
        gradient: Vector = plus(zero, loss_price * r, gradient_l)
        hessian: Matrix = zero, zero, zero
        price_l = (loss_price + prices[i, PRICE_P]) * r + prices[i, PRICE_Q] * x + prices[j, _PRICE_V] * z_squared
        for k in range(limits.first[j], limits.first[j + 1]):
            excess = overshoot(limits, k, flow)
            multiplier_maps[k, _ESTIMATE] = np.nan  # marks a limit that is not active
            if multipliers[k] > 0 or (may_activate and excess > 0):
                estimate = min(multipliers[k] + penalties[k] * excess, violation_price)
                weights = limits.weights
                normal = plus((weights[k, P], weights[k, Q], weights[k, V]), weights[k, L], gradient_l)
                # At its cap a penalty is linear. The secant keeps the step from overshooting the limit.
                curvature = min(penalties[k], violation_price / excess) if excess > 0 else penalties[k]
                gradient = plus(gradient, estimate, normal)
                hessian = plus_outer(hessian, curvature, normal)
                sensitivity = plus(zero, curvature, normal)
                multiplier_maps[k, _BY_P] = sensitivity[0]
                multiplier_maps[k, _BY_Q] = sensitivity[1]
                multiplier_maps[k, _BY_V] = sensitivity[2]
                multiplier_maps[k, _ESTIMATE] = estimate
                price_l += multipliers[k] * weights[k, L]
        # Where losses would pay, leaving out their curvature keeps the step convex.
        curvature_l = 2 * max(price_l, 0.0) / v
        hessian = plus_outer(hessian, curvature_l, (1.0, 0.0, -p / v))
        hessian = plus_outer(hessian, curvature_l, (0.0, 1.0, -q / v))

        # Everything below is affine in y: a matrix, and an offset whose name ends in _0. First comes Δf.
        subtree, subtree_0 = load(subtree_maps, j)
        step = subtree[0], subtree[1], (0.0, 0.0, 1.0)
        step_0 = subtree_0[0] - p, subtree_0[1] - q, 0.0

        # What the parent sends, and the change in its v (eq. N9).
        jacobian = (
            plus((1.0, 0.0, 0.0), r, gradient_l),
            plus((0.0, 1.0, 0.0), x, gradient_l),
            plus((2 * r, 2 * x, 1.0), z_squared, gradient_l),
        )
        mismatch_v = v + 2 * (r * p + x * q) + z_squared * l - flow[i, V]
        sent = times(jacobian, step)
        sent_0 = plus((p + r * l, q + x * l, mismatch_v), 1.0, apply(jacobian, step_0))

        # The parent's prices, and the edge's μ (eq. N10).
        node_prices = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), negative(subtree[2])
        node_prices_0 = 0.0, 0.0, -subtree_0[2]
        new_gradient = times(hessian, step)
        new_gradient_0 = plus(gradient, 1.0, apply(hessian, step_0))
        jacobian_inverse_t = inverse_transposed(jacobian)
        dual = times(jacobian_inverse_t, minus(node_prices, new_gradient))
        dual_0 = apply(jacobian_inverse_t, plus(node_prices_0, -1.0, new_gradient_0))

        # Three of those six rows are the parent's y. Inverted, they make the other three affine in it (eq. N11).
        from_parent = inverse((dual[0], dual[1], sent[2]))
        from_parent_0 = negative(apply(from_parent, (dual_0[0], dual_0[1], sent_0[2])))
        drawn = sent[0], sent[1], negative(dual[2])
        drawn_0 = sent_0[0], sent_0[1], -dual_0[2]
        accumulate(subtree_maps, i, times(drawn, from_parent), plus(drawn_0, 1.0, apply(drawn, from_parent_0)))
        store(node_maps, j, from_parent, from_parent_0)
        store(edge_maps, j, dual, dual_0)


@compiled
def _substitute(
    tree: Tree,
    limits: Limits,
    violation_price: float,
    state: ProjectionState,
    multiplier_maps: Floats,
    subtree_maps: Floats,
    node_maps: Floats,
    edge_maps: Floats,
    changes_v: Floats,
) -> tuple[bool, bool]:
    """Take the Newton step from the roots outwards, by evaluating the maps that `_eliminate` left.

    An active limit's multiplier becomes clip(estimate + curvature·normal·Δf, 0, violation_price) (eq. N12).
    It returns whether the iteration has converged, and whether every active limit stayed active.
    """
    flow, prices, multipliers = state
    within_tolerance = True
    none_released = True
    for j in tree.order:
        i = tree.parent[j]
        parent_y = prices[i, PRICE_P], prices[i, PRICE_Q], changes_v[i]
        matrix, offset = load(node_maps, j)
        y = plus(offset, 1.0, apply(matrix, parent_y))
        price_p, price_q, change_v = y

        matrix, offset = load(edge_maps, j)
        prices[j, PRICE_P] = price_p
        prices[j, PRICE_Q] = price_q
        prices[j, _PRICE_V] = offset[2] + dot(matrix[2], y)

        matrix, offset = load(subtree_maps, j)
        p, q, _ = plus(offset, 1.0, apply(matrix, y))
        step = p - flow[j, P], q - flow[j, Q], change_v
        v = clip(flow[j, V] + change_v, LOWEST_V, _HIGHEST_V)
        flow[j, P] = p
        flow[j, Q] = q
        flow[j, V] = v
        flow[j, L] = (p * p + q * q) / v
        changes_v[j] = change_v
        within_tolerance &= abs(change_v) < _SETTLED_V

        for k in range(limits.first[j], limits.first[j + 1]):
            estimate = multiplier_maps[k, _ESTIMATE]
            excess = overshoot(limits, k, flow)
            if np.isnan(estimate):
                multiplier = 0.0
            else:
                sensitivity = multiplier_maps[k, _BY_P], multiplier_maps[k, _BY_Q], multiplier_maps[k, _BY_V]
                multiplier = clip(estimate + dot(sensitivity, step), 0.0, violation_price)
                none_released &= multiplier > 0
            within_tolerance &= excess < 0.2 * limits.tolerance[k] or multiplier > 0.99 * violation_price
            multipliers[k] = multiplier
    return within_tolerance and none_released, none_released
