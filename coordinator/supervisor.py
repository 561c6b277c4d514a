"""Holds every coordinator, built in or a user's, to the contract."""

from contextlib import AbstractContextManager
from dataclasses import fields, replace
from typing import Any

import numpy as np

from dercosim.agents.contract import Schedule, Signal
from dercosim.agents.plugins.guard import ContractViolation, PluginInstance, PluginSpec, blame_plugin, checked, of_kind
from dercosim.coordinator.contract import (
    Ask,
    CheckedOutcome,
    Disclose,
    FactoredSignal,
    Network,
    Outcome,
    Plans,
    Status,
    SupervisedRounds,
    Task,
    Tell,
    site_status,
)
from dercosim.coordinator.traits import is_central, sees_grid
from dercosim.models.network.marginal import marginal_costs
from dercosim.models.network.tree import P

_MOST_UNLINKED = 1000  # requests of one coordination that are no rounds, as they need no link
_UNKEPT = "the coordinator's plan breaks the grid's limits"
_WASTEFUL = "the last plans waste energy as no device can; ask again with exact=True"


class Supervisor(PluginInstance):
    def __init__(self, plugin_spec: PluginSpec, network: Network) -> None:
        super().__init__(plugin_spec, network)
        self._network, self._kind = network, plugin_spec.kind

    def coordinate(self, task: Task) -> SupervisedRounds:
        def guarded() -> AbstractContextManager[None]:
            return blame_plugin(self.label, "coordinate", task.step)

        with guarded():
            if not hasattr(dialogue := self.own.coordinate(task), "send"):
                raise ContractViolation("must be a generator that yields each Ask")
        reply, plans, rounds, unlinked = None, None, 0, 0
        while True:
            with guarded():
                try:
                    request = self._sound(dialogue.send(reply), task)
                except StopIteration as end:
                    return self._ruling(end.value, plans, task, rounds)
                if isinstance(request, Disclose) or not request.series:
                    if (unlinked := unlinked + 1) > _MOST_UNLINKED:
                        raise ContractViolation(
                            f"made over {_MOST_UNLINKED} requests that need no link; it must end sooner"
                        )
                elif (rounds := rounds + 1) > task.rounds:
                    reason = f"{self.label} reached the limit of {task.rounds} rounds, so its last plans were applied"
                    return self._ruling(Outcome(Status.ROUND_LIMIT, reason), plans, task, task.rounds)
            reply = yield request
            plans = reply if isinstance(reply, Plans) else plans

    def _sound(self, request: Any, task: Task) -> Ask | Tell | Disclose:
        if isinstance(request, Disclose):
            if not is_central(self._kind):
                raise ContractViolation("yielded Disclose, for which its class must set is_central = True")
            return request
        if not isinstance(request, Ask | Tell) or not isinstance(request.series, int) or request.series < 0:
            raise ContractViolation(f"yielded {request!r:.60}; it must yield an Ask, a Tell or a Disclose")
        if isinstance(request, Tell) or isinstance(signal := request.signal, FactoredSignal | None):
            return request
        if not isinstance(signal, Signal):
            raise ContractViolation(f"asked with {signal!r:.60}; it must yield an Ask of a Signal")
        names = "target_kw", "target_kvar", "rho_p", "rho_q"
        arrays: dict[str, Any] = {name: checked(getattr(signal, name), task.offer.p_kw.shape, name) for name in names}
        if np.minimum(arrays["rho_p"], arrays["rho_q"]).min() <= 0:
            raise ContractViolation("gave a rho that is not above 0")
        return replace(request, signal=replace(signal, **arrays))

    def _ruling(self, outcome: Any, plans: Plans | None, task: Task, rounds: int) -> CheckedOutcome:
        """Its own word is taken only where the sites and the power flow bear it out."""
        outcome = Outcome(outcome) if isinstance(outcome, Status) else outcome
        if not isinstance(outcome, Outcome) or not isinstance(outcome.status, Status):
            raise ContractViolation(f"returned {outcome!r:.60}; it must return a Status or an Outcome")
        if outcome.schedule is not None:
            plans = _plans_of(of_kind(outcome.schedule, Schedule), task)
        if plans is None:
            raise ContractViolation("ended without asking for any plans")
        flow, (allowed, doubt) = self._network.flow(plans.p_kw, plans.q_kvar), site_status(plans, task.offer)
        status, reason = outcome.status, outcome.reason
        if status in (Status.OPTIMAL, Status.FEASIBLE):
            if not plans.are_final:
                status, reason = Status.FAILED, _WASTEFUL
            elif sees_grid(self._kind) and not self._network.keeps_limits(flow[: task.applied]):
                status, reason = Status.INFEASIBLE, _UNKEPT
            elif status == Status.OPTIMAL or allowed == Status.FAILED:
                status, reason = allowed, doubt
            reason = reason or doubt
        if not reason and status not in (Status.OPTIMAL, Status.RULE):
            reason = f"{self.label} ended as {status}"
        claimed = CheckedOutcome(flow=flow, **{field.name: getattr(outcome, field.name) for field in fields(Outcome)})
        return self._priced(
            replace(claimed, status=status, reason=reason, iterations=max(outcome.iterations, rounds)), task
        )

    def _priced(self, ruling: CheckedOutcome, task: Task) -> CheckedOutcome:
        network, steps = self._network, len(ruling.flow)
        if ruling.limit_prices is None or not sees_grid(self._kind):
            return replace(ruling, limit_prices=None, grid_price=None)
        limit_prices = checked(ruling.limit_prices, (steps, len(network.limits.node)), "limit_prices")
        if (price := ruling.grid_price) is None:
            price = marginal_costs(network.tree, network.limits, ruling.flow, limit_prices, task.weighted_loss_price)[
                ..., P
            ]
        return replace(
            ruling, limit_prices=limit_prices, grid_price=checked(price, ruling.flow.shape[:2], "grid_price")
        )


def _plans_of(schedule: Schedule, task: Task) -> Plans:
    p_kw, q_kvar = (checked(power, task.offer.p_kw.shape, "a schedule") for power in (schedule.p_kw, schedule.q_kvar))
    no = np.zeros_like(schedule.loose)
    return Plans(p_kw, q_kvar, schedule.loose, no, no)
