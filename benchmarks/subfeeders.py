"""One network step of the region on two Ray workers: split by time step, as dercosim does, or by sub-feeder.

The second is a trial. Each worker holds whole sub-feeders with their sites, and the driver the trunk. Only the
boundary crosses the wire, but twice in every Newton iteration. Its limits' penalties are handed to it for nothing.
"""

import copy
import statistics
import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from figures import Figure

import dercosim
from dercosim.coordinator.execution.ray_session import local_ray
from dercosim.models.network import projection
from dercosim.models.network.limits import Limits
from dercosim.models.network.projection import ProjectionState
from dercosim.models.network.tree import Tree
from dercosim.models.numerics.arrays import size_bytes

ROUND = 20  # of ADMM, whose network step is measured
LARGEST = 300  # nodes in a sub-feeder
REPEATS = 7


class ProjectionInputs(NamedTuple):
    """The arguments of one call of `projection.project`."""

    tree: Tree
    limits: Limits
    loss_price: np.ndarray
    violation_price: float
    node_targets: np.ndarray
    state: ProjectionState

    def every_other_step(self, first: int) -> "ProjectionInputs":
        return self._replace(
            loss_price=self.loss_price[first::2].copy(),
            node_targets=self.node_targets[first::2].copy(),
            state=ProjectionState._make(array[first::2].copy() for array in self.state),
        )


class Subtree:
    """The network step on some nodes, whose roots are the nodes from which they hang."""

    def __init__(self, members: np.ndarray, inputs: ProjectionInputs, penalties: np.ndarray) -> None:
        tree = inputs.tree
        limits = inputs.limits
        self.loss_price = inputs.loss_price
        self.violation_price = inputs.violation_price
        self.roots = np.setdiff1d(tree.parent[members], members)
        nodes = np.concatenate([self.roots, members])
        self.index = np.full(len(tree.parent), -1)  # of each of the whole tree's nodes among its own
        self.index[nodes] = np.arange(len(nodes))
        parent = np.append(np.full(len(self.roots), -1), self.index[tree.parent[members]])
        columns = {name: getattr(tree, name)[nodes] for name in Tree._fields if name not in ("order", "parent")}
        self.tree = Tree(order=self.index[members], parent=parent, **columns)
        rows = np.concatenate([np.arange(limits.first[node], limits.first[node + 1]) for node in members])
        limit_nodes = self.index[limits.node[rows]]
        self.limits = Limits(
            node=limit_nodes,
            first=np.searchsorted(limit_nodes, np.arange(len(nodes) + 1)),
            weights=limits.weights[rows],
            bound=limits.bound[rows],
            tolerance=limits.tolerance[rows],
        )
        state = inputs.state
        self.start = ProjectionState(
            flow=state.flow[:, nodes], prices=state.prices[:, nodes], multipliers=state.multipliers[:, rows]
        )
        self.node_targets = inputs.node_targets[:, nodes].copy()
        self.penalties = penalties[:, rows].copy()
        steps = len(inputs.node_targets)
        self.maps = np.zeros((steps, 3, len(nodes), 3, 4))
        self.pushes = np.zeros((steps, len(rows), 4))
        self.moves = np.zeros((steps, len(nodes)))

    def reset(self) -> None:
        """Go back to the start."""
        self.state = ProjectionState._make(np.array(array, order="C") for array in self.start)

    def eliminate(self, steps: np.ndarray, admitting: np.ndarray, below: Any = ()) -> np.ndarray:
        """Make the pass from the leaves, and return the roots' maps. `below` has those of the subtrees under it."""
        for k, t in enumerate(steps):
            now = self._state_at(t)
            subtrees, back, across = self.maps[t]
            projection._start_subtree_maps(self.tree, self.loss_price[t], self.node_targets[t], now.flow, subtrees)
            subtrees[: len(self.roots)] = 0
            for nodes, root_maps in below:
                subtrees[self.index[nodes]] += root_maps[k]
            projection._eliminate(
                self.tree,
                self.limits,
                self.loss_price[t],
                self.violation_price,
                self.penalties[t],
                admitting[t],
                now,
                self.pushes[t],
                subtrees,
                back,
                across,
            )
        return self.maps[steps, 0, : len(self.roots)]

    def substitute(self, steps: np.ndarray, above: Any = ()) -> np.ndarray:
        """Make the pass from the roots, whose values are `above`. Return the two flags that it gives for each step."""
        for values, at_roots in zip(self.values(), above, strict=False):
            values[steps, : len(self.roots)] = at_roots
        flags = []
        for t in steps:
            subtrees, back, across = self.maps[t]
            now = self._state_at(t)
            flags.append(
                projection._substitute(
                    self.tree,
                    self.limits,
                    self.violation_price,
                    now,
                    self.pushes[t],
                    subtrees,
                    back,
                    across,
                    self.moves[t],
                )
            )
        return np.array(flags)

    def values(self) -> tuple[np.ndarray, ...]:
        """The nodes' values that the subtrees under it need."""
        return self.state.flow, self.state.prices, self.moves

    def _state_at(self, step: int) -> ProjectionState:
        return ProjectionState._make(array[step] for array in self.state)


class TimeSlice:
    """The network step on the whole tree, in some of the time steps."""

    def __init__(self, inputs: ProjectionInputs) -> None:
        self.start = inputs

    def reset(self) -> None:
        """Go back to the start."""
        self.inputs = copy.deepcopy(self.start)

    def answer(self, plans: np.ndarray) -> np.ndarray:
        """Take the step. It is sent and sends back as much as in a real round."""
        projection.project(*self.inputs)
        return np.array(plans)


def _capture_round() -> tuple[ProjectionInputs, int]:
    """Plan the region, and return the inputs of one round's network step and the number of sites."""
    seen: list[Any] = []

    def watch(*arguments: Any) -> None:
        seen.append(copy.deepcopy(arguments) if len(seen) == ROUND else None)
        projection.project(*arguments)

    with mock.patch("dercosim.coordinator.network.project", watch):
        settings = {"execution.workers": 1, "coordinator.max_rounds": ROUND + 10, "substations": []}
        sites = sum(dercosim.plan("region", settings=settings).summary["sites"].values())
    return ProjectionInputs._make(seen[ROUND]), sites


def _partition(tree: Tree) -> list[np.ndarray]:
    """The nodes of the trunk, and those of two halves of the small subtrees."""
    size = np.ones(len(tree.parent))
    for node in tree.order[::-1]:
        size[tree.parent[node]] += size[node]
    side = np.zeros(len(tree.parent), dtype=int)  # 0 is the trunk
    side_sizes = [np.inf, 0, 0]
    for node in tree.order[size[tree.order] <= LARGEST]:
        side[node] = side[tree.parent[node]]
        if side[node] == 0:
            side[node] = np.argmin(side_sizes)
            side_sizes[side[node]] += size[node]
    return [tree.order[side[tree.order] == number] for number in range(3)]


def _penalties(inputs: ProjectionInputs) -> np.ndarray:
    """Shape (steps, limits): the penalty of each limit."""
    penalties = np.empty_like(inputs.state.multipliers)
    for t, targets in enumerate(inputs.node_targets):
        sums = np.zeros((len(targets), 5))
        projection._set_penalties(inputs.tree, inputs.limits, targets, inputs.violation_price, sums, penalties[t])
    return penalties


def subfeeders() -> Iterator[Figure]:
    """Time both splits and count their traffic, and check that they give the same prices."""
    inputs, sites = _capture_round()
    step_count = len(inputs.node_targets)
    penalties = _penalties(inputs)
    partition = _partition(inputs.tree)
    trunk, *halves = (Subtree(members, inputs, penalties) for members in partition)
    with local_ray(2):
        import ray

        ray.cloudpickle.register_pickle_by_value(__import__(__name__))
        by_step = [ray.remote(num_cpus=0)(TimeSlice).remote(inputs.every_other_step(first)) for first in range(2)]
        by_place = [ray.remote(num_cpus=0)(Subtree).remote(members, inputs, penalties) for members in partition[1:]]
        plans = np.zeros((2, sites, step_count // 2))
        sent_bytes = []

        def call(actors: list[Any], method: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
            futures = [getattr(actor, method).remote(*values) for actor, values in zip(actors, arguments, strict=True)]
            answers = ray.get(futures)
            sent_bytes.append(size_bytes([arguments, answers]))
            return answers

        def split_by_step() -> None:
            call(by_step, "answer", [(plans,)] * 2)

        def split_by_place() -> None:
            """Take Newton iterations until every step has settled."""
            steps = np.arange(step_count)
            admitting = np.ones(step_count, dtype=bool)
            while steps.size:
                root_maps = call(by_place, "eliminate", [(steps, admitting)] * 2)
                below = [(half.roots, maps) for half, maps in zip(halves, root_maps, strict=True)]
                trunk.eliminate(steps, admitting, below)
                flags = [trunk.substitute(steps)]
                above = [[values[steps][:, trunk.index[half.roots]] for values in trunk.values()] for half in halves]
                flags += call(by_place, "substitute", [(steps, at_roots) for at_roots in above])
                settled, held = np.all(flags, axis=0).T
                admitting[steps] = held
                steps = steps[~settled]

        for name, split, actors in ("time step", split_by_step, by_step), ("sub-feeder", split_by_place, by_place):
            spent_s = []
            for _ in range(REPEATS):
                trunk.reset()
                call(actors, "reset", [()] * 2)
                sent_bytes.clear()
                started = time.perf_counter()
                split()
                spent_s.append(time.perf_counter() - started)
            yield Figure(f"network step by {name}, ms", 1e3 * statistics.median(spent_s))
            yield Figure("  calls to each worker", len(sent_bytes))
            yield Figure("  MB sent", sum(sent_bytes) / 1e6)
    projection.project(*inputs)
    nodes = np.flatnonzero(trunk.index >= 0)
    difference = trunk.state.prices[:, trunk.index[nodes]] - inputs.state.prices[:, nodes]
    yield Figure("  difference in the trunk's prices", np.abs(difference)[..., 0].max(), at_most=1e-9)
