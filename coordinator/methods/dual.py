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
    Network,
    Outcome,
    Plans,
    ReceivedPlans,
    Residuals,
    Status,
    Task,
    infeasible_reason,
    site_status,
)
from dercosim.coordinator.methods.admm.network_worker import GIVEN_UP, prices_at_sites
from dercosim.coordinator.methods.admm.projection import PRICE_P, State
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Floats

_SETTLED = 1e-3  # of the sites' flexibility, by which a round's new prices could move them
_SMOOTHED = "sites added a cost of moving so that prices alone could steer them, so a cheaper plan may exist"


class DualDecomposition:
    def __init__(self, network: Network, smoothing: float = 0.2) -> None:
        """`smoothing` is the share of the usual price that a site adds at its full flexibility."""
        self._network, self._smoothing = network, smoothing
        self._last: Saved = {}

    def coordinate(self, task: Task) -> Dialogue:
        network, idle, limits = self._network, task.idle, self._network.limits
        give = np.broadcast_to(task.size / (self._smoothing * task.usual_price), idle.shape)
        rho, total = 1 / np.where(give > 0, give, 1), task.size.sum() or 1.0
        state, residuals = State.flat(network.tree, limits, idle.shape[2]), []
        price = sent = self._start(task)
        streak, status, reason = 0, Status.ROUND_LIMIT, f"dual decomposition reached its limit of {task.rounds} rounds"
        exact = False
        for count in range(1, task.rounds + 1):
            target = idle - sent * give
            plans: Plans = yield Ask(
                Signal(target[0], target[1], rho[0], rho[1]), exact or count > task.rounds * 3 // 4, series=2
            )
            planned, own_give, is_late = np.stack([plans.p_kw, plans.q_kvar]), give, False
            if isinstance(
                plans, ReceivedPlans
            ):  # a plan tells of the prices that it answered, and a silent site is a load
                sent = (idle - np.stack([plans.answered.target_kw, plans.answered.target_kvar])) * rho
                own_give, is_late = give * ~plans.silent[:, None], bool(plans.age[~plans.silent].any())
            prices = task.weighted_loss_price, task.violation_price
            new = prices_at_sites(network, planned + sent * own_give, own_give, *prices, state)
            apart_kw, flow = np.abs(new - sent) * own_give, network.flow(plans.p_kw, plans.q_kvar)
            residuals.append(
                Residuals(apart_kw.max(), float((np.abs(new - sent) * task.size).mean(axis=2).sum() / total))
            )
            if apart_kw.mean(axis=2).sum() <= _SETTLED * total:
                exact, broken = True, (limits.excess(flow) > limits.tolerance)[: task.applied]
                given_up = state.multipliers[: task.applied] > GIVEN_UP * task.violation_price
                if plans.are_final and not (broken & ~given_up).any():
                    status, reason = site_status(plans, task.offer)
                    if status != Status.FAILED:
                        status = Status.INFEASIBLE if broken.any() else Status.FEASIBLE
                        reason = infeasible_reason(task.offer) if broken.any() else _SMOOTHED
                    break
            streak = streak + 1 if not is_late and ((new - sent) * (new - price) * give).sum() > 0 else 0
            price, sent = new, new + streak / (streak + 3) * (new - price)
        self._last = {"step": task.step, "price": new}
        if not status.converged:
            return Outcome(status, reason, residuals=residuals)
        grid_price = state.prices[..., PRICE_P]
        return Outcome(status, reason, limit_prices=state.multipliers, grid_price=grid_price, residuals=residuals)

    def save(self) -> Saved:
        return self._last

    def restore(self, saved: Saved) -> None:
        self._last = saved

    def _start(self, task: Task) -> Floats:
        if not self._last:
            return np.zeros_like(task.idle)
        price: Floats = self._last["price"]
        steps = np.arange(task.idle.shape[2]) + task.step - self._last["step"]
        return price[..., np.minimum(steps, price.shape[2] - 1)]
