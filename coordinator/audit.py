"""How good a plan is: its objective against the best from the same state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dercosim.agents.contract import Schedule, Signal, loss_price
from dercosim.agents.plugins.guard import PluginSpec
from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import Ask, EvaluateCost, Network, Plans, ScheduleCost, Status, Task, run_rounds
from dercosim.coordinator.execution.executor import Executor
from dercosim.coordinator.execution.workers import Workers
from dercosim.coordinator.methods.admm.method import Admm
from dercosim.coordinator.methods.central import Central
from dercosim.coordinator.supervisor import Supervisor
from dercosim.models.numerics.arrays import Floats

Method = Literal["central", "bound"]

UNAUDITED = "failed"  # begins the status of an audit that found no best plan
_FAINT = 1e-5  # share of the usual price at a site's full flexibility, which lets its solver answer a bare price


class AuditResult(NamedTuple):
    """Costs are of the whole horizon, as forecast."""

    cost: float
    best_cost: float
    turnover: float
    gap: float  # their difference, as a share of the turnover
    best_status: str


def audit(
    network: Network, workers: Workers, method: Method, task: Task, problems: Sequence[Problem], schedule: Schedule
) -> AuditResult:
    """An audit only looks on, so whatever goes wrong in it must not end the run."""
    try:
        return _audit(network, workers, method, task, problems, schedule)
    except Exception as error:
        return _unaudited(f"{type(error).__name__}: {error}")


def _unaudited(reason: str, cost: float = np.nan) -> AuditResult:
    return AuditResult(cost=cost, best_cost=np.nan, turnover=np.nan, gap=np.nan, best_status=f"{UNAUDITED} ({reason})")


def _audit(
    network: Network, workers: Workers, method: Method, task: Task, problems: Sequence[Problem], schedule: Schedule
) -> AuditResult:
    executor = Executor(workers)
    executor.pose(problems)

    def cost(plan: Schedule, flow: Floats) -> float:
        appraisal = executor.reply(EvaluateCost(plan))
        assert isinstance(appraisal, ScheduleCost)
        return appraisal.cost + task.hours * float(task.weighted_loss_price @ network.losses_kw(flow))

    kind = Central if method == "central" else Admm
    coordinator = Supervisor(PluginSpec("the audit", kind, {}), replace(network, workers=workers))
    ruling = run_rounds(coordinator.coordinate(task), executor.reply)
    own = cost(schedule, network.flow(schedule.p_kw, schedule.q_kvar))
    if not ruling.status.converged:
        return _unaudited(f"its own solve ended as {ruling.status}", own)
    best, status = cost(executor.schedule(ruling), ruling.flow), ruling.status.value
    if kind is Admm and ruling.status == Status.OPTIMAL:
        # Weak duality: at any prices, the sites' least cost and the network's add up to no more than the optimum.
        moved, price, state = coordinator.own.last.iterate
        proposal, rho = task.idle + moved, _FAINT * task.usual_price / np.where(task.size > 0, task.size, 1) + 0 * price
        target = proposal - price / rho
        plans = executor.reply(Ask(Signal(target[0], target[1], rho[0], rho[1]), exact=False))
        assert isinstance(plans, Plans)
        worth = task.hours * float((price * (np.stack([plans.p_kw, plans.q_kvar]) - proposal)).sum())
        if plans.failed.any():
            return _unaudited("a site's solver failed", own)
        best, status = cost(executor.last(), state.flow) + worth, "lower_bound"
    if np.isnan(own) or np.isnan(best):
        return _unaudited("a schedule has no power flow, or a site's solver could not cost it", own)
    turnover = task.hours * float(
        np.abs(schedule.p_kw).sum(axis=0) @ loss_price(np.abs(task.import_price), task.min_loss_price)
    )
    return AuditResult(own, best, turnover, (own - best) / turnover if turnover else np.nan, status)
