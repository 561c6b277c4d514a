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


class Limits(NamedTuple):
    """Rows in the order of their nodes."""

    node: Ints
    first: Ints  # node j has the rows first[j] to first[j + 1]
    weights: Floats  # shape (rows, 4), along the last axis of a flow
    bound: Floats
    tolerance: Floats

    @classmethod
    def of(
        cls, feeder: FeederModel, tree: Tree, band_pu: Band, margin_pu: float = 0, margin_loading: float = 0
    ) -> "Limits":
        kinds = (
            _voltages(feeder, tree, band_pu, margin_pu),
            _currents(feeder, tree, margin_loading),
            _exchange(feeder, margin_loading),
        )
        node, weights, bound, tolerance = (np.concatenate(part) for part in zip(*kinds, strict=True))
        rows = np.argsort(node, kind="stable")
        first = np.searchsorted(node[rows], np.arange(len(tree.parent) + 1))
        return cls(node[rows], first, weights[rows], bound[rows], tolerance[rows])

    @property
    def is_voltage(self) -> Bools:
        return np.asarray(~self.weights[:, [P, L]].any(axis=1))

    def overshoots(self, flow: Floats) -> Floats:
        """Shape (steps, rows): each row's value less its bound."""
        return np.asarray((flow[:, self.node] * self.weights).sum(axis=-1) - self.bound)

    def excess(self, flow: Floats) -> Floats:
        """Shape (steps, rows): how far each limit is broken, or 0. A step with no power flow breaks all of them."""
        return _excess(self, flow)

    def voltage_room_kw(self, tree: Tree, node: int, flow: Floats) -> tuple[Floats, Floats]:
        """How far the load at a node may fall and rise before any voltage meets its limit, to first order."""
        shared_r = np.zeros(len(tree.parent))
        while node >= 0:
            shared_r[node], node = tree.r[node], tree.parent[node]
        for child in tree.order:
            shared_r[child] += shared_r[tree.parent[child]]
        rows = np.flatnonzero(self.is_voltage & (shared_r[self.node] > 0))
        weight, at = self.weights[rows, V], self.node[rows]
        change_kw = (weight * flow[:, at, V] - self.bound[rows]) / (2 * weight * shared_r[at])
        return change_kw[:, weight > 0].max(axis=1, initial=-np.inf), change_kw[:, weight < 0].min(
            axis=1, initial=np.inf
        )

    def exchange_room_kw(self, flow: Floats) -> tuple[Floats, Floats]:
        """How far any load may fall and rise within the limits that all feeders share."""
        rows = np.flatnonzero(~self.is_voltage & (self.weights[:, L] == 0))
        sign = self.weights[rows, P]
        change_kw = sign * self.bound[rows] - flow[:, self.node[rows], P]
        return change_kw[:, sign < 0].max(axis=1, initial=-np.inf), change_kw[:, sign > 0].min(axis=1, initial=np.inf)

    def room_kw(self, node: int, flow: Floats) -> tuple[Floats, Floats]:
        """How far P at a node may fall and rise within its edge's ratings, with Q and v as they are."""
        p, q, v, _ = flow[:, node].T
        lowest_kw, highest_kw = np.full(len(p), -np.inf), np.full(len(p), np.inf)
        for row in range(self.first[node], self.first[node + 1]):
            a, b, c, d = self.weights[row]
            if d > 0:
                middle_kw = -a * v / (2 * d)
                reach_kw = np.sqrt(np.maximum(middle_kw**2 - q**2 + (self.bound[row] - b * q - c * v) * v / d, 0))
                lowest_kw = np.maximum(lowest_kw, middle_kw - reach_kw)
                highest_kw = np.minimum(highest_kw, middle_kw + reach_kw)
        return lowest_kw - p, highest_kw - p


@compiled
def overshoot(limits: Limits, row: int, flow: Floats) -> float:
    """A row's value less its bound, in one step's flow."""
    w, j = limits.weights, limits.node[row]
    value = w[row, P] * flow[j, P] + w[row, Q] * flow[j, Q] + w[row, V] * flow[j, V] + w[row, L] * flow[j, L]
    return float(value - limits.bound[row])


@compiled
def _excess(limits: Limits, flows: Floats) -> Floats:
    excess = np.empty((len(flows), len(limits.node)))
    for t, flow in enumerate(flows):
        for row in range(len(limits.node)):
            over = overshoot(limits, row, flow)
            excess[t, row] = (
                max(abs(limits.bound[row]), 2 * limits.tolerance[row]) if np.isnan(over) else max(over, 0.0)
            )
    return excess


def _voltages(feeder: FeederModel, tree: Tree, band_pu: Band, margin_pu: float) -> tuple[Ints, Floats, Floats, Floats]:
    path = np.zeros(len(tree.parent))
    for node in tree.order:
        path[node] = path[tree.parent[node]] + np.hypot(tree.r[node], tree.x[node])
    nodes = np.setdiff1d(np.intersect1d(feeder.bus_node, tree.order), feeder.sources)
    sign = np.repeat([-1.0, 1.0], len(nodes))
    limit_pu = np.broadcast_to(band_pu, (feeder.node_count, 2))[nodes].T.ravel()
    nodes = np.tile(nodes, 2)
    # A margin never takes more than half of the room that the unloaded feeder has.
    room_pu = sign * (limit_pu - tree.base_pu[nodes])
    limit_pu = limit_pu - sign * np.clip(room_pu / 2, 0, margin_pu)
    per_kw = 2 * path[nodes] * tree.base_pu[nodes] ** 2
    weights = np.zeros((len(nodes), 4))
    weights[:, V] = sign / (2 * path[nodes])
    return nodes, weights, sign * limit_pu**2 / per_kw, 2 * limit_pu * VOLTAGE_TOLERANCE_PU / per_kw


def _exchange(feeder: FeederModel, margin: float) -> tuple[Ints, Floats, Floats, Floats]:
    """Rows on P at the hub, which is the node after the feeder's own."""
    limits_kw = np.array(feeder.exchange_kw)
    limits_kw, sign = limits_kw[np.isfinite(limits_kw)], np.array([1.0, -1.0])[np.isfinite(limits_kw)]
    weights = np.outer(sign, np.arange(4) == P)
    tolerance = LOADING_TOLERANCE * np.maximum(limits_kw, LEAST_EXCHANGE_KW)
    return np.full(len(sign), feeder.node_count), weights, (1 - margin) * limits_kw, tolerance


def _currents(feeder: FeederModel, tree: Tree, margin: float) -> tuple[Ints, Floats, Floats, Floats]:
    """A terminal's current is α·I + β·V in its edge's current and its node's voltage, so its square is a row."""
    ends, admittance = from_parent(feeder, tree.parent, tree.base_pu)
    turned = (ends != feeder.branches.ends)[:, :1]
    allowed_kva = feeder.branches.rating_kva * feeder.branches.max_loading[:, None]
    rating = np.where(turned, allowed_kva[:, ::-1], allowed_kva) * tree.base_pu[ends]
    nodes = np.repeat(ends[:, 1], 2)
    alpha = admittance[:, :, 0].ravel() * (tree.r + 1j * tree.x)[nodes]
    beta = admittance.sum(axis=2).ravel()
    rated = np.isfinite(rating.ravel()) & np.repeat(tree.parent[ends[:, 1]] == ends[:, 0], 2)  # and in the tree
    nodes, alpha, beta, rating = nodes[rated], alpha[rated], beta[rated], (1 - margin) * rating.ravel()[rated]
    cross = 2 * alpha * beta.conj()
    weights = np.column_stack([cross.real, cross.imag, np.abs(beta) ** 2, np.abs(alpha) ** 2])
    # The two ends of a short line, and equal branches in parallel, give rows that differ by nothing that matters.
    share = np.abs(alpha) / rating
    likeness = np.column_stack([weights[:, :2] / (rating**2 * share)[:, None], np.log(share)])
    _, kept = np.unique(np.column_stack([nodes, np.rint(likeness / LOADING_TOLERANCE * 5)]), axis=0, return_index=True)
    scale = share / (2 * np.abs(alpha) ** 2)
    bound = scale * rating**2
    return nodes[kept], (scale[:, None] * weights)[kept], bound[kept], 2 * LOADING_TOLERANCE * bound[kept]
