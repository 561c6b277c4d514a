"""Holds every coordinator, built in or a user's, to the contract."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dercosim.agents.contract import Schedule, Signal
from dercosim.agents.plugins.guard import (
    ContractViolation,
    PluginInstance,
    PluginSpec,
    blame_plugin,
    finite_array,
    require_instance,
)
from dercosim.coordinator.contract import (
    Ask,
    CheckedOutcome,
    Disclose,
    FactoredSignal,
    Outcome,
    Plans,
    Status,
    SupervisedRounds,
    Task,
    Tell,
    site_status,
)
from dercosim.coordinator.methods.admm.method import Admm
from dercosim.coordinator.methods.admm.network_worker import NetworkWorker
from dercosim.coordinator.network import Flow, Network
from dercosim.coordinator.traits import is_central, sees_grid
from dercosim.coordinator.worker_pool import WorkerPool

_MOST_UNLINKED = 1000  # requests of one coordination that are no rounds, as they need no link
_BREAKS_LIMITS = "the coordinator's plan breaks the grid's limits"
_WASTEFUL = "the last plans waste energy as no device can; ask again with exact=True"


@dataclass(frozen=True)
class _CoordinatorSpec(PluginSpec):
    """How to make a coordinator, and to hand it the workers if it is ADMM or derives from it.

    A checkpoint compares a coordinator with a newly made one, so both must be given the same workers.
    """

    workers: WorkerPool[NetworkWorker]

    def make(self, *arguments: Any) -> Any:
        coordinator = super().make(*arguments)
        if isinstance(coordinator, Admm):
            coordinator.use_workers(self.workers)
        return coordinator


class Supervisor(PluginInstance):
    """A coordinator whose requests are checked and counted, and whose outcome is put through the power flow."""

    def __init__(self, plugin_spec: PluginSpec, network: Network, workers: WorkerPool[NetworkWorker]) -> None:
        spec = _CoordinatorSpec(
            label=plugin_spec.label, kind=plugin_spec.kind, parameters=plugin_spec.parameters, workers=workers
        )
        super().__init__(spec, network)
        self._network = network
        self._kind = plugin_spec.kind

    def coordinate(self, task: Task) -> SupervisedRounds:
        """Pass the coordinator's requests on until it ends or reaches the limit of rounds."""
        with blame_plugin(self.label, "coordinate", task.step):
            dialogue = self.own.coordinate(task)
            if not hasattr(dialogue, "send"):
                raise ContractViolation("must be a generator that yields each Ask")
        reply = None
        plans = None
        rounds = 0
        unlinked_requests = 0
        while True:
            with blame_plugin(self.label, "coordinate", task.step):
                try:
                    request = self._check_request(dialogue.send(reply), task)
                except StopIteration as end:
                    return self._check_outcome(end.value, plans, task, rounds)
                if isinstance(request, Disclose) or not request.series:
                    unlinked_requests += 1
                    if unlinked_requests > _MOST_UNLINKED:
                        raise ContractViolation(
                            f"made over {_MOST_UNLINKED} requests that need no link; it must end sooner"
                        )
                else:
                    rounds += 1
                    if rounds > task.rounds:
                        reason = (
                            f"{self.label} reached the limit of {task.rounds} rounds, so its last plans were applied"
                        )
                        return self._check_outcome(Outcome(Status.ROUND_LIMIT, reason), plans, task, task.rounds)
            reply = yield request
            if isinstance(reply, Plans):
                plans = reply

    def _check_request(self, request: Any, task: Task) -> Ask | Tell | Disclose:
        """Return a request that keeps the contract, with copies of its signal's arrays."""
        if isinstance(request, Disclose):
            if not is_central(self._kind):
                raise ContractViolation("yielded Disclose, for which its class must set is_central = True")
            return request
        if not isinstance(request, Ask | Tell) or not isinstance(request.series, int) or request.series < 0:
            raise ContractViolation(f"yielded {request!r:.60}; it must yield an Ask, a Tell or a Disclose")
        if isinstance(request, Tell):
            return request
        signal = request.signal
        if isinstance(signal, FactoredSignal | None):
            return request
        if not isinstance(signal, Signal):
            raise ContractViolation(f"asked with {signal!r:.60}; it must yield an Ask of a Signal")
        names = ("target_kw", "target_kvar", "rho_p", "rho_q")
        arrays: dict[str, Any] = {
            name: finite_array(getattr(signal, name), task.offer.p_kw.shape, name) for name in names
        }
        if np.minimum(arrays["rho_p"], arrays["rho_q"]).min() <= 0:
            raise ContractViolation("gave a rho that is not above 0")
        return replace(request, signal=replace(signal, **arrays))

    def _check_outcome(self, outcome: Any, plans: Plans | None, task: Task, rounds: int) -> CheckedOutcome:
        """Take the coordinator's word only where the sites and the power flow bear it out."""
        if isinstance(outcome, Status):
            outcome = Outcome(outcome)
        if not isinstance(outcome, Outcome) or not isinstance(outcome.status, Status):
            raise ContractViolation(f"returned {outcome!r:.60}; it must return a Status or an Outcome")
        if outcome.schedule is not None:
            plans = _plans_of(require_instance(outcome.schedule, Schedule), task)
        if plans is None:
            raise ContractViolation("ended without asking for any plans")
        flow = self._network.flow(plans.p_kw, plans.q_kvar)
        status, reason = self._check_status(outcome, plans, flow, task)
        if not reason and status not in (Status.OPTIMAL, Status.RULE):
            reason = f"{self.label} ended as {status}"
        claims = {field.name: getattr(outcome, field.name) for field in fields(Outcome)}
        claims |= {"status": status, "reason": reason, "iterations": max(outcome.iterations, rounds)}
        return self._check_prices(CheckedOutcome(task=task, flow=flow, **claims))

    def _check_status(self, outcome: Outcome, plans: Plans, flow: Flow, task: Task) -> tuple[Status, str]:
        """The status that can be recorded, and the reason for it. Only a claim of success is ever lowered."""
        if outcome.status not in (Status.OPTIMAL, Status.FEASIBLE):
            return outcome.status, outcome.reason
        if not plans.are_final:
            return Status.FAILED, _WASTEFUL
        if sees_grid(self._kind) and not self._network.keeps_limits(flow[: task.applied]):
            return Status.INFEASIBLE, _BREAKS_LIMITS
        allowed_status, doubt = site_status(plans, task.offer)
        if outcome.status == Status.OPTIMAL or allowed_status == Status.FAILED:
            return allowed_status, doubt
        return outcome.status, outcome.reason or doubt

    def _check_prices(self, outcome: CheckedOutcome) -> CheckedOutcome:
        """Check an outcome's prices, and work out the nodes' from the limits' if it lacks them."""
        if outcome.limit_prices is None or not sees_grid(self._kind):
            return replace(outcome, limit_prices=None, grid_price=None)
        network = self._network
        steps = len(outcome.flow)
        limit_prices = finite_array(outcome.limit_prices, (steps, network.limit_count), "limit_prices")
        grid_price = outcome.grid_price
        if grid_price is None:
            grid_price = network.node_prices(outcome.flow, limit_prices, outcome.task.weighted_loss_price)
        grid_price = finite_array(grid_price, (steps, network.node_count), "grid_price")
        return replace(outcome, limit_prices=limit_prices, grid_price=grid_price)


def _plans_of(schedule: Schedule, task: Task) -> Plans:
    """The net powers of a schedule that a coordinator gave, checked for their shape."""
    nobody = np.zeros_like(schedule.loose)
    return Plans(
        p_kw=finite_array(schedule.p_kw, task.offer.p_kw.shape, "a schedule"),
        q_kvar=finite_array(schedule.q_kvar, task.offer.p_kw.shape, "a schedule"),
        loose=schedule.loose,
        repaired=nobody,
        failed=nobody,
    )
