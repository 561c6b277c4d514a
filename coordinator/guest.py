"""A user's coordinator, held to the contract."""

from collections.abc import Generator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.guests.guard import Breach, Guest, Recipe, blaming, checked
from dercosim.coordinator.contract import Ask, Dialogue, Network, Outcome, Plans, Status, Task, judge

_UNKEPT = "the coordinator's plan breaks the grid's limits"


class Coordinator(Protocol):
    """It is made once for a run, with the Network and its parameters."""

    def coordinate(self, task: Task) -> Generator[Ask, Plans, Status]:
        """Yield an Ask for each round, and be sent the Plans. The sites apply their last."""


class GuestCoordinator(Guest):
    def __init__(self, recipe: Recipe, network: Network) -> None:
        super().__init__(recipe, network)
        self._network = network

    def coordinate(self, task: Task) -> Dialogue:
        def guarded() -> AbstractContextManager[None]:
            return blaming(self.label, "coordinate", task.step)

        plans: Plans | None = None
        with guarded():
            if not hasattr(dialogue := self.own.coordinate(task), "send"):
                raise Breach("must be a generator that yields each Ask")
        for count in range(task.rounds + 1):
            with guarded():
                try:
                    ask = _sound(dialogue.send(plans), task)
                except StopIteration as end:
                    return self._judged(end.value, plans, task, count)
            if count < task.rounds:
                plans = yield ask
        assert plans
        reason = f"{self.label} reached the limit of {task.rounds} rounds, so its last plans were applied"
        return Outcome(Status.ROUND_LIMIT, task.rounds, self._network.flow(plans.p_kw, plans.q_kvar), reason)

    def _judged(self, status: Any, plans: Plans | None, task: Task, count: int) -> Outcome:
        """Its own word is taken only where the sites and the power flow bear it out."""
        if plans is None:
            raise Breach("ended without asking for any plans")
        if not isinstance(status, Status):
            raise Breach(f"returned {status!r:.60}; it must return a Status")
        flow, (allowed, doubt) = self._network.flow(plans.p_kw, plans.q_kvar), judge(plans, task.offer)
        reason = f"{self.label} ended as {status}"
        if status in (Status.OPTIMAL, Status.FEASIBLE):
            if plans.loose.any():
                status = Status.FAILED
                reason = "the last plans waste energy as no device can; ask again with exact=True"
            elif not self._network.keeps_limits(flow[: task.applied]):
                status, reason = Status.INFEASIBLE, _UNKEPT
            elif allowed != Status.OPTIMAL:
                status, reason = allowed, doubt
        return Outcome(status, count, flow, reason)


def _sound(ask: Any, task: Task) -> Ask:
    if not isinstance(ask, Ask) or not isinstance(ask.signal, Signal | None):
        raise Breach(f"yielded {ask!r:.60}; it must yield an Ask of a Signal")
    if ask.signal is None:
        return ask
    names = "target_kw", "target_kvar", "rho_p", "rho_q"
    arrays: dict[str, Any] = {name: checked(getattr(ask.signal, name), task.offer.p_kw.shape, name) for name in names}
    if np.minimum(arrays["rho_p"], arrays["rho_q"]).min() <= 0:
        raise Breach("gave a rho that is not above 0")
    return replace(ask, signal=replace(ask.signal, **arrays))
