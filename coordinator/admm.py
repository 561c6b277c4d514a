"""The alternating direction method of multipliers between the sites and the network (Boyd et al. 2011).

Sites plan against a price and a proposal. The network step answers with the nearest power flow within the limits,
and its multipliers are the next prices. Only net power and prices pass between the two.

Arrays of the shape (2, sites, steps) hold active power, then reactive power. A site's give is 1/ρ.
"""

from dataclasses import dataclass, replace

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.coordinator import contract
from dercosim.coordinator.contract import Ask, Dialogue, Network, Outcome, Plans, Residuals, Status, Task
from dercosim.coordinator.executor import Threads
from dercosim.coordinator.network import PRICE_P, PRICE_Q, State, losses_would_pay, project
from dercosim.models.arrays import Floats

# ρ is the usual price over the site's flexibility, times a stiffness that each time step adapts for itself.
_REACTIVE_RHO = 0.3
_RELAXATION = 1.6
_ADAPTATION = 1.3
_DAMPING = 0.7  # of a step's adaptation each time that it turns, so that ρ settles
_CLOSING_ADAPTATION = 3.0
_STIFFEN_ABOVE, _SOFTEN_BELOW = 1.0, 0.1  # the change in prices over the change in proposals
_CLOSE = 0.5  # a step whose power is within this many tolerances needs no more stiffness
_SOFTEST, _STIFFEST = 0.1, 1e4

# The excess cost is at most what the errors in prices are worth on all of the sites' flexibility, which overstates
# it many times, plus what the errors in power are worth at the prices. Both are shares of the turnover.
_PRICE_TOLERANCE = 2e-3
_VALUE_TOLERANCE = 1.5e-4
_POWER_TOLERANCE = 2e-3  # share of the flexibility, as is the next
_LEAST_TURNOVER = 0.02
_HUGE = 3  # times the usual price
_NEARLY = 5  # within this many tolerances, sites begin to repair loose plans
_LATER_STEPS = 20  # tolerances allowed in the steps that will be planned again
_LAST_SHARE = 0.25  # of the round limit, in which only safety counts
_NODE_STEPS_A_THREAD = 1000


@dataclass(frozen=True)
class _Iterate:
    """The network's side after a round."""

    proposal: Floats
    price: Floats
    stiffness: Floats  # shape (steps,)
    state: State


@dataclass(frozen=True)
class _Errors:
    """How far each time step is from the end, in tolerances."""

    power: Floats
    price: Floats
    limits: Floats  # by which the sites' own plans break limits that the network step keeps
    applied: int

    @property
    def residual(self) -> float:
        """The steps that will be applied must pass on their own, or a closed loop could gather an error from each."""
        return float(max(error[:end].mean() for error in (self.power, self.price) for end in (self.applied, None)))


class Admm:
    def __init__(self, network: Network, max_rounds: int, threads: Threads) -> None:
        self._network, self._max_rounds, self._threads = network, max_rounds, threads
        self._last: tuple[Task, _Iterate] | None = None
        # Compile now, so that no coordination's time includes it.
        nothing = np.zeros((2, len(network.nodes), 1))
        self._project(nothing, nothing, np.ones(1), 1.0, State.flat(network.tree, network.limits, 1))

    def coordinate(self, task: Task) -> Dialogue:
        network, size, now = self._network, _size(task), self._start(task)
        usual_give = size / np.reshape([1, _REACTIVE_RHO], (2, 1, 1)) / task.usual_price
        loss_price = task.weighted_loss_price
        residuals: list[Residuals] = []
        pace, heading = np.ones_like(loss_price), np.zeros_like(loss_price)
        exact = failed_before = False
        safest: tuple[tuple[float, float], Ask] | None = None

        for count in range(1, self._max_rounds + 1):
            closing = count > (1 - _LAST_SHARE) * self._max_rounds
            give = usual_give / now.stiffness
            rho, target = 1 / np.where(size > 0, give, 1), now.proposal - now.price * give
            ask = Ask(Signal(target[0], target[1], rho[0], rho[1]), exact or closing)
            plans: Plans = yield ask
            planned = np.stack([plans.p_kw, plans.q_kvar])
            wanted = _RELAXATION * planned + (1 - _RELAXATION) * now.proposal + now.price * give
            price = self._project(wanted, give, loss_price, task.violation_price, now.state)
            new = replace(now, proposal=wanted - price * give, price=price)

            errors, residual = _errors(task, planned, (planned - target) * rho, new)
            residuals.append(residual)
            if errors.residual <= _NEARLY or closing:
                exact, flow = True, network.flow(*planned)
                errors = replace(errors, limits=self._avoidable(task, flow, new.state))
                # One failure may be a solver's bad luck, so it is not the last word.
                usable = not plans.loose.any() and (failed_before or not plans.failed.any())
                if usable and max(errors.residual, errors.limits.max()) <= 1:
                    self._last = task, new
                    is_tight = not losses_would_pay(network.tree, network.limits, loss_price, new.state)
                    status, reason = self._status(task, plans, flow, new.state, is_tight=is_tight)
                    grid_price = new.state.prices[..., PRICE_P].copy()
                    return Outcome(status, count, flow, reason, grid_price, residuals, is_tight=is_tight)
            direction = _direction(task, now, new, errors)
            pace[direction * heading < 0] *= _DAMPING
            heading, change = np.where(direction, direction, heading), _ADAPTATION ** (pace * direction)
            if closing:
                change[errors.limits > 1] = _CLOSING_ADAPTATION
                excess = np.maximum(network.limits.excess(flow) - network.limits.tolerance, 0)
                if (harm := (excess[: task.applied].sum(), excess.sum())) <= (safest[0] if safest else harm):
                    safest = harm, ask
            now = replace(new, stiffness=np.clip(now.stiffness * change, _SOFTEST, _STIFFEST))
            failed_before = bool(plans.failed.any())

        self._last = task, now
        if safest and safest[1] is not ask:
            plans = yield safest[1]
        reason = f"ADMM reached its limit of {count} rounds, so the safest of its last plans was applied"
        return Outcome(Status.ROUND_LIMIT, count, network.flow(plans.p_kw, plans.q_kvar), reason, None, residuals)

    def _start(self, task: Task) -> _Iterate:
        """Where the last coordination ended, moved on in time. Steps that are new begin as its last one."""
        idle, steps = _idle(task), len(task.import_price)
        if self._last is None:
            return _Iterate(idle, 0 * idle, np.ones(steps), State.flat(self._network.tree, self._network.limits, steps))
        before, last = self._last
        kept = np.minimum(np.arange(steps) + task.step - before.step, len(last.stiffness) - 1)
        moved = np.where(_size(task) > 0, (last.proposal - _idle(before))[..., kept], 0)
        state = State(*(part[kept] for part in last.state))
        return _Iterate(idle + moved, last.price[..., kept], last.stiffness[kept], state)

    def _project(
        self, wanted: Floats, give: Floats, loss_price: Floats, violation_price: float, state: State
    ) -> Floats:
        """Take the network step, and return the prices at the sites."""
        tree, limits, nodes = self._network.tree, self._network.limits, self._network.nodes
        wishes = np.stack([tree.gather(nodes, part) for part in (*wanted, *give)], axis=-1)
        count = min(self._threads.count, wishes[..., 0].size // _NODE_STEPS_A_THREAD + 1)
        shares = [np.arange(first, len(wishes), count) for first in range(count)]
        self._threads.map(
            lambda steps: project(tree, limits, loss_price, violation_price, wishes, state, steps), shares
        )
        return np.stack([state.prices[..., PRICE_P].T[nodes], state.prices[..., PRICE_Q].T[nodes]])

    def _avoidable(self, task: Task, flow: Floats, state: State) -> Floats:
        """In each step, by how many tolerances the sites' own plans break limits that the network step could keep."""
        limits = self._network.limits
        unavoidable = np.where(state.multipliers > 0.99 * task.violation_price, limits.excess(state.flow), 0)
        tolerances: Floats = ((limits.excess(flow) - unavoidable) / limits.tolerance).max(axis=1, initial=0)
        tolerances[task.applied :] /= _LATER_STEPS
        return tolerances

    def _status(self, task: Task, plans: Plans, flow: Floats, state: State, *, is_tight: bool) -> tuple[Status, str]:
        limits = self._network.limits
        status, reason = contract.judge(plans, task.offer)
        given_up = (state.multipliers > 0.99 * task.violation_price) & (limits.excess(flow) > limits.tolerance)
        if status != Status.FAILED and given_up.any():
            return Status.INFEASIBLE, contract.unfittable(task.offer)
        if status == Status.OPTIMAL and not is_tight:
            return Status.FEASIBLE, contract.LOOSE_NETWORK
        return status, reason


def _idle(task: Task) -> Floats:
    return np.stack([task.offer.p_kw, task.offer.q_kvar])


def _size(task: Task) -> Floats:
    return np.stack([task.offer.flexible_kw, task.offer.flexible_kvar])


def _errors(task: Task, planned: Floats, acted_on: Floats, new: _Iterate) -> tuple[_Errors, Residuals]:
    """`acted_on` is the price under which the sites' plans are their best."""
    size = _size(task)
    total = size.sum() or 1.0
    apart, mispriced = np.abs(planned - new.proposal), np.abs(acted_on - new.price) * (size / total)
    unsettled = np.abs((new.price * (planned - new.proposal)).sum(axis=(0, 1))) / total
    # Where limits cannot be met, prices are huge and matter only in proportion.
    unit = np.maximum(task.usual_price, np.abs(new.price).max(axis=(0, 1)) / _HUGE)
    turnover = unit * max(np.abs(planned[0]).sum(axis=0).mean() / total, _LEAST_TURNOVER)
    power = np.maximum(apart.sum(axis=(0, 1)) / total / _POWER_TOLERANCE, unsettled / turnover / _VALUE_TOLERANCE)
    price = mispriced.sum(axis=(0, 1)) / turnover / _PRICE_TOLERANCE
    return _Errors(power, price, np.zeros_like(power), task.applied), Residuals(
        apart.max(), mispriced.sum() / len(power)
    )


def _direction(task: Task, old: _Iterate, new: _Iterate, errors: _Errors) -> Floats:
    """Where each step's stiffness should go: up while prices move and plans do not, and down in the opposite case."""
    repriced = (np.abs(new.price - old.price) * _size(task)).sum(axis=(0, 1)) / (old.stiffness * task.usual_price)
    moved = np.abs(new.proposal - old.proposal).sum(axis=(0, 1))
    agreed = np.maximum(errors.power, errors.limits) < _CLOSE
    stiffer = (repriced > _STIFFEN_ABOVE * moved) & ~agreed
    softer = (repriced < _SOFTEN_BELOW * moved) | (agreed & (errors.price > 1))
    return np.where(stiffer, 1.0, np.where(softer, -1.0, 0.0))
