"""How good a plan is: its objective against the best from the same state."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from dercosim.agents.contract import Schedule, Signal, loss_price
from dercosim.agents.plugins.guard import PluginSpec
from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import Ask, Status, Task, run_rounds
from dercosim.coordinator.dispatch import Dispatch
from dercosim.coordinator.execution.executor import Executor
from dercosim.coordinator.execution.workers import Workers
from dercosim.coordinator.methods.admm.method import Admm
from dercosim.coordinator.methods.admm.network_worker import Iterate
from dercosim.coordinator.methods.central import Central
from dercosim.coordinator.network import Network
from dercosim.coordinator.supervisor import Supervisor
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.droop import Droop
from dercosim.models.site.plant import Reading

UNAUDITED = "failed"  # begins the status of an audit that found no best plan
_ROUNDS = 2000
_FAINT = 1e-5  # share of the usual price at a site's full flexibility, which lets its solver answer a bare price


class AuditResult(NamedTuple):
    """A plan's cost against the best plan's. Both are of the whole horizon, as forecast."""

    cost: float
    best_cost: float
    turnover: float
    gap: float  # the difference of the costs, as a share of the turnover
    best_status: str


@dataclass(frozen=True, kw_only=True)
class Auditor:
    """It solves the problems of chosen coordinations again, on workers of its own so that the run is not touched."""

    network: Network
    workers: Workers
    method: Literal["central", "bound"]
    steps: Container[int]
    loss_weight: float  # for a coordinator that has none
    droop: Droop | None

    def audit(self, dispatch: Dispatch) -> AuditResult | None:
        """Audit a coordination, or return None if its step is not among those chosen."""
        if dispatch.first not in self.steps:
            return None
        loss_weight = dispatch.outcome.weight_choice.loss_weight
        if math.isnan(loss_weight):
            loss_weight = self.loss_weight
        task = replace(dispatch.outcome.task, rounds=_ROUNDS, loss_weight=loss_weight)
        schedule = _apply_droop(dispatch.schedule, self.droop) if self.droop else dispatch.schedule
        try:
            return self._compare(task, dispatch.problems, schedule)
        except Exception as error:  # an audit only looks on, so whatever goes wrong in it must not end the run
            return _failed_audit(f"{type(error).__name__}: {error}")

    def _compare(self, task: Task, problems: Sequence[Problem], schedule: Schedule) -> AuditResult:
        """Cost a schedule, and the best one or a lower bound on its cost."""
        executor = Executor(self.workers.sites)
        executor.pose(problems)

        def objective(plan: Schedule, flow: Floats) -> float:
            site_cost = executor.evaluate(plan).cost
            return site_cost + task.hours * float(task.weighted_loss_price @ self.network.losses_kw(flow))

        kind = Central if self.method == "central" else Admm
        coordinator = Supervisor(PluginSpec("the audit", kind, {}), self.network, self.workers.network)
        outcome = run_rounds(coordinator.coordinate(task), executor.reply)
        cost = objective(schedule, self.network.flow(schedule.p_kw, schedule.q_kvar))
        if not outcome.status.converged:
            return _failed_audit(f"its own solve ended as {outcome.status}", cost)
        best_cost = objective(executor.finish(outcome), outcome.flow)
        best_status = outcome.status.value

        if kind is Admm and outcome.status == Status.OPTIMAL:
            # Weak duality: at any prices, the sites' least cost and the network's add up to no more than the optimum.
            iterate: Iterate = coordinator.own.last.iterate
            proposal = task.idle + iterate.proposal
            plans = executor.answer(Ask(_price_signal(task, proposal, iterate.price), exact=False))
            if plans.failed.any():
                return _failed_audit("a site's solver failed", cost)
            mismatch = np.stack([plans.p_kw, plans.q_kvar]) - proposal
            mismatch_cost = task.hours * float((iterate.price * mismatch).sum())
            best_cost = objective(executor.last_schedule(), iterate.state.flow) + mismatch_cost
            best_status = "lower_bound"

        if np.isnan(cost) or np.isnan(best_cost):
            return _failed_audit("a schedule has no power flow, or a site's solver could not cost it", cost)
        price = loss_price(np.abs(task.import_price), task.min_loss_price)
        turnover = task.hours * float(np.abs(schedule.p_kw).sum(axis=0) @ price)
        gap = (cost - best_cost) / turnover if turnover else np.nan
        return AuditResult(cost=cost, best_cost=best_cost, turnover=turnover, gap=gap, best_status=best_status)


def _failed_audit(reason: str, cost: float = np.nan) -> AuditResult:
    return AuditResult(cost=cost, best_cost=np.nan, turnover=np.nan, gap=np.nan, best_status=f"{UNAUDITED} ({reason})")


def _price_signal(task: Task, proposal: Floats, price: Floats) -> Signal:
    """A signal that carries prices, with hardly any pull toward the proposal."""
    rho = _FAINT * task.usual_price / np.where(task.size > 0, task.size, 1) + 0 * price
    target = proposal - price / rho
    return Signal(target_kw=target[0], target_kvar=target[1], rho_p=rho[0], rho_q=rho[1])


def _apply_droop(schedule: Schedule, droop: Droop) -> Schedule:
    """The schedule after droop. That acts in the plants, so what the sites expect of their rule leaves it out."""
    p_kw = schedule.p_kw.copy()
    q_kvar = schedule.q_kvar.copy()
    zeros = np.zeros(droop.devices.pv_inverter.kva.shape)
    blank = Reading.of_storage(power_kw=zeros, loss_kw=zeros, energy_kwh=zeros, capacity_kwh=zeros)
    for step in range(p_kw.shape[1]):
        now = np.s_[: len(zeros), step : step + 1]
        battery_kw = schedule.orders.battery_kw[now]
        free = replace(blank, p_kw=p_kw[now], q_kvar=q_kvar[now], pv_kw=schedule.pv_kw[now], battery_kw=battery_kw)
        settled, _ = droop.settled(free)
        p_kw[now] = settled.p_kw
        q_kvar[now] = settled.q_kvar
    return replace(schedule, p_kw=p_kw, q_kvar=q_kvar)
