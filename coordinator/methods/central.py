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

from dercosim.agents.contract import Offer, Schedule
from dercosim.agents.optimisation.solve import SolveError, solve
from dercosim.agents.problem import Problem
from dercosim.coordinator import contract
from dercosim.coordinator.contract import Dialogue, Disclose, Outcome, Status, Task
from dercosim.coordinator.network import Network
from dercosim.models.network.tree import L, P, Q, V
from dercosim.models.numerics.arrays import Bools, Floats

_SOLVES = 15
_SETTLED_COST = 1e-4  # share of the turnover and of the price of violations
_INVENTED = 1e-2  # share of the true losses
BYTES_A_CELL = 12_000  # of memory, for each node and site in each step
_CLARABEL: dict[str, Any] = {"tol_gap_abs": 1e-7, "tol_feas": 1e-7, "max_iter": 500}


@dataclass(frozen=True)
class _CentralSolution:
    """One solution of the cone programme."""

    schedules: list[Schedule]  # of each problem
    cost: float
    flow: Floats  # as the programme has it, as is the next
    violation_kw: Floats
    grid_price: Floats
    limit_prices: Floats
    is_accurate: bool


@dataclass(frozen=True)
class Central:
    """The coordinator that is shown all sites' problems, and solves them together with the network's equations."""

    network: Network

    is_central = True

    def coordinate(self, task: Task) -> Dialogue:
        """Solve the programme, and repair it until the power flow and the devices bear its plan out."""
        problems: Sequence[Problem] = yield Disclose()
        network = self.network
        offer = task.offer
        turnover = task.usual_price * task.hours * (np.abs(offer.p_kw) + 0.1 * offer.flexible_kw).sum()
        flow = np.ones((len(task.import_price), network.node_count, 4))
        linearised = np.zeros(len(flow), dtype=bool)  # the steps that take the tangent plane at `flow`
        has_soft_limits = False
        is_tightened = False
        last_cost = np.inf
        lower_bound = np.nan
        safest: Schedule | None = None
        least_violation_kw = np.inf
        trouble = "the repair of the relaxation did not settle"

        for count in range(1, _SOLVES + 1):
            try:
                solution = _solve(network, task, problems, flow, linearised, has_soft_limits=has_soft_limits)
            except SolveError as error:
                if has_soft_limits:
                    trouble = f"a solver ended with: {error}"
                    break
                has_soft_limits = True
                continue
            schedule = Schedule.stack(solution.schedules)
            true_flow = np.asarray(network.flow(schedule.p_kw, schedule.q_kvar))
            violation_kw = network.violation_kw(true_flow)
            flow = np.where(np.isnan(true_flow), solution.flow, true_flow)
            misled = (violation_kw > solution.violation_kw + network.tolerance_kw).any(axis=1)
            cost_scale = turnover + task.violation_price * task.hours * violation_kw.sum()
            is_settled = not linearised.any() or abs(solution.cost - last_cost) <= _SETTLED_COST * cost_scale
            if count == 1 and offer.convex.all() and not offer.heuristic.any() and solution.is_accurate:
                lower_bound = solution.cost
            if not task.repairs and (misled.any() or _invents_losses(network, solution.flow, flow)):
                return Outcome(
                    Status.FAILED, schedule=schedule, iterations=count, is_tight=False, lower_bound=lower_bound
                )
            linearised = linearised | misled
            last_cost = solution.cost

            if schedule.loose.any():
                if not misled.any() or count > _SOLVES // 2:
                    # Waste can move from site to site, so the second time all directions are fixed.
                    problems = _tighten(problems, solution.schedules, all_sites=is_tightened)
                    is_tightened = True
            elif is_settled and not misled.any():
                if (violation_kw > network.tolerance_kw).any():
                    status = Status.INFEASIBLE
                    reason = contract.infeasible_reason(offer)
                else:
                    reason = _doubt(offer, solution, is_tightened=is_tightened, is_linearised=bool(linearised.any()))
                    status = Status.FEASIBLE if reason else Status.OPTIMAL
                return Outcome(
                    status,
                    reason,
                    limit_prices=solution.limit_prices,
                    grid_price=solution.grid_price,
                    schedule=schedule,
                    iterations=count,
                    is_tight=not linearised.any(),
                    lower_bound=lower_bound,
                )
            elif violation_kw.sum() <= least_violation_kw:
                safest = schedule
                least_violation_kw = violation_kw.sum()

        outcome = _unsettled_outcome(network, problems, safest, trouble)
        return replace(outcome, iterations=count, lower_bound=lower_bound)


def _tighten(problems: Sequence[Problem], schedules: Sequence[Schedule], *, all_sites: bool) -> list[Problem]:
    """Restrict the sites whose schedules are loose, or all sites."""
    return [
        problem.tightened(replace(schedule, loose=schedule.loose | all_sites))
        for problem, schedule in zip(problems, schedules, strict=True)
    ]


def _doubt(offer: Offer, solution: _CentralSolution, *, is_tightened: bool, is_linearised: bool) -> str:
    """The first reason why a solution within the limits may not be the optimum, or "" if there is none."""
    if offer.heuristic.any():
        return contract.FIXED_PLANS
    if not offer.convex.all():
        return contract.NOT_CONVEX
    if is_tightened:
        return contract.REPAIRED_STORAGE
    if is_linearised:
        return contract.LOOSE_NETWORK
    if not solution.is_accurate:
        return "Clarabel stopped short of its full accuracy"
    return ""


def _unsettled_outcome(network: Network, problems: Sequence[Problem], safest: Schedule | None, trouble: str) -> Outcome:
    """The outcome when the solves end unsettled: the safest schedule that was found, or else the sites' rules."""
    if safest is None:
        rules = Schedule.stack([problem.rule() for problem in problems])
        return Outcome(Status.FAILED, f"{trouble}, so each site's own rule was applied", schedule=rules)
    if network.keeps_limits(network.flow(safest.p_kw, safest.q_kvar)):
        return Outcome(Status.FEASIBLE, f"{trouble}, so a cheaper plan may exist", schedule=safest)
    reason = f"no plan within the grid's limits was found and {trouble}, so the safest one found was applied"
    return Outcome(Status.INFEASIBLE, reason, schedule=safest)


def _invents_losses(network: Network, planned_flow: Floats, true_flow: Floats) -> bool:
    """Whether the programme has losses that the power flow lacks, so that eq. 4.16 is loose."""
    tree, _ = network.branch_flow_model()
    invented_kw = (planned_flow - true_flow)[..., L] @ tree.r
    return bool(invented_kw.sum() > _INVENTED * network.losses_kw(true_flow).sum() + 1e-6)


def _solve(
    network: Network,
    task: Task,
    problems: Sequence[Problem],
    tangent_flow: Floats,
    linearised: Bools,
    *,
    has_soft_limits: bool,
) -> _CentralSolution:
    """State the programme and solve it once. Soft limits may be broken at the violation price."""
    statements = [problem.statement() for problem in problems]
    cost: cp.Expression = sum(statement.cost for statement in statements) / task.hours
    constraints = [constraint for statement in statements for constraint in statement.constraints]
    p_kw = cp.vstack([statement.p_kw for statement in statements])
    q_kvar = cp.vstack([statement.q_kvar for statement in statements])
    tree, _ = network.branch_flow_model()
    nodes = tree.order
    grid = None
    if nodes.size:
        grid = _BranchFlowProgramme(network, task, p_kw, q_kvar, tangent_flow, linearised, has_soft_limits)
        cost = cost + grid.cost
        constraints = constraints + grid.constraints
    else:  # nothing else would give reactive power a value
        moved = (q_kvar - task.offer.q_kvar) / np.sqrt(task.offer.flexible_kvar + 1e-3)
        cost += 1e-4 * task.usual_price * cp.sum_squares(moved)

    # Clarabel does best when a typical site's cost in a step is about a hundredth.
    typical_kw = float((task.offer.flexible_kw + np.abs(task.offer.p_kw)).mean()) or 1.0
    cost_unit = 100 * task.usual_price * typical_kw
    gap = 1e-8 if has_soft_limits else 1e-5  # violations dwarf the rest of the cost
    programme = cp.Problem(cp.Minimize(cost / cost_unit), constraints)
    is_accurate = solve(programme, cp.CLARABEL, tol_gap_rel=gap, **_CLARABEL)

    steps = len(tangent_flow)
    flow = np.ones_like(tangent_flow)
    grid_price = np.zeros((steps, network.node_count))
    violation_kw = np.zeros((steps, network.limit_count))
    limit_prices = np.zeros((steps, network.limit_count))
    if grid:
        flow[:, nodes] = np.transpose([np.asarray(variable.value) for variable in grid.flow])
        grid_price[:, nodes] = (cost_unit * grid.active_balance.dual_value / grid.size_kva).T
        violation_kw += np.asarray(grid.violation_kw.value).T
        if grid.within_limits is not None:
            limit_prices += (cost_unit * grid.within_limits.dual_value / grid.limit_scale_kw).T
    return _CentralSolution(
        schedules=[statement.schedule() for statement in statements],
        cost=task.hours * float(cost.value),
        flow=flow,
        violation_kw=violation_kw,
        grid_price=grid_price,
        limit_prices=limit_prices,
        is_accurate=is_accurate,
    )


class _BranchFlowProgramme:
    """The network's part of the programme: eqs. 4.3 to 4.7 and the cone 4.17, with a row for each edge.

        P_j = p_j + g_j·v_j + Σ_children (P + r·l)
        Q_j = q_j − b_j·v_j + Σ_children (Q + x·l)
        v_i = v_j + 2·(r·P_j + x·Q_j) + (r² + x²)·l_j
        l_j·v_j ≥ P_j² + Q_j²

    Node j hangs from node i. Each edge is scaled by the most that it may carry.
    """

    def __init__(
        self,
        network: Network,
        task: Task,
        p_kw: cp.Expression,
        q_kvar: cp.Expression,
        tangent_flow: Floats,
        linearised: Bools,
        has_soft_limits: bool,
    ) -> None:
        tree, limits = network.branch_flow_model()
        nodes = tree.order
        steps = len(tangent_flow)
        r, x, g, b = (column[nodes, None] for column in (tree.r, tree.x, tree.g, tree.b))
        # Each of these matrices picks, for each of its rows, the edge that feeds a node.
        edge_of_node = sparse.eye_array(network.node_count, format="csr")[:, nodes]
        parents = edge_of_node[tree.parent[nodes]]
        sites = edge_of_node[network.site_nodes]
        limited = edge_of_node[limits.node]
        size_kva = _sizes_kva(network, task)[nodes, None]
        self.size_kva = size_kva

        p_scaled, q_scaled, v, l_scaled = (cp.Variable((len(nodes), steps)) for _ in range(4))
        cone_bound = cp.vec(l_scaled + v, "F")
        cone_sides = [cp.vec(side, "F") for side in (2 * p_scaled, 2 * q_scaled, l_scaled - v)]
        cone = cp.SOC(cone_bound, cp.vstack(cone_sides))
        p = cp.multiply(size_kva, p_scaled)
        q = cp.multiply(size_kva, q_scaled)
        l_relaxed = cp.multiply(size_kva**2, l_scaled)
        self.flow = (p, q, v, l_relaxed)

        l_physical = l_relaxed
        if linearised.any():
            p_0, q_0, v_0, l_0 = (tangent_flow[:, nodes, axis].T for axis in (P, Q, V, L))
            slopes = [linearised * slope for slope in (2 * p_0 / v_0, 2 * q_0 / v_0, -l_0 / v_0)]
            l_physical = cp.multiply(~linearised[None], l_relaxed) + _weighted_sum(slopes, (p, q, v))

        source_v = np.where(tree.parent[tree.parent[nodes]] < 0, 1.0, 0.0)[:, None]
        drawn_kw = sites.T @ p_kw + cp.multiply(g, v) + parents.T @ (p + cp.multiply(r, l_physical))
        drawn_kvar = sites.T @ q_kvar - cp.multiply(b, v) + parents.T @ (q + cp.multiply(x, l_physical))
        self.active_balance = (drawn_kw - p) / size_kva == 0
        drop = _weighted_sum([2 * r, 2 * x, r**2 + x**2], (p, q, l_physical))
        reactive_balance = (drawn_kvar - q) / size_kva == 0
        voltage_drop = parents @ v + source_v == v + drop
        self.constraints = [cone, self.active_balance, reactive_balance, voltage_drop]

        # As a product with a row of the nodes, cvxpy would take memory in the square of their number.
        price = task.weighted_loss_price
        self.cost = cp.sum(_weighted_sum([r * price, tree.g_loss[nodes, None] * price], (l_relaxed, v)))

        bound = limits.bound[:, None]
        shape = (network.limit_count, steps)
        violation_scaled = cp.Variable(shape, nonneg=True) if has_soft_limits else cp.Constant(np.zeros(shape))
        self.limit_scale_kw = np.maximum(np.abs(bound), 100 * limits.tolerance[:, None])
        self.violation_kw = cp.multiply(self.limit_scale_kw, violation_scaled)
        self.cost += task.violation_price * cp.sum(self.violation_kw)
        self.within_limits = None
        if network.limit_count:
            value = _weighted_sum(list(limits.weights.T[:, :, None]), [limited @ variable for variable in self.flow])
            self.within_limits = (value - bound) / self.limit_scale_kw <= violation_scaled
            self.constraints.append(self.within_limits)


def _weighted_sum(weights: Sequence[Floats], expressions: Sequence[cp.Expression]) -> cp.Expression:
    terms = [cp.multiply(weight, expression) for weight, expression in zip(weights, expressions, strict=True)]
    return sum(terms[1:], terms[0])


def _sizes_kva(network: Network, task: Task) -> Floats:
    """Roughly the most that each node's edge may carry: all that the sites and shunts beyond it could draw."""
    tree, _ = network.branch_flow_model()
    offer = task.offer
    site_kva = np.hypot(offer.p_kw, offer.q_kvar).max(axis=1, keepdims=True) + offer.flexible_kw + offer.flexible_kvar
    size_kva: Floats = tree.gather(network.site_nodes, site_kva)[0] + np.hypot(tree.g, tree.b)
    for node in tree.order[::-1]:
        size_kva[tree.parent[node]] += size_kva[node]
    return np.maximum(size_kva, max(1e-3 * size_kva.max(), 1e-6))
