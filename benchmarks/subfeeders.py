"""One network step of the region on two Ray workers: split by time step, as dercosim does, or by sub-feeder.

The second is a trial. Each worker holds whole sub-feeders with their sites, and the driver the trunk. Only the
boundary crosses the wire, but twice in every Newton iteration. Its limits' stiffness is handed to it for nothing.
"""

import copy
import statistics
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from figures import Figure

import dercosim
from dercosim.coordinator.execution.ray_session import local_ray
from dercosim.coordinator.methods.admm import network_worker, projection
from dercosim.coordinator.methods.admm.projection import State
from dercosim.models.network.limits import Limits
from dercosim.models.network.tree import Tree
from dercosim.models.numerics.arrays import size_bytes

ROUND, LARGEST, REPEATS = 20, 300, 7


class Piece:
    """Some nodes, and as roots the nodes from which they hang."""

    def __init__(self, own: np.ndarray, step: tuple[Any, ...], rho_scale: np.ndarray) -> None:
        tree, limits, self.loss_price, self.violation_price, node_targets, state = step
        self.roots = np.setdiff1d(tree.parent[own], own)
        nodes = np.concatenate([self.roots, own])
        self.index = np.full(len(tree.parent), -1)
        self.index[nodes] = np.arange(len(nodes))
        rows = np.concatenate([np.arange(*limits.first[node : node + 2]) for node in own])
        parent = np.append(np.full(len(self.roots), -1), self.index[tree.parent[own]])
        self.tree = Tree(self.index[own], parent, *(column[nodes] for column in tree[2:]))
        at = self.index[limits.node[rows]]
        self.limits = Limits(at, np.searchsorted(at, np.arange(len(nodes) + 1)), *(part[rows] for part in limits[2:]))
        self.start = state.flow[:, nodes], state.prices[:, nodes], state.multipliers[:, rows]
        self.node_targets, self.rho_scale = node_targets[:, nodes].copy(), rho_scale[:, rows].copy()
        self.maps, self.pushes = (
            np.zeros((len(node_targets), 3, len(nodes), 3, 4)),
            np.zeros((len(node_targets), len(rows), 4)),
        )
        self.moves = np.zeros((len(node_targets), len(nodes)))

    def reset(self) -> None:
        self.state = State(*(np.array(part, order="C") for part in self.start))
        self.maps, self.pushes, self.moves, self.node_targets, self.rho_scale = map(
            np.array, (self.maps, self.pushes, self.moves, self.node_targets, self.rho_scale)
        )

    def up(self, steps: np.ndarray, admitting: np.ndarray, below: Any = ()) -> np.ndarray:
        for k, t in enumerate(steps):
            now, maps = State(*(part[t] for part in self.state)), self.maps[t]
            projection._own_loads(self.tree, self.loss_price[t], self.node_targets[t], now.flow, maps[0])
            maps[0, : len(self.roots)] = 0
            for nodes, handed in below:
                maps[0, self.index[nodes]] += handed[k]
            prices = self.loss_price[t], self.violation_price
            projection._eliminate(
                self.tree, self.limits, *prices, self.rho_scale[t], admitting[t], now, self.pushes[t], *maps
            )
        return self.maps[steps, 0, : len(self.roots)]

    def down(self, steps: np.ndarray, above: Any = None) -> np.ndarray:
        for values, given in zip(self.values(), above or (), strict=False):
            values[steps, : len(self.roots)] = given
        ends = (
            projection._substitute(
                self.tree,
                self.limits,
                self.violation_price,
                State(*(p[t] for p in self.state)),
                self.pushes[t],
                *self.maps[t],
                self.moves[t],
            )
            for t in steps
        )
        return np.array(list(ends))

    def values(self) -> tuple[np.ndarray, ...]:
        return self.state.flow, self.state.prices, self.moves


class Steps:
    def __init__(self, step: tuple[Any, ...]) -> None:
        self.step = step

    def reset(self) -> None:
        self.fresh = copy.deepcopy(self.step)

    def answer(self, plans: np.ndarray) -> np.ndarray:
        """It is sent and sends back as much as in a real round."""
        projection.project(*self.fresh)
        return np.array(plans)


def _captured() -> tuple[tuple[Any, ...], int]:
    seen: list[Any] = []

    def watching(*step: Any) -> None:
        seen.append(copy.deepcopy(step) if len(seen) == ROUND else None)
        projection.project(*step)

    with mock.patch.object(network_worker, "project", watching):
        settings = {"execution.workers": 1, "coordinator.max_rounds": ROUND + 10, "substations": []}
        sites = sum(dercosim.plan("region", settings=settings).summary["sites"].values())
    return seen[ROUND], sites


def _cut(tree: Tree) -> list[np.ndarray]:
    """The trunk, and two halves of the small subtrees."""
    size, side, held = np.ones(len(tree.parent)), np.zeros(len(tree.parent), dtype=int), [np.inf, 0, 0]
    for node in tree.order[::-1]:
        size[tree.parent[node]] += size[node]
    for node in tree.order[size[tree.order] <= LARGEST]:
        side[node] = side[tree.parent[node]] or np.argmin(held)
        held[side[node]] += size[node] * (not side[tree.parent[node]])
    return [tree.order[side[tree.order] == each] for each in range(3)]


def subfeeders() -> Iterator[Figure]:
    step, sites = _captured()
    tree, limits, loss_price, violation_price, node_targets, state = step
    rho_scale = np.empty_like(state.multipliers)
    for t, own in enumerate(node_targets):
        projection._stiffen(tree, limits, own, violation_price, np.zeros((len(own), 5)), rho_scale[t])
    trunk, *pieces = (Piece(own, step, rho_scale) for own in _cut(tree))
    with local_ray(2):
        import ray

        ray.cloudpickle.register_pickle_by_value(__import__(__name__))
        halves = [
            (
                tree,
                limits,
                loss_price[k::2].copy(),
                violation_price,
                node_targets[k::2].copy(),
                State(*(p[k::2].copy() for p in state)),
            )
            for k in range(2)
        ]
        by_step = [ray.remote(num_cpus=0)(Steps).remote(half) for half in halves]
        by_place = [ray.remote(num_cpus=0)(Piece).remote(own, step, rho_scale) for own in _cut(tree)[1:]]
        plans, sent = np.zeros((2, sites, len(node_targets) // 2)), []

        def call(actors: list[Any], method: str, *arguments: Any) -> list[Any]:
            answers = ray.get(
                [getattr(actor, method).remote(*given) for actor, given in zip(actors, arguments, strict=True)]
            )
            sent.append(size_bytes([arguments, answers]))
            return answers

        def in_time() -> None:
            call(by_step, "answer", (plans,), (plans,))

        def in_place() -> None:
            steps, admitting = np.arange(len(node_targets)), np.ones(len(node_targets), dtype=bool)
            while steps.size:
                handed = call(by_place, "up", *[(steps, admitting)] * 2)
                trunk.up(steps, admitting, [(piece.roots, own) for piece, own in zip(pieces, handed, strict=True)])
                ends = [trunk.down(steps)]
                above = ([part[steps][:, trunk.index[piece.roots]] for part in trunk.values()] for piece in pieces)
                settled, admitting[steps] = np.all(
                    ends + call(by_place, "down", *((steps, own) for own in above)), axis=0
                ).T
                steps = steps[~settled]

        for name, split, actors in ("time step", in_time, by_step), ("sub-feeder", in_place, by_place):
            spent_s = []
            for _ in range(REPEATS):
                trunk.reset()
                call(actors, "reset", (), ())
                sent.clear()
                started = time.perf_counter()
                split()
                spent_s.append(time.perf_counter() - started)
            yield Figure(f"network step by {name}, ms", 1e3 * statistics.median(spent_s))
            yield Figure("  calls to each worker", len(sent))
            yield Figure("  MB sent", sum(sent) / 1e6)
    projection.project(*step)
    own = np.flatnonzero(trunk.index >= 0)
    yield Figure(
        "  difference in the trunk's prices",
        np.abs(trunk.state.prices[:, trunk.index[own]] - state.prices[:, own])[..., 0].max(),
        at_most=1e-9,
    )
