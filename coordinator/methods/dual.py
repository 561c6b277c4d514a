"""Dual decomposition: sites are sent prices and nothing else.

A linear bill answers a price all or nothing, so each site adds a quadratic cost of moving from idle. That bounds how
far a price moves it, and the network step on that bound is a safe ascent of the dual: alternating minimisation, here
with momentum that restarts whenever it points downhill.
"""

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.coordinator.contract import (
    Ask,
    Dialogue,
    Outcome,
    Plans,
    ReceivedPlans,
    Residuals,
    Status,
    Task,
    infeasible_reason,
    site_status,
)
from dercosim.coordinator.methods.admm.network_worker import GIVEN_UP
from dercosim.coordinator.network import Network, ProjectionState
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Floats

_SETTLED = 1e-3  # of the sites' flexibility, by which a round's new prices could move them
_SMOOTHED = "sites added a cost of moving so that prices alone could steer them, so a cheaper plan may exist"


class DualDecomposition:
    """The coordinator that steers by prices alone. Each coordination starts from the prices of the last."""

    def __init__(self, network: Network, smoothing: float = 0.2) -> None:
        """`smoothing` is the share of the usual price that a site adds at its full flexibility."""
        self._network = network
        self._smoothing = smoothing
        self._last: Saved = {}

    def coordinate(self, task: Task) -> Dialogue:
        """Send prices until they settle. Arrays of the shape (2, sites, steps) hold active, then reactive power."""
        network = self._network
        idle = task.idle
        inverse_rho = np.broadcast_to(task.size / (self._smoothing * task.usual_price), idle.shape)
        rho = 1 / np.where(inverse_rho > 0, inverse_rho, 1)
        flexibility = task.size.sum() or 1.0
        state = network.flat_start(idle.shape[2])
        residuals: list[Residuals] = []
        price = self._start(task)
        sent_price = price  # with momentum
        uphill_rounds = 0
        exact = False
        status = Status.ROUND_LIMIT
        reason = f"dual decomposition reached its limit of {task.rounds} rounds"

        for count in range(1, task.rounds + 1):
            target = idle - sent_price * inverse_rho
            signal = Signal(target_kw=target[0], target_kvar=target[1], rho_p=rho[0], rho_q=rho[1])
            plans: Plans = yield Ask(signal, exact=exact or count > task.rounds * 3 // 4, series=2)
            heard_inverse_rho = inverse_rho
            is_late = False
            if isinstance(plans, ReceivedPlans):
                # A plan tells of the prices that it answered, and a silent site is a load.
                sent_price = (idle - np.stack([plans.answered.target_kw, plans.answered.target_kvar])) * rho
                heard_inverse_rho = inverse_rho * ~plans.silent[:, None]
                is_late = bool(plans.age[~plans.silent].any())
            wanted = np.stack([plans.p_kw, plans.q_kvar]) + sent_price * heard_inverse_rho
            new_price = network.project(
                wanted, heard_inverse_rho, task.weighted_loss_price, task.violation_price, state
            )

            price_error = np.abs(new_price - sent_price)
            apart_kw = price_error * heard_inverse_rho
            dual_price = float((price_error * task.size).mean(axis=2).sum() / flexibility)
            residuals.append(Residuals(primal_kw=apart_kw.max(), dual_price=dual_price))
            if apart_kw.mean(axis=2).sum() <= _SETTLED * flexibility:
                exact = True
                if final := _final_status(network, task, plans, state):
                    status, reason = final
                    break

            if not is_late and ((new_price - sent_price) * (new_price - price) * inverse_rho).sum() > 0:
                uphill_rounds += 1
            else:
                uphill_rounds = 0
            sent_price = new_price + uphill_rounds / (uphill_rounds + 3) * (new_price - price)
            price = new_price

        self._last = {"step": task.step, "price": new_price}
        if not status.converged:
            return Outcome(status, reason, residuals=residuals)
        grid_price = network.projected_prices(state)
        return Outcome(status, reason, limit_prices=state.multipliers, grid_price=grid_price, residuals=residuals)

    def save(self) -> Saved:
        return self._last

    def restore(self, saved: Saved) -> None:
        self._last = saved

    def _start(self, task: Task) -> Floats:
        """The last coordination's prices, moved on in time. Steps that are new begin as its last one."""
        if not self._last:
            return np.zeros_like(task.idle)
        price: Floats = self._last["price"]
        steps = np.arange(task.idle.shape[2]) + task.step - self._last["step"]
        return price[..., np.minimum(steps, price.shape[2] - 1)]


def _final_status(network: Network, task: Task, plans: Plans, state: ProjectionState) -> tuple[Status, str] | None:
    """The status and its reason once prices have settled, or None if the rounds must go on."""
    violation_kw = network.violation_kw(network.flow(plans.p_kw, plans.q_kvar))
    broken = (violation_kw > network.tolerance_kw)[: task.applied]
    given_up = state.multipliers[: task.applied] > GIVEN_UP * task.violation_price
    if not plans.are_final or (broken & ~given_up).any():
        return None
    status, reason = site_status(plans, task.offer)
    if status == Status.FAILED:
        return status, reason
    if broken.any():
        return Status.INFEASIBLE, infeasible_reason(task.offer)
    return Status.FEASIBLE, _SMOOTHED
