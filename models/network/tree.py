"""A radial feeder in the branch-flow model (Baran and Wu 1989; Tziovani 2023, eqs. 4.4 to 4.7).

Node j hangs from its parent i by r + jx. P and Q arrive at j, v = |V|², and l = (P² + Q²)/v:

    P_j = p_j + g_j·v_j + Σ_children (P + r·l)
    Q_j = q_j − b_j·v_j + Σ_children (Q + x·l)
    v_i = v_j + 2·(r·P_j + x·Q_j) + (r² + x²)·l_j

Each node's voltage is measured on a base of its own, which absorbs the transformers' ratios and its source's voltage.
Where feeders share a limit, their sources hang without impedance from a hub, and the hub from a root: two more nodes.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dercosim.models.network.feeder import FeederModel
from dercosim.models.numerics.arrays import Bools, Complexes, Floats, Ints, compiled

# The last axis of a flow.
P, Q, V, L = range(4)
LOWEST_V = 0.04  # no power flow has a solution this low

_SWEEPS = 200
_SETTLED = 1e-11


class Tree(NamedTuple):
    """A radial feeder. Arrays have one entry a node, and describe the node and the edge from its parent."""

    order: Ints  # every node but the roots: parents first, and all that one edge from a root feeds together
    parent: Ints  # −1 at a root
    r: Floats  # the edge's resistance
    x: Floats  # the edge's reactance
    g: Floats  # the node's shunt conductance
    b: Floats  # the node's shunt susceptance
    g_loss: Floats  # the part of g that belongs to lines and transformers
    g_edge: Floats  # the part of g that belongs to the edge from the parent
    base_pu: Floats  # the node's voltage base, in per unit of its nominal voltage

    @classmethod
    def of(cls, feeder: FeederModel) -> "Tree":
        """Return a feeder's tree. Parallel branches become one edge.

        Branches that close any other loop are left out: see `first_loop`.
        """
        branches = feeder.branches
        count = feeder.node_count
        order, parent, feeding = _breadth_first(feeder)
        base_pu = np.ones(count)
        base_pu[feeder.sources] = feeder.source_vm_pu
        head = np.arange(count)  # the first node after the source, on the way to each node
        for node in order:
            ratio = branches.ratio[feeding[node]]
            points_to_node = branches.ends[feeding[node], 1] == node
            base_ratio = 1 / ratio if points_to_node else ratio
            base_pu[node] = base_pu[parent[node]] * base_ratio
            if parent[parent[node]] >= 0:
                head[node] = head[parent[node]]
        order = order[np.argsort(head[order], kind="stable")]

        ends, admittance = from_parent(feeder, parent, base_pu)
        is_in_tree = ~_closes_loop(feeder, parent)
        ends = ends[is_in_tree]
        admittance = admittance[is_in_tree]
        series = np.zeros(count, dtype=np.complex128)
        branch_shunt = np.zeros(count, dtype=np.complex128)
        edge_shunt = np.zeros(count, dtype=np.complex128)
        np.add.at(series, ends[:, 1], -admittance[:, 0, 1])
        np.add.at(branch_shunt, ends, admittance.sum(axis=2))
        np.add.at(edge_shunt, ends[:, 1], admittance[:, 1].sum(axis=1))
        impedance = np.divide(1, series, out=np.zeros_like(series), where=parent >= 0)
        shunt = branch_shunt + feeder.node_shunt * base_pu**2
        tree = cls(  # The copies are contiguous, which compiled code reads faster.
            order=order,
            parent=parent,
            r=impedance.real.copy(),
            x=impedance.imag.copy(),
            g=shunt.real.copy(),
            b=shunt.imag.copy(),
            g_loss=branch_shunt.real.copy(),
            g_edge=edge_shunt.real.copy(),
            base_pu=base_pu,
        )
        if min(feeder.exchange_kw) < np.inf:
            return _with_hub(tree, feeder.sources)
        return tree

    def gather(self, nodes: Ints, values: Floats) -> Floats:
        """Sum the sites' values, of shape (sites, steps), at their nodes, to the shape (steps, nodes)."""
        return self.gather_each(nodes, values[None])[..., 0]

    def gather_each(self, nodes: Ints, series: Floats) -> Floats:
        """Sum several series at the sites' nodes, from the shape (series, sites, steps) to (steps, nodes, series)."""
        return _gather(len(self.parent), nodes, np.ascontiguousarray(series))

    def flow(self, load_kw: Floats, load_kvar: Floats) -> Floats:
        """Return the AC power flow, in the shape (steps, nodes, 4). It is NaN in a step that has no solution."""
        flow = np.zeros((*load_kw.shape, 4))
        flow[..., V] = 1
        _sweep(self, load_kw, load_kvar, flow)
        return flow

    def delivered_kw(self, flow: Floats, node: int) -> Floats:
        """Return the power that a node takes from the terminals of its edge."""
        return flow[:, node, P] - float(self.g_edge[node]) * flow[:, node, V]


def _with_hub(tree: Tree, sources: Ints) -> Tree:
    """Return the tree with two more nodes: a hub from which the sources hang, and a root above it."""
    hub = len(tree.parent)
    root = hub + 1
    parent = np.append(tree.parent, [root, -1])
    parent[sources] = hub
    return Tree(
        order=np.concatenate([[hub], sources, tree.order]),
        parent=parent,
        r=np.append(tree.r, [0, 0]),
        x=np.append(tree.x, [0, 0]),
        g=np.append(tree.g, [0, 0]),
        b=np.append(tree.b, [0, 0]),
        g_loss=np.append(tree.g_loss, [0, 0]),
        g_edge=np.append(tree.g_edge, [0, 0]),
        base_pu=np.append(tree.base_pu, [1, 1]),
    )


def from_parent(feeder: FeederModel, parent: Ints, base_pu: Floats) -> tuple[Ints, Complexes]:
    """Return each branch's nodes and admittance matrix, with the parent first and on the nodes' own bases."""
    ends = feeder.branches.ends.copy()
    admittance = feeder.branches.admittance()
    starts_at_child = parent[ends[:, 0]] == ends[:, 1]
    ends[starts_at_child] = ends[starts_at_child, ::-1]
    admittance[starts_at_child] = admittance[starts_at_child, ::-1, ::-1]
    return ends, admittance * base_pu[ends][:, :, None] * base_pu[ends][:, None, :]


def first_loop(feeder: FeederModel) -> tuple[list[str], int]:
    """Return the branches of one loop, or of one path between two sources, and how many must open to leave none."""
    _, parent, feeding = _breadth_first(feeder)
    closing = np.flatnonzero(_closes_loop(feeder, parent))
    rows = set(closing[:1].tolist())
    for node in feeder.branches.ends[closing[:1]].ravel():
        while parent[node] >= 0:
            rows ^= {feeding[node]}  # what both ends' paths to the source share is no part of the loop
            node = parent[node]
    return [feeder.branches.label(row) for row in sorted(rows)], len(closing)


def loop_shifts(feeder: FeederModel, source_rad: Floats) -> Floats:
    """Return the phase shift that is left in each branch, which is 0 unless the branch closes a loop.

    Each node's angle is counted from what the shifts on its way from the source give.
    """
    order, parent, feeding = _breadth_first(feeder)
    ends = feeder.branches.ends
    shift_rad = feeder.branches.shift_rad
    angle_rad = np.zeros(feeder.node_count)
    angle_rad[feeder.sources] = source_rad
    for node in order:
        branch = feeding[node]
        if ends[branch, 1] == node:
            angle_rad[node] = angle_rad[parent[node]] - shift_rad[branch]
        else:
            angle_rad[node] = angle_rad[parent[node]] + shift_rad[branch]
    left_rad = shift_rad - angle_rad[ends[:, 0]] + angle_rad[ends[:, 1]]
    wrapped_rad = np.angle(np.exp(1j * left_rad))
    return np.where(_closes_loop(feeder, parent), wrapped_rad, 0)


def _closes_loop(feeder: FeederModel, parent: Ints) -> Bools:
    """Return whether each branch closes a loop, as neither of its ends is the other's parent."""
    ends = feeder.branches.ends
    return np.asarray((parent[ends] != ends[:, ::-1]).all(axis=1))


def _breadth_first(feeder: FeederModel) -> tuple[Ints, Ints, Ints]:
    """Search from the sources, and return the order of the other nodes, all parents, and a branch that feeds each."""
    neighbours = defaultdict(list)
    for row, (start, end) in enumerate(feeder.branches.ends.tolist()):
        neighbours[start].append((end, row))
        neighbours[end].append((start, row))
    parent = np.full(feeder.node_count, -1)
    feeding = np.full(feeder.node_count, -1)
    order = feeder.sources.tolist()
    seen = set(order)
    for node in order:
        for neighbour, row in neighbours[node]:
            if neighbour not in seen:
                parent[neighbour] = node
                feeding[neighbour] = row
                order.append(neighbour)
                seen.add(neighbour)
    return np.array(order[len(feeder.sources) :], dtype=np.int64), parent, feeding


@compiled
def _gather(count: int, nodes: Ints, series: Floats) -> Floats:
    total = np.zeros((series.shape[2], count, len(series)))
    for k, values in enumerate(series):
        for site, node in enumerate(nodes):
            for t in range(values.shape[1]):
                total[t, node, k] += values[site, t]
    return total


@compiled
def _sweep(tree: Tree, load_kw: Floats, load_kvar: Floats, flows: Floats) -> None:
    """Solve the power flow into `flows`, summing powers backward and voltages forward until the voltages settle."""
    order = tree.order
    parent = tree.parent
    r = tree.r
    x = tree.x
    for t, flow in enumerate(flows):
        change = np.inf
        for _ in range(_SWEEPS):
            for j in range(len(parent)):
                flow[j, P] = load_kw[t, j] + tree.g[j] * flow[j, V]
                flow[j, Q] = load_kvar[t, j] - tree.b[j] * flow[j, V]
            for j in order[::-1]:
                flow[j, L] = (flow[j, P] ** 2 + flow[j, Q] ** 2) / flow[j, V]
                flow[parent[j], P] += flow[j, P] + r[j] * flow[j, L]
                flow[parent[j], Q] += flow[j, Q] + x[j] * flow[j, L]
            if change < _SETTLED:
                break
            change = 0.0
            for j in order:
                drop = 2 * (r[j] * flow[j, P] + x[j] * flow[j, Q]) + (r[j] ** 2 + x[j] ** 2) * flow[j, L]
                v = flow[parent[j], V] - drop
                if v > LOWEST_V:
                    change = max(change, abs(v - flow[j, V]))
                    flow[j, V] = v
                else:
                    change = np.inf
                    flow[j, V] = LOWEST_V
        else:
            flow[:] = np.nan
