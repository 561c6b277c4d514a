"""ADMM's network step: the power flow within the limits that lies nearest to what the sites want.

Each time step is a problem of its own, on the exact branch-flow equations, so there are no phantom losses:

    minimise   loss_price·losses + Σ_nodes (p − wanted)²/(2·give) + likewise for q + violation_price·Σ excess

Newton's method solves its optimality conditions, with an augmented Lagrangian for the limits. Each Newton system is
solved in one pass from the leaves and one back: a subtree hands its parent an affine map from the parent's
(price of P, price of Q, change in v) to (P drawn, Q drawn, marginal cost of v).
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
    inverse_transposed,
    load,
    minus,
    negative,
    plus,
    plus_outer,
    store,
    times,
    transposed,
)
from dercosim.models.numerics.newton import clip

# The last axis of `State.prices`.
PRICE_P, PRICE_Q, _PRICE_V = range(3)
# The last axis of `wishes`. A node's give is the kW or kvar by which a unit of price moves it.
WANTED_KW, WANTED_KVAR, GIVE_P, GIVE_Q = range(4)

_NEWTON_STEPS = 30
_SETTLED_V = 1e-3  # the error left is of second order, and the next round starts from it
_STIFFNESS = 1e4  # of a limit, relative to the sites that it pushes
_HIGHEST_V = 9.0


class State(NamedTuple):
    """The last solution, from which the next starts. The first axis is time."""

    flow: Floats
    prices: Floats  # what the grid adds to the price of power at each node
    multipliers: Floats  # of the limits

    @classmethod
    def flat(cls, tree: Tree, limits: Limits, steps: int) -> "State":
        flow = np.zeros((steps, len(tree.parent), 4))
        flow[..., V] = 1
        return cls(flow, np.zeros((steps, len(tree.parent), 3)), np.zeros((steps, len(limits.node))))


def losses_would_pay(tree: Tree, limits: Limits, loss_price: Floats, state: State) -> bool:
    """Whether any edge's l has a negative price.

    If none has, the solution also meets the optimality conditions of the cone relaxation, so it is the global optimum.
    """
    above = state.prices[:, tree.parent]
    price_l = (loss_price[:, None] + above[..., PRICE_P]) * tree.r + above[..., PRICE_Q] * tree.x
    price_l += state.prices[..., _PRICE_V] * (tree.r**2 + tree.x**2)
    np.add.at(price_l.T, limits.node, (state.multipliers * limits.weights[:, L]).T)
    return bool((price_l < -1e-3 * loss_price[:, None] * np.hypot(tree.r, tree.x)).any())


@compiled
def project(
    tree: Tree, limits: Limits, loss_price: Floats, violation_price: float, node_targets: Floats, state: State
) -> None:
    """Move `state` to the solution. What each edge from a root feeds is solved apart, so none waits for another."""
    count, rows = len(tree.parent), len(limits.node)
    subtrees, back, across = np.zeros((count, 3, 4)), np.empty((count, 3, 4)), np.empty((count, 3, 4))
    rho_scale, pushes, moves, sums = np.empty(rows), np.empty((rows, 4)), np.zeros(count), np.zeros((count, 5))
    starts = np.append(np.flatnonzero(tree.parent[tree.parent[tree.order]] < 0), len(tree.order))
    for k in range(len(starts) - 1):
        own = Tree(tree.order[starts[k] : starts[k + 1]], *tree[1:])
        for t in range(len(node_targets)):
            now, admitting = State(state.flow[t], state.prices[t], state.multipliers[t]), True
            _stiffen(own, limits, node_targets[t], violation_price, sums, rho_scale)
            for _ in range(_NEWTON_STEPS):
                _own_loads(own, loss_price[t], node_targets[t], now.flow, subtrees)
                _eliminate(
                    own,
                    limits,
                    loss_price[t],
                    violation_price,
                    rho_scale,
                    admitting,
                    now,
                    pushes,
                    subtrees,
                    back,
                    across,
                )
                settled, admitting = _substitute(
                    own, limits, violation_price, now, pushes, subtrees, back, across, moves
                )
                if settled:
                    break
            _flatten_if_lost(own, limits, now)


@compiled
def _flatten_if_lost(tree: Tree, limits: Limits, state: State) -> None:
    """Loads can be so large that no power flow exists."""
    total = 0.0
    for j in tree.order:
        total += state.flow[j, L] + state.prices[j, PRICE_P] + state.prices[j, PRICE_Q] + state.prices[j, _PRICE_V]
    if not np.isfinite(total):
        for j in tree.order:
            state.flow[j], state.prices[j], state.multipliers[limits.first[j] : limits.first[j + 1]] = 0.0, 0.0, 0.0
            state.flow[j, V] = 1.0


@compiled
def _stiffen(
    tree: Tree, limits: Limits, node_targets: Floats, violation_price: float, sums: Floats, rho_scale: Floats
) -> None:
    """Each limit's penalty, from how far the sites give way to its multiplier. `sums` is room to work in."""
    give_p, give_q, path_r, path_x, give_v = sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3], sums[:, 4]
    for j in tree.order:
        give_p[j], give_q[j] = node_targets[j, GIVE_P], node_targets[j, GIVE_Q]
    for j in tree.order[::-1]:
        give_p[tree.parent[j]] += give_p[j]
        give_q[tree.parent[j]] += give_q[j]
    for j in tree.order:
        i = tree.parent[j]
        path_r[j], path_x[j] = path_r[i] + 2 * tree.r[j], path_x[i] + 2 * tree.x[j]
        give_v[j] = give_v[i] + give_p[j] * (path_r[j] ** 2 - path_r[i] ** 2)
        give_v[j] += give_q[j] * (path_x[j] ** 2 - path_x[i] ** 2)
        for k in range(limits.first[j], limits.first[j + 1]):
            is_voltage = limits.weights[k, L] == 0 and limits.weights[k, P] == 0
            give = limits.weights[k, V] ** 2 * give_v[j] if is_voltage else give_p[j] + give_q[j]
            rho_scale[k] = min(_STIFFNESS / give, violation_price / limits.tolerance[k])


@compiled
def _own_loads(tree: Tree, loss_price: float, node_targets: Floats, flow: Floats, subtrees: Floats) -> None:
    for j in tree.order:
        g, b, v = tree.g[j], tree.b[j], flow[j, V]
        response = (-node_targets[j, GIVE_P], 0.0, g), (0.0, -node_targets[j, GIVE_Q], -b), (g, -b, 0.0)
        drawn = node_targets[j, WANTED_KW] + g * v, node_targets[j, WANTED_KVAR] - b * v, loss_price * tree.g_loss[j]
        store(subtrees, j, response, drawn)


@compiled
def _eliminate(
    tree: Tree,
    limits: Limits,
    loss_price: float,
    violation_price: float,
    rho_scale: Floats,
    admitting: bool,
    state: State,
    pushes: Floats,
    subtrees: Floats,
    back: Floats,
    across: Floats,
) -> None:
    """Leaves first. With y a node's own (prices, change in v), `back` gets y from its parent's.

    `across` gets the multipliers of the node's edge from y, and `pushes` each limit's new multiplier from the step. A
    limit with a multiplier stays in force. A broken one joins only when `admitting`, which keeps the set from cycling.
    """
    flow, prices, multipliers = state
    for j in tree.order[::-1]:
        i, r, x = tree.parent[j], tree.r[j], tree.x[j]
        p, q, v, l, z2 = flow[j, P], flow[j, Q], flow[j, V], flow[j, L], r * r + x * x  # noqa: E741
        slope = 2 * p / v, 2 * q / v, -l / v  # of l in (P, Q, v)
        zero = 0.0, 0.0, 0.0
        gradient: Vector = plus(zero, loss_price * r, slope)
        hessian: Matrix = zero, zero, zero
        price_l = (loss_price + prices[i, PRICE_P]) * r + prices[i, PRICE_Q] * x + prices[j, _PRICE_V] * z2
        for k in range(limits.first[j], limits.first[j + 1]):
            excess = overshoot(limits, k, flow)
            pushes[k, 3] = np.nan
            if multipliers[k] > 0 or (admitting and excess > 0):
                pushes[k, 3] = force = min(multipliers[k] + rho_scale[k] * excess, violation_price)
                w = limits.weights
                normal = plus((w[k, P], w[k, Q], w[k, V]), w[k, L], slope)
                # At its cap a penalty is linear. The secant keeps the step from overshooting the limit.
                curvature = min(rho_scale[k], violation_price / excess) if excess > 0 else rho_scale[k]
                gradient, hessian = plus(gradient, force, normal), plus_outer(hessian, curvature, normal)
                pushes[k, 0], pushes[k, 1], pushes[k, 2] = plus(zero, curvature, normal)
                price_l += multipliers[k] * w[k, L]
        # Where losses would pay, leaving out their curvature keeps the step convex.
        bend = 2 * max(price_l, 0.0) / v
        hessian = plus_outer(plus_outer(hessian, bend, (1.0, 0.0, -p / v)), bend, (0.0, 1.0, -q / v))

        # Everything below is affine in y: the step in (P, Q, v), what the parent sends, and the edge's multipliers.
        m, drawn = load(subtrees, j)
        step, step_0 = (m[0], m[1], (0.0, 0.0, 1.0)), (drawn[0] - p, drawn[1] - q, 0.0)
        jacobian = (
            plus((1.0, 0.0, 0.0), r, slope),
            plus((0.0, 1.0, 0.0), x, slope),
            plus((2 * r, 2 * x, 1.0), z2, slope),
        )
        mismatch_v = v + 2 * (r * p + x * q) + z2 * l - flow[i, V]
        sent, sent_0 = times(jacobian, step), plus((p + r * l, q + x * l, mismatch_v), 1.0, apply(jacobian, step_0))
        undo = inverse_transposed(jacobian)
        dual = times(undo, minus(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), negative(m[2])), times(hessian, step)))
        dual_0 = apply(undo, plus((0.0, 0.0, -drawn[2]), -1.0, plus(gradient, 1.0, apply(hessian, step_0))))

        own = transposed(inverse_transposed((dual[0], dual[1], sent[2])))
        own_0 = negative(apply(own, (dual_0[0], dual_0[1], sent_0[2])))
        handed = sent[0], sent[1], negative(dual[2])
        accumulate(subtrees, i, times(handed, own), plus((sent_0[0], sent_0[1], -dual_0[2]), 1.0, apply(handed, own_0)))
        store(back, j, own, own_0)
        store(across, j, dual, dual_0)


@compiled
def _substitute(
    tree: Tree,
    limits: Limits,
    violation_price: float,
    state: State,
    pushes: Floats,
    subtrees: Floats,
    back: Floats,
    across: Floats,
    moves: Floats,
) -> tuple[bool, bool]:
    """Take the step, from the sources out. Returns whether it was the last, and whether no limit let go."""
    flow, prices, multipliers = state
    settled = held = True
    for j in tree.order:
        i = tree.parent[j]
        matrix, offset = load(back, j)
        y = plus(offset, 1.0, apply(matrix, (prices[i, PRICE_P], prices[i, PRICE_Q], moves[i])))
        matrix, offset = load(across, j)
        prices[j, PRICE_P], prices[j, PRICE_Q], prices[j, _PRICE_V] = y[0], y[1], offset[2] + dot(matrix[2], y)
        matrix, offset = load(subtrees, j)
        p, q, _ = plus(offset, 1.0, apply(matrix, y))
        step, v = (p - flow[j, P], q - flow[j, Q], y[2]), clip(flow[j, V] + y[2], LOWEST_V, _HIGHEST_V)
        flow[j, P], flow[j, Q], flow[j, V], flow[j, L], moves[j] = p, q, v, (p * p + q * q) / v, y[2]
        settled &= abs(y[2]) < _SETTLED_V
        for k in range(limits.first[j], limits.first[j + 1]):
            force, excess = pushes[k, 3], overshoot(limits, k, flow)
            if np.isnan(force):
                force = 0.0
            else:
                force = clip(force + dot((pushes[k, 0], pushes[k, 1], pushes[k, 2]), step), 0.0, violation_price)
                held &= force > 0
            settled &= excess < 0.2 * limits.tolerance[k] or force > 0.99 * violation_price
            multipliers[k] = force
    return settled and held, held
