"""The alternating direction method of multipliers between the sites and the network (Boyd et al. 2011).

Sites plan against a price and a proposal. The network step answers with the nearest power flow within the limits,
and its multipliers are the next prices. Only net power and prices pass between the two.

A site whose plan did not arrive is left where it was, so a lost message delays the method and does not mislead it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dercosim.coordinator import contract
from dercosim.coordinator.contract import (
    Ask,
    Dialogue,
    FactoredSignal,
    Network,
    Outcome,
    Plans,
    ReceivedPlans,
    Residuals,
    Status,
    Task,
    Tell,
)
from dercosim.coordinator.execution.workers import Workers
from dercosim.coordinator.methods.admm.infeasibility import LeastViolation, Stalls
from dercosim.coordinator.methods.admm.network_worker import Iterate, NetworkTerms, Progress, Safety
from dercosim.coordinator.methods.admm.projection import PRICE_P, State
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Bools, Floats

# ρ is the usual price over the site's flexibility, times a stiffness that each time step adapts for itself.
_REACTIVE_RHO = 0.3
_RELAXATION = 1.6
_LOSSY_RELAXATION = 1.5  # and less for a late plan, which would otherwise set the rounds swinging
_ADAPTATION = 1.3
_STALLED_ADAPTATION = 2.0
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
# The share of the violation price above which a limit may have been given up. Opposing limits' prices partly cancel.
_PENALISED = 0.05
_HUGE = 3  # times the usual price
_NEARLY = 5  # within this many tolerances, sites begin to repair loose plans
_LATER_STEPS = 20  # tolerances allowed in the steps that will be planned again
_LAST_SHARE = 0.25  # of the round limit, in which only safety counts
_NODE_STEPS_A_WORKER = 1000


class _End(NamedTuple):
    """Where a coordination ended. Its proposal counts from the sites' idle power."""

    step: int
    rho_scale: Floats
    iterate: Iterate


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

    def nearly_pass(self, steps: Bools) -> bool:
        """Whether these steps keep their limits, and are near enough to the end for a plan that claims no optimum."""
        residual = np.maximum(self.power, self.price)[steps].sum() / len(steps)
        return bool(residual <= _NEARLY and (self.limits[steps] <= 1).all())


class _Shares:
    """The network's side. Each worker takes every so-manyth step, as the hard steps lie together."""

    def __init__(self, workers: Workers, network: Network, terms: NetworkTerms, start: Iterate) -> None:
        steps = len(terms.loss_price)
        count = min(workers.count, steps, steps * len(network.tree.parent) // _NODE_STEPS_A_WORKER + 1)
        self._workers, self._steps, self._own = workers, steps, [slice(first, None, count) for first in range(count)]
        self._usual_rho = terms.usual_rho
        own = (np.arange(steps)[each] for each in self._own)
        workers.call(
            "network.pose", [(network, terms._replace(loss_price=terms.loss_price[t]), start.during(t)) for t in own]
        )

    def signal(self, rho_scale: Floats) -> FactoredSignal:
        target = self._joined(self._workers.call("network.targets", [(rho_scale[own],) for own in self._own]))
        return FactoredSignal(target[0], target[1], self._usual_rho[0], self._usual_rho[1], tuple(rho_scale.tolist()))

    def answer(self, plans: Plans) -> Progress:
        weight: Floats | float = _RELAXATION
        acted_on, silent = None, np.zeros((len(plans.p_kw), 1), dtype=bool)
        if isinstance(plans, ReceivedPlans):
            weight = (_LOSSY_RELAXATION * plans.fresh / np.sqrt(1 + plans.age))[:, None]
            acted_on, silent = plans.answered.prices(plans.p_kw, plans.q_kvar), plans.silent[:, None]
        arguments = [
            (
                np.stack([plans.p_kw[:, own], plans.q_kvar[:, own]]),
                weight,
                None if acted_on is None else acted_on[..., own],
                silent,
            )
            for own in self._own
        ]
        return Progress(*map(self._joined, zip(*self._workers.call("network.answer", arguments), strict=True)))

    def check(self) -> Safety:
        return Safety(*map(self._joined, zip(*self._workers.call("network.check", [()] * len(self._own)), strict=True)))

    def finish(self) -> tuple[Iterate, bool]:
        iterates, tight = zip(*self._workers.call("network.finish", [()] * len(self._own)), strict=True)
        proposals, prices, states = zip(*iterates, strict=True)
        state = State(*(self._joined(parts, axis=0) for parts in zip(*states, strict=True)))
        return Iterate(self._joined(proposals), self._joined(prices), state), all(tight)

    def _joined(self, parts: Sequence[Any], axis: int = -1) -> Any:
        if len(parts) == 1:
            return parts[0]
        shape = list(parts[0].shape)
        shape[axis] = self._steps
        whole = np.empty(shape, parts[0].dtype)
        for own, part in zip(self._own, parts, strict=True):
            whole[(..., own) if axis else own] = part
        return whole


class Admm:
    def __init__(self, network: Network) -> None:
        assert network.workers
        self._workers = workers = network.workers
        self._network = network = replace(network, workers=None)  # so that they can be sent it
        self.last: _End | None = None
        # Compile now, so that no coordination's time includes it.
        nothing = np.zeros((2, len(network.nodes), 1))
        start = Iterate(nothing, nothing, State.flat(network.tree, network.limits, 1))
        for method, *arguments in (
            ("pose", network, NetworkTerms(nothing, nothing, np.ones(1), 1.0), start),
            ("targets", np.ones(1)),
            ("answer", nothing, 1.0, None, np.zeros(1, dtype=bool)),
            ("check",),
        ):
            workers.call(f"network.{method}", [tuple(arguments)] * workers.count)

    def coordinate(self, task: Task) -> Dialogue:
        size, (rho_scale, start) = task.size, self._start(task)
        usual_give = size / np.reshape([1, _REACTIVE_RHO], (2, 1, 1)) / task.usual_price
        terms = NetworkTerms(size, usual_give, task.weighted_loss_price, task.violation_price)
        shares = _Shares(self._workers, self._network, terms, start)
        residuals: list[Residuals] = []
        pace, heading = np.ones_like(rho_scale), np.zeros_like(rho_scale)
        exact = failed_before = False
        stalls = Stalls(len(rho_scale), task.usual_price)
        violation = LeastViolation()
        safest: tuple[tuple[float, float], Ask] | None = None

        for count in range(1, task.rounds + 1):
            closing = count > (1 - _LAST_SHARE) * task.rounds
            ask = Ask(shares.signal(rho_scale), exact or closing)
            plans: Plans = yield ask
            if isinstance(plans, ReceivedPlans) and plans.silent[size.any(axis=(0, 2))].all() and size.any():
                return Outcome(Status.FALLBACK, residuals=residuals)
            progress = shares.answer(plans)
            errors, residual = _errors(task, plans, progress)
            residuals.append(residual)
            is_near = errors.residual <= _NEARLY or closing
            is_penalised = progress.highest_price.max() > _PENALISED * task.violation_price
            violation.update(safety := shares.check() if is_near or is_penalised else None)
            if safety:
                later = np.arange(len(rho_scale)) >= task.applied
                errors = replace(errors, limits=np.where(later, safety.avoidable / _LATER_STEPS, safety.avoidable))
                is_solved = max(errors.residual, errors.limits.max()) <= 1
                is_infeasible = violation.is_reached and errors.nearly_pass(~safety.given_up)
                exact = exact or is_near or is_infeasible
                # One failure may be a solver's bad luck, so it is not the last word.
                usable = plans.are_final and (failed_before or not plans.failed.any())
                if usable and (is_solved or is_infeasible):
                    end, is_tight = self._finish(task, rho_scale, shares)
                    return Outcome(
                        *_status(task, plans, safety, is_tight=is_tight),
                        limit_prices=end.state.multipliers,
                        grid_price=end.state.prices[..., PRICE_P],
                        residuals=residuals,
                        is_tight=is_tight,
                    )
            direction = _direction(task, rho_scale, progress, errors)
            pace[direction * heading < 0] *= _DAMPING
            heading, change = np.where(direction, direction, heading), _ADAPTATION ** (pace * direction)
            is_stalled = stalls.update(progress, is_apart=np.maximum(errors.power, errors.limits) > 1)
            change[is_stalled] = _STALLED_ADAPTATION
            pace[is_stalled] = 1
            if closing and safety:
                change[errors.limits > 1] = _CLOSING_ADAPTATION
                harm = safety.harm_kw[: task.applied].sum(), safety.harm_kw.sum()
                if harm <= (safest[0] if safest else harm):
                    safest = harm, ask
            if isinstance(plans, ReceivedPlans):  # no faster than the sites can be heard to respond
                change **= (1 + plans.age[~plans.silent].mean()) ** -2.0
            rho_scale = np.clip(rho_scale * change, _SOFTEST, _STIFFEST)
            failed_before = bool(plans.failed.any())

        self._finish(task, rho_scale, shares)
        if safest and safest[1] is not ask and not isinstance(plans, ReceivedPlans):
            yield Tell(series=0)  # which round's signal holds
            yield replace(safest[1], series=0)
        which = "its last plans were" if isinstance(plans, ReceivedPlans) else "the safest of its last plans was"
        reason = f"ADMM reached its limit of {count} rounds, so {which} applied"
        return Outcome(Status.ROUND_LIMIT, reason, residuals=residuals)

    def save(self) -> Saved:
        if self.last is None:
            return {}
        step, rho_scale, (proposal, price, state) = self.last
        return {"step": step, "stiffness": rho_scale, "proposal": proposal, "price": price, "state": state._asdict()}

    def restore(self, saved: Saved) -> None:
        if saved:
            iterate = Iterate(saved["proposal"], saved["price"], State(**saved["state"]))
            self.last = _End(saved["step"], saved["stiffness"], iterate)

    def _start(self, task: Task) -> tuple[Floats, Iterate]:
        """Where the last coordination ended, moved on in time. Steps that are new begin as its last one."""
        idle, steps = task.idle, len(task.import_price)
        if self.last is None:
            return np.ones(steps), Iterate(idle, 0 * idle, State.flat(self._network.tree, self._network.limits, steps))
        kept = np.minimum(np.arange(steps) + task.step - self.last.step, len(self.last.rho_scale) - 1)
        last = self.last.iterate.during(kept)
        return self.last.rho_scale[kept], last._replace(proposal=idle + np.where(task.size > 0, last.proposal, 0))

    def _finish(self, task: Task, rho_scale: Floats, shares: _Shares) -> tuple[Iterate, bool]:
        end, is_tight = shares.finish()
        self.last = _End(task.step, rho_scale, end._replace(proposal=end.proposal - task.idle))
        return end, is_tight


def _status(task: Task, plans: Plans, safety: Safety, *, is_tight: bool) -> tuple[Status, str]:
    status, reason = contract.site_status(plans, task.offer)
    if status != Status.FAILED and safety.given_up.any():
        return Status.INFEASIBLE, contract.infeasible_reason(task.offer)
    if status == Status.OPTIMAL and not is_tight:
        return Status.FEASIBLE, contract.LOOSE_NETWORK
    return status, reason


def _errors(task: Task, plans: Plans, progress: Progress) -> tuple[_Errors, Residuals]:
    total, steps = task.size.sum() or 1.0, len(task.import_price)
    # Where limits cannot be met, prices are huge and matter only in proportion.
    unit = np.maximum(task.usual_price, progress.highest_price / _HUGE)
    turnover = unit * max(np.abs(plans.p_kw).sum() / steps, _LEAST_TURNOVER * total)
    power = np.maximum(progress.apart_kw / total / _POWER_TOLERANCE, progress.unsettled / turnover / _VALUE_TOLERANCE)
    errors = _Errors(power, progress.dual_residual / turnover / _PRICE_TOLERANCE, np.zeros(steps), task.applied)
    return errors, Residuals(progress.farthest_kw.max(), progress.dual_residual.mean() / total)


def _direction(task: Task, rho_scale: Floats, progress: Progress, errors: _Errors) -> Floats:
    """Where each step's stiffness should go: up while prices move and plans do not, and down in the opposite case."""
    repriced, moved = progress.repriced / (rho_scale * task.usual_price), progress.moved_kw
    agreed = np.maximum(errors.power, errors.limits) < _CLOSE
    stiffer = (repriced > _STIFFEN_ABOVE * moved) & ~agreed
    softer = (repriced < _SOFTEN_BELOW * moved) | (agreed & (errors.price > 1))
    return np.where(stiffer, 1.0, np.where(softer, -1.0, 0.0))
