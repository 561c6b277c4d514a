"""The alternating direction method of multipliers between the sites and the network (Boyd et al. 2011).

Sites plan against a price and a proposal. The network step answers with the nearest power flow within the limits,
and its multipliers are the next prices. Only net power and prices pass between the two.

Arrays of the shape (2, sites, steps) hold active power, then reactive power. A site's give is 1/ρ.
"""

from dataclasses import dataclass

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
_ADAPTATION = 1.5
_STIFFEN_ABOVE, _SOFTEN_BELOW = 1.0, 0.1  # the change in prices over the change in proposals
_SOFTEST, _STIFFEST = 0.1, 1e4
_SOFTENING_ROUNDS = 100  # afterwards ρ can only rise, so it settles and the method's convergence proof applies

# Errors in prices, on all of the sites' flexibility, may be worth this share of the turnover. That bounds the excess
# cost, which is usually a tenth of it or less.
_PRICE_TOLERANCE = 3e-3
_POWER_TOLERANCE = 2e-3  # share of the flexibility
_NEARLY = 5  # within this many tolerances, sites begin to repair loose plans
_LATER_STEPS = 20  # tolerances allowed in the steps that will be planned again
_LAST_SHARE = 0.25  # of the round limit, in which only safety counts
_NODE_STEPS_A_THREAD = 1000


@dataclass
class _Iterate:
    step: int
    shift: Floats  # the network's proposal, less the offer
    price: Floats
    stiffness: Floats  # shape (steps,)
    state: State

    def moved_to(self, step: int, count: int) -> "_Iterate":
        """The warm start for a later horizon. Its new steps begin as the last old one."""
        kept = np.minimum(np.arange(count) + step - self.step, len(self.stiffness) - 1)
        state = State(*(part[kept] for part in self.state))
        return _Iterate(step, self.shift[..., kept], self.price[..., kept], self.stiffness[kept], state)


class Admm:
    def __init__(self, network: Network, max_rounds: int, threads: Threads) -> None:
        self._network, self._max_rounds, self._threads = network, max_rounds, threads
        self._last: _Iterate | None = None
        # Compile now, so that no coordination's time includes it.
        nothing = np.zeros((2, len(network.nodes), 1))
        self._project(nothing, nothing, np.ones(1), 1.0, State.flat(network.tree, network.limits, 1))

    def coordinate(self, task: Task) -> Dialogue:
        network, offer, steps = self._network, task.offer, len(task.import_price)
        idle, size = np.stack([offer.p_kw, offer.q_kvar]), np.stack([offer.flexible_kw, offer.flexible_kvar])
        usual_give = np.stack([offer.flexible_kw, offer.flexible_kvar / _REACTIVE_RHO]) / task.usual_price
        loss_price, weights = network.weighted_loss_price(task.import_price), size / (size.sum() or 1.0)
        cold = _Iterate(task.step, 0 * idle, 0 * idle, np.ones(steps), State.flat(network.tree, network.limits, steps))
        self._last = now = self._last.moved_to(task.step, steps) if self._last else cold
        residuals: list[Residuals] = []
        exact = failing = False
        safest: tuple[tuple[float, float], Ask] | None = None

        for count in range(1, self._max_rounds + 1):
            closing = count > (1 - _LAST_SHARE) * self._max_rounds
            give = usual_give / now.stiffness
            rho, proposal = 1 / np.where(size > 0, give, 1), idle + now.shift
            target = proposal - now.price * give
            ask = Ask(Signal(*target, *rho), exact or closing)
            plans: Plans = yield ask
            planned = np.stack([plans.p_kw, plans.q_kvar])

            wanted = _RELAXATION * planned + (1 - _RELAXATION) * proposal + now.price * give
            price = self._project(wanted, give, loss_price, task.violation_price, now.state)
            answer = wanted - price * give

            apart, mispriced = np.abs(planned - answer), np.abs((planned - target) * rho - price) * weights
            residuals.append(Residuals(apart.max(), mispriced.sum() / steps))
            # Where limits cannot be met, prices are huge and matter only in proportion.
            mispriced /= np.maximum(np.abs(price), task.usual_price)
            turnover = max(np.abs(plans.p_kw).sum() / (size.sum() or 1.0), 0.02 * steps)
            error = max(
                mispriced.sum() / turnover / _PRICE_TOLERANCE,
                apart.sum() / (size.sum() or 1.0) / steps / _POWER_TOLERANCE,
            )
            repriced = (np.abs(price - now.price) * size).sum(axis=(0, 1)) / (now.stiffness * task.usual_price)
            moved = np.abs(answer - proposal).sum(axis=(0, 1))
            change = np.where(repriced > _STIFFEN_ABOVE * moved, _ADAPTATION, 1.0)
            change[(repriced < _SOFTEN_BELOW * moved) & (count <= _SOFTENING_ROUNDS)] = 1 / _ADAPTATION
            now.shift, now.price = np.where(size > 0, answer - idle, 0), price

            # One failure may be a solver's bad luck, so it is not the last word.
            usable, failing = not plans.loose.any() and (failing or not plans.failed.any()), plans.failed.any()
            if (error <= 1 and usable) or closing:
                flow = network.flow(*planned)
                avoidable = self._avoidable(task, flow, now.state)
                if error <= 1 and usable and avoidable.max() <= 1:
                    status, reason = self._status(task, plans, flow, loss_price, now.state)
                    return Outcome(status, count, flow, reason, now.state.prices[..., PRICE_P].copy(), residuals)
                if closing:
                    change[avoidable > 1] = 2 * _ADAPTATION
                    excess = np.maximum(network.limits.excess(flow) - network.limits.tolerance, 0)
                    if (harm := (excess[: task.applied].sum(), excess.sum())) <= (safest[0] if safest else harm):
                        safest = harm, ask
            exact |= error <= _NEARLY
            now.stiffness = np.clip(now.stiffness * change, _SOFTEST, _STIFFEST)

        if safest and safest[1] is not ask:
            plans = yield safest[1]
        reason = f"ADMM reached its limit of {count} rounds, so the safest of its last plans was applied"
        return Outcome(Status.ROUND_LIMIT, count, network.flow(plans.p_kw, plans.q_kvar), reason, None, residuals)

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

    def _status(self, task: Task, plans: Plans, flow: Floats, loss_price: Floats, state: State) -> tuple[Status, str]:
        tree, limits = self._network.tree, self._network.limits
        status, reason = contract.judge(plans, task.offer)
        given_up = (state.multipliers > 0.99 * task.violation_price) & (limits.excess(flow) > limits.tolerance)
        if status != Status.FAILED and given_up.any():
            return Status.INFEASIBLE, contract.UNFITTABLE
        if status == Status.OPTIMAL and losses_would_pay(tree, limits, loss_price, state):
            return Status.FEASIBLE, contract.LOOSE_NETWORK
        return status, reason
