"""The alternating direction method of multipliers between the sites and the network (Boyd et al. 2011).

Sites plan against a price and a proposal. The network step answers with the nearest power flow within the limits,
and its multipliers are the next prices. Only net power and prices pass between the two.

A site whose plan did not arrive is left where it was, so a lost message delays the method and does not mislead it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dercosim.coordinator import contract
from dercosim.coordinator.contract import Ask, Dialogue, Outcome, Plans, ReceivedPlans, Residuals, Status, Task, Tell
from dercosim.coordinator.methods.admm.convergence import NEARLY, RhoScale, measure_errors
from dercosim.coordinator.methods.admm.infeasibility import LeastViolation
from dercosim.coordinator.methods.admm.network_step import NetworkStep, compile_network_step
from dercosim.coordinator.methods.admm.network_worker import Iterate, LimitCheck, NetworkTerms, NetworkWorker
from dercosim.coordinator.network import Network, ProjectionState
from dercosim.coordinator.worker_pool import SingleWorker, WorkerPool
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Floats

# ρ is the usual price over the site's flexibility, times a scale that each time step adapts for itself.
_REACTIVE_RHO = 0.3  # a further factor on ρ for reactive power
# The share of the violation price above which a limit may have been given up. Opposing limits' prices partly cancel.
_PENALISED = 0.05
_LATER_STEPS = 20  # tolerances allowed in the steps that will be planned again
_LAST_SHARE = 0.25  # of the round limit, in which only safety counts


class _WarmStart(NamedTuple):
    """Where a coordination ended. Its proposal counts from the sites' idle power."""

    step: int
    rho_scale: Floats
    iterate: Iterate


class _SafestRound(NamedTuple):
    """The closing round whose plans broke the limits least."""

    violation_kw: tuple[float, float]  # in the steps that will be applied, and then in all
    ask: Ask


class Admm:
    """The coordinator that runs ADMM. Each coordination starts from the end of the last."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._workers: WorkerPool[NetworkWorker] | None = None
        self.last: _WarmStart | None = None

    def use_workers(self, workers: WorkerPool[NetworkWorker]) -> None:
        """Share the network step among these workers. Without any, it runs in the caller's thread."""
        self._workers = workers
        compile_network_step(workers, self._network)

    def coordinate(self, task: Task) -> Dialogue:
        """Hold rounds until the plans agree with the network, break its limits least, or time runs out."""
        first_scale, start = self._start(task)
        rho_scale = RhoScale(first_scale, task.usual_price)
        workers = self._workers or SingleWorker(NetworkWorker())
        network_step = NetworkStep(workers, self._network, _network_terms(task), start)
        least_violation = LeastViolation()
        residuals: list[Residuals] = []
        safest: _SafestRound | None = None
        exact = False
        failed_before = False

        for count in range(1, task.rounds + 1):
            is_closing = count > (1 - _LAST_SHARE) * task.rounds
            ask = Ask(network_step.signal(rho_scale.values), exact=exact or is_closing)
            plans: Plans = yield ask
            if _are_all_silent(task, plans):
                return Outcome(Status.FALLBACK, residuals=residuals)
            progress = network_step.answer(plans)
            errors, round_residuals = measure_errors(task, plans, progress)
            residuals.append(round_residuals)

            is_near = errors.residual <= NEARLY or is_closing
            is_penalised = progress.highest_price.max() > _PENALISED * task.violation_price
            check = network_step.check() if is_near or is_penalised else None
            least_violation.update(check)
            if check is not None:
                errors = replace(errors, limits=_limit_errors(task, check))
                is_solved = max(errors.residual, errors.limits.max()) <= 1
                is_infeasible = least_violation.is_reached and errors.nearly_pass(~check.given_up)
                exact = exact or is_near or is_infeasible
                # One failure may be a solver's bad luck, so it is not the last word.
                are_usable = plans.are_final and (failed_before or not plans.failed.any())
                if are_usable and (is_solved or is_infeasible):
                    end, is_tight = self._finish(task, rho_scale.values, network_step)
                    status, reason = _status(task, plans, check, is_tight=is_tight)
                    return Outcome(
                        status,
                        reason,
                        limit_prices=end.state.multipliers,
                        grid_price=self._network.projected_prices(end.state),
                        residuals=residuals,
                        is_tight=is_tight,
                    )
                if is_closing:
                    violation_kw = (check.violation_kw[: task.applied].sum(), check.violation_kw.sum())
                    if safest is None or violation_kw <= safest.violation_kw:
                        safest = _SafestRound(violation_kw=violation_kw, ask=ask)
            rho_scale.adapt(plans, progress, errors, is_closing=is_closing)
            failed_before = bool(plans.failed.any())

        self._finish(task, rho_scale.values, network_step)
        if safest and safest.ask is not ask and not isinstance(plans, ReceivedPlans):
            yield Tell(series=0)  # which round's signal holds
            yield replace(safest.ask, series=0)
        which = "its last plans were" if isinstance(plans, ReceivedPlans) else "the safest of its last plans was"
        reason = f"ADMM reached its limit of {count} rounds, so {which} applied"
        return Outcome(Status.ROUND_LIMIT, reason, residuals=residuals)

    def save(self) -> Saved:
        if self.last is None:
            return {}
        return {
            "step": self.last.step,
            "stiffness": self.last.rho_scale,
            "proposal": self.last.iterate.proposal,
            "price": self.last.iterate.price,
            "state": self.last.iterate.state._asdict(),
        }

    def restore(self, saved: Saved) -> None:
        if saved:
            iterate = Iterate(proposal=saved["proposal"], price=saved["price"], state=ProjectionState(**saved["state"]))
            self.last = _WarmStart(step=saved["step"], rho_scale=saved["stiffness"], iterate=iterate)

    def _start(self, task: Task) -> tuple[Floats, Iterate]:
        """The scale of ρ and the iterate with which the last coordination ended, moved on in time.

        Steps that are new begin as its last one.
        """
        steps = len(task.import_price)
        if self.last is None:
            flat = Iterate(proposal=task.idle, price=0 * task.idle, state=self._network.flat_start(steps))
            return np.ones(steps), flat
        old_steps = np.minimum(np.arange(steps) + task.step - self.last.step, len(self.last.rho_scale) - 1)
        iterate = self.last.iterate.during(old_steps)
        proposal = task.idle + np.where(task.size > 0, iterate.proposal, 0)
        return self.last.rho_scale[old_steps], iterate._replace(proposal=proposal)

    def _finish(self, task: Task, rho_scale: Floats, network_step: NetworkStep) -> tuple[Iterate, bool]:
        """Keep the last iterate as the next warm start. Return it, and whether the cone relaxation is tight there."""
        end, is_tight = network_step.finish()
        from_idle = end._replace(proposal=end.proposal - task.idle)
        self.last = _WarmStart(step=task.step, rho_scale=rho_scale, iterate=from_idle)
        return end, is_tight


def _network_terms(task: Task) -> NetworkTerms:
    return NetworkTerms(
        size=task.size,
        usual_inverse_rho=task.size / np.reshape([1, _REACTIVE_RHO], (2, 1, 1)) / task.usual_price,
        loss_price=task.weighted_loss_price,
        violation_price=task.violation_price,
    )


def _are_all_silent(task: Task, plans: Plans) -> bool:
    """Whether there are flexible sites, and the channel has given up on all of them."""
    if not isinstance(plans, ReceivedPlans):
        return False
    is_flexible = task.size.any(axis=(0, 2))
    return bool(is_flexible.any() and plans.silent[is_flexible].all())


def _limit_errors(task: Task, check: LimitCheck) -> Floats:
    """Each step's avoidable violation in tolerances, which are wider for the steps that will be planned again."""
    is_later = np.arange(len(check.avoidable)) >= task.applied
    return np.where(is_later, check.avoidable / _LATER_STEPS, check.avoidable)


def _status(task: Task, plans: Plans, check: LimitCheck, *, is_tight: bool) -> tuple[Status, str]:
    """The status of a coordination that converged, and the reason for it."""
    status, reason = contract.site_status(plans, task.offer)
    if status != Status.FAILED and check.given_up.any():
        return Status.INFEASIBLE, contract.infeasible_reason(task.offer)
    if status == Status.OPTIMAL and not is_tight:
        return Status.FEASIBLE, contract.LOOSE_NETWORK
    return status, reason
