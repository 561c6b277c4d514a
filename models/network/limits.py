"""Limits on voltage, current and exchange, each as one linear row over a node's flow: a·P + b·Q + c·v + d·l ≤ bound.

Rows are scaled so that their excess is roughly the kW that must move to clear it. Their multipliers are then prices.
"""

from typing import NamedTuple

import numpy as np

from dercosim.models.network.feeder import FeederModel
from dercosim.models.network.tree import L, P, Q, Tree, V, from_parent
from dercosim.models.numerics.arrays import Bools, Floats, Ints, compiled

# How far outside its limits an optimiser's plan may lie.
VOLTAGE_TOLERANCE_PU = 5e-5
LOADING_TOLERANCE = 1e-3
LEAST_EXCHANGE_KW = 100  # a smaller shared limit, such as 0, has the tolerance of this one


Band = tuple[float, float] | Floats  # the lowest and highest voltage: of all nodes, or in a row for each


class _LimitRows(NamedTuple):
    """The rows of one kind of limit, before they are sorted by node."""

    node: Ints
    weights: Floats
    bound: Floats
    tolerance: Floats


class Limits(NamedTuple):
    """All the limits of a feeder, as rows weights·(P, Q, v, l) ≤ bound in the order of their nodes."""

    node: Ints
    first: Ints  # node j has the rows first[j] to first[j + 1]
    weights: Floats  # shape (rows, 4), along the last axis of a flow
    bound: Floats
    tolerance: Floats

    @classmethod
    def of(
        cls, feeder: FeederModel, tree: Tree, band_pu: Band, margin_pu: float = 0, margin_loading: float = 0
    ) -> "Limits":
        """Return a feeder's limits on voltage, current and exchange, each tightened by its margin."""
        kinds = (
            _voltage_rows(feeder, tree, band_pu, margin_pu),
            _current_rows(feeder, tree, margin_loading),
            _exchange_rows(feeder, margin_loading),
        )
        node = np.concatenate([kind.node for kind in kinds])
        by_node = np.argsort(node, kind="stable")
        return cls(
            node=node[by_node],
            first=np.searchsorted(node[by_node], np.arange(len(tree.parent) + 1)),
            weights=np.concatenate([kind.weights for kind in kinds])[by_node],
            bound=np.concatenate([kind.bound for kind in kinds])[by_node],
            tolerance=np.concatenate([kind.tolerance for kind in kinds])[by_node],
        )

    @property
    def is_voltage(self) -> Bools:
        """Whether each row limits a voltage. Only those rows have no weight on P or l."""
        return np.asarray(~self.weights[:, [P, L]].any(axis=1))

    def overshoots(self, flow: Floats) -> Floats:
        """Return each row's value less its bound, in the shape (steps, rows)."""
        return np.asarray((flow[:, self.node] * self.weights).sum(axis=-1) - self.bound)

    def excess(self, flow: Floats) -> Floats:
        """Return how far each limit is broken, or 0, in the shape (steps, rows).

        A step with no power flow breaks all of them.
        """
        return _excess(self, flow)

    def voltage_room_kw(self, tree: Tree, node: int, flow: Floats) -> tuple[Floats, Floats]:
        """Return how far the load at a node may fall and rise before any voltage meets its limit, to first order.

        A kW of load lowers v at another node by twice the resistance that their paths from the source share.
        """
        shared_r = np.zeros(len(tree.parent))
        while node >= 0:
            shared_r[node] = tree.r[node]
            node = tree.parent[node]
        for child in tree.order:
            shared_r[child] += shared_r[tree.parent[child]]
        rows = np.flatnonzero(self.is_voltage & (shared_r[self.node] > 0))
        weight = self.weights[rows, V]
        row_nodes = self.node[rows]
        change_kw = (weight * flow[:, row_nodes, V] - self.bound[rows]) / (2 * weight * shared_r[row_nodes])
        lowest_kw = change_kw[:, weight > 0].max(axis=1, initial=-np.inf)
        highest_kw = change_kw[:, weight < 0].min(axis=1, initial=np.inf)
        return lowest_kw, highest_kw

    def exchange_room_kw(self, flow: Floats) -> tuple[Floats, Floats]:
        """Return how far any load may fall and rise within the limits that all feeders share."""
        rows = np.flatnonzero(~self.is_voltage & (self.weights[:, L] == 0))
        sign = self.weights[rows, P]
        change_kw = sign * self.bound[rows] - flow[:, self.node[rows], P]
        lowest_kw = change_kw[:, sign < 0].max(axis=1, initial=-np.inf)
        highest_kw = change_kw[:, sign > 0].min(axis=1, initial=np.inf)
        return lowest_kw, highest_kw

    def room_kw(self, node: int, flow: Floats) -> tuple[Floats, Floats]:
        """Return how far P at a node may fall and rise within its edge's ratings, with Q and v as they are.

        With l = (P² + Q²)/v, each row on a current is a quadratic in P, which holds between its two roots.
        """
        p, q, v, _ = flow[:, node].T
        lowest_kw = np.full(len(p), -np.inf)
        highest_kw = np.full(len(p), np.inf)
        for row in range(self.first[node], self.first[node + 1]):
            a, b, c, d = self.weights[row]
            if d > 0:
                middle_kw = -a * v / (2 * d)
                discriminant = middle_kw**2 - q**2 + (self.bound[row] - b * q - c * v) * v / d
                reach_kw = np.sqrt(np.maximum(discriminant, 0))
                lowest_kw = np.maximum(lowest_kw, middle_kw - reach_kw)
                highest_kw = np.minimum(highest_kw, middle_kw + reach_kw)
        return lowest_kw - p, highest_kw - p


@compiled
def overshoot(limits: Limits, row: int, flow: Floats) -> float:
    """Return a row's value less its bound, in one step's flow."""
    w = limits.weights
    j = limits.node[row]
    value = w[row, P] * flow[j, P] + w[row, Q] * flow[j, Q] + w[row, V] * flow[j, V] + w[row, L] * flow[j, L]
    return float(value - limits.bound[row])


@compiled
def _excess(limits: Limits, flows: Floats) -> Floats:
    excess = np.empty((len(flows), len(limits.node)))
    for t, flow in enumerate(flows):
        for row in range(len(limits.node)):
            over = overshoot(limits, row, flow)
            if np.isnan(over):
                excess[t, row] = max(abs(limits.bound[row]), 2 * limits.tolerance[row])
            else:
                excess[t, row] = max(over, 0.0)
    return excess


def _voltage_rows(feeder: FeederModel, tree: Tree, band_pu: Band, margin_pu: float) -> _LimitRows:
    """Return a lower and an upper row on v for each node that has a bus and no source.

    Each is divided by twice the impedance of the node's path from its source, which is about what a kW moves v by.
    """
    path_z = np.zeros(len(tree.parent))
    for node in tree.order:
        path_z[node] = path_z[tree.parent[node]] + np.hypot(tree.r[node], tree.x[node])
    nodes = np.setdiff1d(np.intersect1d(feeder.bus_node, tree.order), feeder.sources)
    sign = np.repeat([-1.0, 1.0], len(nodes))
    limit_pu = np.broadcast_to(band_pu, (feeder.node_count, 2))[nodes].T.ravel()
    nodes = np.tile(nodes, 2)
    # A margin never takes more than half of the room that the unloaded feeder has.
    room_pu = sign * (limit_pu - tree.base_pu[nodes])
    limit_pu = limit_pu - sign * np.clip(room_pu / 2, 0, margin_pu)
    squared_pu_per_kw = 2 * path_z[nodes] * tree.base_pu[nodes] ** 2
    weights = np.zeros((len(nodes), 4))
    weights[:, V] = sign / (2 * path_z[nodes])
    return _LimitRows(
        node=nodes,
        weights=weights,
        bound=sign * limit_pu**2 / squared_pu_per_kw,
        tolerance=2 * limit_pu * VOLTAGE_TOLERANCE_PU / squared_pu_per_kw,
    )


def _exchange_rows(feeder: FeederModel, margin: float) -> _LimitRows:
    """Return the rows that limit import and export: ±P at the hub, which is the node after the feeder's own."""
    is_limited = np.isfinite(feeder.exchange_kw)
    limits_kw = np.array(feeder.exchange_kw)[is_limited]
    sign = np.array([1.0, -1.0])[is_limited]
    return _LimitRows(
        node=np.full(len(sign), feeder.node_count),
        weights=np.outer(sign, np.arange(4) == P),
        bound=(1 - margin) * limits_kw,
        tolerance=LOADING_TOLERANCE * np.maximum(limits_kw, LEAST_EXCHANGE_KW),
    )


def _current_rows(feeder: FeederModel, tree: Tree, margin: float) -> _LimitRows:
    """Return a row for the current at each rated end of each branch in the tree.

    That current is α·I + β·V in its edge's current and its node's voltage, so its square is linear in the flow:

        2·Re(α·β̄)·P + 2·Im(α·β̄)·Q + |β|²·v + |α|²·l ≤ rating²
    """
    ends, admittance = from_parent(feeder, tree.parent, tree.base_pu)
    is_reversed = (ends != feeder.branches.ends)[:, :1]
    allowed_kva = feeder.branches.rating_kva * feeder.branches.max_loading[:, None]
    rating = np.where(is_reversed, allowed_kva[:, ::-1], allowed_kva) * tree.base_pu[ends]
    nodes = np.repeat(ends[:, 1], 2)
    alpha = admittance[:, :, 0].ravel() * (tree.r + 1j * tree.x)[nodes]
    beta = admittance.sum(axis=2).ravel()

    is_in_tree = np.repeat(tree.parent[ends[:, 1]] == ends[:, 0], 2)
    is_limited = np.isfinite(rating.ravel()) & is_in_tree
    nodes = nodes[is_limited]
    alpha = alpha[is_limited]
    beta = beta[is_limited]
    rating = (1 - margin) * rating.ravel()[is_limited]
    cross = 2 * alpha * beta.conj()
    weights = np.column_stack([cross.real, cross.imag, np.abs(beta) ** 2, np.abs(alpha) ** 2])

    # The two ends of a short line, and equal branches in parallel, give rows that differ by nothing that matters.
    loading_per_kva = np.abs(alpha) / rating
    features = np.column_stack([weights[:, :2] / (rating**2 * loading_per_kva)[:, None], np.log(loading_per_kva)])
    keys = np.column_stack([nodes, np.rint(features / LOADING_TOLERANCE * 5)])
    _, kept = np.unique(keys, axis=0, return_index=True)

    scale = loading_per_kva / (2 * np.abs(alpha) ** 2)
    bound = (scale * rating**2)[kept]
    return _LimitRows(
        node=nodes[kept],
        weights=(scale[:, None] * weights)[kept],
        bound=bound,
        tolerance=2 * LOADING_TOLERANCE * bound,
    )
