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
    """Arrays have one entry a node, and describe the node and the edge from its parent."""

    order: Ints  # every node but the roots: parents first, and all that one edge from a root feeds together
    parent: Ints  # −1 at a root
    r: Floats
    x: Floats
    g: Floats
    b: Floats
    g_loss: Floats  # the part of g that belongs to lines and transformers
    g_edge: Floats  # the part of g that belongs to the edge from the parent
    base_pu: Floats  # the node's voltage base, in per unit of its nominal voltage

    @classmethod
    def of(cls, feeder: FeederModel) -> "Tree":
        """Parallel branches become one edge. Those that close any other loop are left out: see `first_loop`."""
        branches, count = feeder.branches, feeder.node_count
        order, parent, feeding = _search(feeder)
        base_pu, head = np.ones(count), np.arange(count)
        base_pu[feeder.sources] = feeder.source_vm_pu
        for node in order:
            ratio = branches.ratio[feeding[node]]
            downhill = branches.ends[feeding[node], 1] == node
            base_pu[node] = base_pu[parent[node]] * (1 / ratio if downhill else ratio)
            head[node] = node if parent[parent[node]] < 0 else head[parent[node]]
        order = order[np.argsort(head[order], kind="stable")]

        nodes, admittance = from_parent(feeder, parent, base_pu)
        kept = ~_closing(feeder, parent)
        nodes, admittance = nodes[kept], admittance[kept]
        series, shunt, edge_shunt = (np.zeros(count, dtype=np.complex128) for _ in range(3))
        np.add.at(series, nodes[:, 1], -admittance[:, 0, 1])
        np.add.at(shunt, nodes, admittance.sum(axis=2))
        np.add.at(edge_shunt, nodes[:, 1], admittance[:, 1].sum(axis=1))
        z = np.divide(1, series, out=np.zeros_like(series), where=parent >= 0)
        total = shunt + feeder.node_shunt * base_pu**2
        columns = [part.copy() for part in (z.real, z.imag, total.real, total.imag, shunt.real, edge_shunt.real)]
        if min(feeder.exchange_kw) < np.inf:
            order, parent = np.concatenate([[count], feeder.sources, order]), np.append(parent, [count + 1, -1])
            parent[feeder.sources] = count
            columns, base_pu = [np.append(column, [0, 0]) for column in columns], np.append(base_pu, [1, 1])
        r, x, g, b, g_loss, g_edge = columns
        return cls(order, parent, r, x, g, b, g_loss, g_edge, base_pu)

    def gather(self, nodes: Ints, values: Floats) -> Floats:
        """Sum the sites' values, of shape (sites, steps), at their nodes, to the shape (steps, nodes)."""
        return self.gather_each(nodes, values[None])[..., 0]

    def gather_each(self, nodes: Ints, series: Floats) -> Floats:
        """The same for several series, from the shape (series, sites, steps) to (steps, nodes, series)."""
        return _gather(len(self.parent), nodes, np.ascontiguousarray(series))

    def flow(self, load_kw: Floats, load_kvar: Floats) -> Floats:
        """The AC power flow, of shape (steps, nodes, 4). It is NaN in a step that has no solution."""
        flow = np.zeros((*load_kw.shape, 4))
        flow[..., V] = 1
        _sweep(self, load_kw, load_kvar, flow)
        return flow

    def delivered_kw(self, flow: Floats, node: int) -> Floats:
        """The power that a node takes from the terminals of its edge."""
        return flow[:, node, P] - float(self.g_edge[node]) * flow[:, node, V]


def from_parent(feeder: FeederModel, parent: Ints, base_pu: Floats) -> tuple[Ints, Complexes]:
    """Each branch's nodes and admittance matrix, with the parent first and on the nodes' own bases."""
    nodes, admittance = feeder.branches.ends.copy(), feeder.branches.admittance()
    uphill = parent[nodes[:, 0]] == nodes[:, 1]
    nodes[uphill], admittance[uphill] = nodes[uphill, ::-1], admittance[uphill, ::-1, ::-1]
    return nodes, admittance * base_pu[nodes][:, :, None] * base_pu[nodes][:, None, :]


def first_loop(feeder: FeederModel) -> tuple[list[str], int]:
    """The branches of one loop, or of one path between two sources, and how many branches must open to leave none."""
    _, parent, feeding = _search(feeder)
    closing = np.flatnonzero(_closing(feeder, parent))
    rows = set(closing[:1].tolist())
    for node in feeder.branches.ends[closing[:1]].ravel():
        while parent[node] >= 0:
            rows ^= {feeding[node]}
            node = parent[node]
    return [feeder.branches.label(row) for row in sorted(rows)], len(closing)


def loop_shifts(feeder: FeederModel, source_rad: Floats) -> Floats:
    """The branches' phase shifts once each node's angle counts from what the shifts on its way from the source give."""
    order, parent, feeding = _search(feeder)
    ends, shift_rad, angle_rad = feeder.branches.ends, feeder.branches.shift_rad, np.zeros(feeder.node_count)
    angle_rad[feeder.sources] = source_rad
    for node in order:
        downhill = ends[feeding[node], 1] == node
        angle_rad[node] = angle_rad[parent[node]] + (-1 if downhill else 1) * shift_rad[feeding[node]]
    left_rad = np.angle(np.exp(1j * (shift_rad - angle_rad[ends[:, 0]] + angle_rad[ends[:, 1]])))
    return np.where(_closing(feeder, parent), left_rad, 0)


def _closing(feeder: FeederModel, parent: Ints) -> Bools:
    ends = feeder.branches.ends
    return np.asarray((parent[ends] != ends[:, ::-1]).all(axis=1))


def _search(feeder: FeederModel) -> tuple[Ints, Ints, Ints]:
    """Breadth first from the sources: the order of the nodes, their parents, and a branch that feeds each."""
    neighbours = defaultdict(list)
    for row, (start, end) in enumerate(feeder.branches.ends.tolist()):
        neighbours[start].append((end, row))
        neighbours[end].append((start, row))
    parent, feeding = np.full(feeder.node_count, -1), np.full(feeder.node_count, -1)
    order = feeder.sources.tolist()
    seen = set(order)
    for node in order:
        for other, row in neighbours[node]:
            if other not in seen:
                parent[other], feeding[other] = node, row
                order.append(other)
                seen.add(other)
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
    """Powers backward and voltages forward, until the voltages settle."""
    order, parent, r, x = tree.order, tree.parent, tree.r, tree.x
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
                change = max(change, abs(v - flow[j, V]) if v > LOWEST_V else np.inf)
                flow[j, V] = v if v > LOWEST_V else LOWEST_V
        else:
            flow[:] = np.nan
