"""The central controller: one second-order cone programme over all sites (Tziovani 2023, section 4.4.1).

Its plan is put through the exact power flow. In time steps where it leant on losses that no real feeder has, the
physics then takes the tangent plane of l = (P² + Q²)/v at that flow, and the problem is solved again. Storage that
charges and discharges at once has its direction fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from dercosim.agents.contract import Schedule
from dercosim.agents.optimisation.solve import SolveError, solve
from dercosim.agents.problem import Problem
from dercosim.coordinator import contract
from dercosim.coordinator.contract import Dialogue, Disclose, Network, Outcome, Status, Task
from dercosim.models.network.tree import L, P, Q, V
from dercosim.models.numerics.arrays import Bools, Floats

_SOLVES = 15
_SETTLED_COST = 1e-4  # share of the turnover and of the price of violations
_INVENTED = 1e-2  # share of the true losses
BYTES_A_CELL = 12_000  # of memory, for each node and site in each step
_CLARABEL: dict[str, Any] = {"tol_gap_abs": 1e-7, "tol_feas": 1e-7, "max_iter": 500}


@dataclass(frozen=True)
class _Solution:
    schedules: list[Schedule]
    cost: float
    flow: Floats  # as the programme has it
    excess: Floats
    grid_price: Floats
    limit_prices: Floats
    accurate: bool


@dataclass(frozen=True)
class Central:
    network: Network

    is_central = True

    def coordinate(self, task: Task) -> Dialogue:
        problems: Sequence[Problem] = yield Disclose()
        network, offer = self.network, task.offer
        turnover = task.usual_price * task.hours * (np.abs(offer.p_kw) + 0.1 * offer.flexible_kw).sum()
        flow = np.ones((len(task.import_price), len(network.tree.parent), 4))
        linearised = np.zeros(len(flow), dtype=bool)
        soft = tightened = False
        last_cost, safest, least_excess = np.inf, None, np.inf
        bound, reason = np.nan, "the repair of the relaxation did not settle"
        for count in range(1, _SOLVES + 1):
            try:
                solution = _solve(network, task, problems, flow, linearised, soft)
            except SolveError as error:
                if soft:
                    reason = f"a solver ended with: {error}"
                    break
                soft = True
                continue
            schedule = Schedule.stack(solution.schedules)
            true_flow = network.flow(schedule.p_kw, schedule.q_kvar)
            excess = network.limits.excess(true_flow)
            flow = np.where(np.isnan(true_flow), solution.flow, true_flow)
            misled = (excess > solution.excess + network.limits.tolerance).any(axis=1)
            stake = turnover + task.violation_price * task.hours * excess.sum()
            settled = not linearised.any() or abs(solution.cost - last_cost) <= _SETTLED_COST * stake
            if count == 1 and offer.convex.all() and not offer.heuristic.any() and solution.accurate:
                bound = solution.cost
            if not task.repairs and (misled.any() or _invents_losses(network, solution.flow, flow)):
                return Outcome(Status.FAILED, schedule=schedule, iterations=count, is_tight=False, lower_bound=bound)
            linearised, last_cost = linearised | misled, solution.cost
            if schedule.loose.any():
                if not misled.any() or count > _SOLVES // 2:
                    # Waste can move from site to site, so the second time all directions are fixed.
                    marked = [replace(each, loose=each.loose | tightened) for each in solution.schedules]
                    problems = [problem.tightened(each) for problem, each in zip(problems, marked, strict=True)]
                    tightened = True
            elif settled and not misled.any():
                doubts = {
                    contract.FIXED_PLANS: bool(offer.heuristic.any()),
                    contract.NOT_CONVEX: not offer.convex.all(),
                    contract.REPAIRED_STORAGE: tightened,
                    contract.LOOSE_NETWORK: bool(linearised.any()),
                    "Clarabel stopped short of its full accuracy": not solution.accurate,
                }
                status, reason = next(
                    ((Status.FEASIBLE, d) for d, holds in doubts.items() if holds), (Status.OPTIMAL, "")
                )
                if (excess > network.limits.tolerance).any():
                    status, reason = Status.INFEASIBLE, contract.infeasible_reason(offer)
                return Outcome(
                    status,
                    reason,
                    limit_prices=solution.limit_prices,
                    grid_price=solution.grid_price,
                    schedule=schedule,
                    iterations=count,
                    is_tight=not linearised.any(),
                    lower_bound=bound,
                )
            elif excess.sum() <= least_excess:
                safest, least_excess = schedule, excess.sum()
        if safest is None:
            status = Status.FAILED
            reason += ", so each site's own rule was applied"
        elif network.keeps_limits(network.flow(safest.p_kw, safest.q_kvar)):
            status = Status.FEASIBLE
            reason += ", so a cheaper plan may exist"
        else:
            status = Status.INFEASIBLE
            reason = f"no plan within the grid's limits was found and {reason}, so the safest one found was applied"
        schedule = safest or Schedule.stack([problem.rule() for problem in problems])
        return Outcome(status, reason, schedule=schedule, iterations=count, lower_bound=bound)


def _invents_losses(network: Network, planned: Floats, true: Floats) -> bool:
    """Eq. 4.16 is loose."""
    invented_kw = (planned - true)[..., L] @ network.tree.r
    return bool(invented_kw.sum() > _INVENTED * network.losses_kw(true).sum() + 1e-6)


def _solve(
    network: Network, task: Task, problems: Sequence[Problem], around: Floats, linearised: Bools, soft: bool
) -> _Solution:
    statements = [problem.statement() for problem in problems]
    cost: cp.Expression = sum(statement.cost for statement in statements) / task.hours
    constraints = [constraint for statement in statements for constraint in statement.constraints]
    p_kw, q_kvar = cp.vstack([s.p_kw for s in statements]), cp.vstack([s.q_kvar for s in statements])
    flow, grid_price = np.ones_like(around), np.zeros(around.shape[:2])
    excess, limit_prices = np.zeros((2, len(around), len(network.limits.node)))
    nodes = network.tree.order
    if grid := _Grid(network, task, p_kw, q_kvar, around, linearised, soft) if nodes.size else None:
        cost, constraints = cost + grid.cost, constraints + grid.constraints
    else:  # nothing else would give reactive power a value
        moved = (q_kvar - task.offer.q_kvar) / np.sqrt(task.offer.flexible_kvar + 1e-3)
        cost += 1e-4 * task.usual_price * cp.sum_squares(moved)
    # Clarabel does best when a typical site's cost in a step is about a hundredth.
    unit = 100 * task.usual_price * (float((task.offer.flexible_kw + np.abs(task.offer.p_kw)).mean()) or 1.0)
    gap = 1e-8 if soft else 1e-5  # violations dwarf the rest of the cost
    accurate = solve(cp.Problem(cp.Minimize(cost / unit), constraints), cp.CLARABEL, tol_gap_rel=gap, **_CLARABEL)
    if grid:
        flow[:, nodes] = np.transpose([np.asarray(part.value) for part in grid.flow])
        grid_price[:, nodes] = (unit * grid.balance.dual_value / grid.size_kva).T
        excess += np.asarray(grid.excess.value).T
        if grid.within is not None:
            limit_prices += (unit * grid.within.dual_value / grid.scale_kw).T
    schedules = [statement.schedule() for statement in statements]
    return _Solution(schedules, task.hours * float(cost.value), flow, excess, grid_price, limit_prices, accurate)


class _Grid:
    """Eqs. 4.3 to 4.7 and the cone 4.17, with one row an edge. Each edge is scaled by the most that it may carry."""

    def __init__(
        self,
        network: Network,
        task: Task,
        p_kw: cp.Expression,
        q_kvar: cp.Expression,
        around: Floats,
        linearised: Bools,
        soft: bool,
    ) -> None:
        tree, limits, nodes = network.tree, network.limits, network.tree.order
        r, x, g, b = (column[nodes, None] for column in (tree.r, tree.x, tree.g, tree.b))
        pick = sparse.eye_array(len(tree.parent), format="csr")[:, nodes]
        parents, sites, rows = pick[tree.parent[nodes]], pick[network.nodes], pick[limits.node]
        self.size_kva = size = _sizes_kva(network, task)[nodes, None]

        p, q, v, l = (cp.Variable((len(nodes), len(around))) for _ in range(4))  # noqa: E741
        cone = cp.SOC(cp.vec(l + v, "F"), cp.vstack([cp.vec(side, "F") for side in (2 * p, 2 * q, l - v)]))
        p, q, l = cp.multiply(size, p), cp.multiply(size, q), cp.multiply(size**2, l)  # noqa: E741
        self.flow = p, q, v, l
        lossy = l
        if linearised.any():
            p_0, q_0, v_0, l_0 = (around[:, nodes, k].T for k in (P, Q, V, L))
            slopes = 2 * p_0 / v_0, 2 * q_0 / v_0, -l_0 / v_0
            lossy = cp.multiply(~linearised[None], l) + _weighted([linearised * s for s in slopes], (p, q, v))

        source_v = 1.0 * (tree.parent[tree.parent[nodes]] < 0)[:, None]
        drawn_kw = sites.T @ p_kw + cp.multiply(g, v) + parents.T @ (p + cp.multiply(r, lossy))
        drawn_kvar = sites.T @ q_kvar - cp.multiply(b, v) + parents.T @ (q + cp.multiply(x, lossy))
        self.balance = (drawn_kw - p) / size == 0
        drop = _weighted([2 * r, 2 * x, r**2 + x**2], (p, q, lossy))
        self.constraints = [cone, self.balance, (drawn_kvar - q) / size == 0, parents @ v + source_v == v + drop]

        # As a product with a row of the nodes, cvxpy would take memory in the square of their number.
        price = task.weighted_loss_price
        self.cost = cp.sum(_weighted([r * price, tree.g_loss[nodes, None] * price], (l, v)))
        bound, shape = limits.bound[:, None], (len(limits.node), len(around))
        share = cp.Variable(shape, nonneg=True) if soft else cp.Constant(np.zeros(shape))
        self.scale_kw = np.maximum(np.abs(bound), 100 * limits.tolerance[:, None])
        self.excess, self.within = cp.multiply(self.scale_kw, share), None
        self.cost += task.violation_price * cp.sum(self.excess)
        if limits.node.size:
            value = _weighted(list(limits.weights.T[:, :, None]), [rows @ part for part in self.flow])
            self.within = (value - bound) / self.scale_kw <= share
            self.constraints.append(self.within)


def _weighted(weights: Sequence[Floats], parts: Sequence[cp.Expression]) -> cp.Expression:
    terms = [cp.multiply(weight, part) for weight, part in zip(weights, parts, strict=True)]
    return sum(terms[1:], terms[0])


def _sizes_kva(network: Network, task: Task) -> Floats:
    tree, offer = network.tree, task.offer
    sites = np.hypot(offer.p_kw, offer.q_kvar).max(axis=1, keepdims=True) + offer.flexible_kw + offer.flexible_kvar
    size_kva: Floats = tree.gather(network.nodes, sites)[0] + np.hypot(tree.g, tree.b)
    for node in tree.order[::-1]:
        size_kva[tree.parent[node]] += size_kva[node]
    return np.maximum(size_kva, max(1e-3 * size_kva.max(), 1e-6))
