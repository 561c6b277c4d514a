"""The agents' side of the coordination loop: their local solvers, which run on an executor behind the channel."""

from collections.abc import Sequence
from typing import Any

from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import CheckedOutcome, Request
from dercosim.coordinator.loop.site_solvers import SiteSolvers
from dercosim.models.clock import Clock
from dercosim.simulators.base import BatchSimulator, Loop
from dercosim.simulators.checkpointer import Checkpointer


class SolverSimulator(BatchSimulator):
    """It opens each loop with the sites' offer, answers requests, and ends the loop when it is sent the outcome."""

    inputs = ("prosumer_problems", "producer_problems", "flywheel_problems")
    outputs = ("dispatch",)
    loop = Loop(input="request", output="reply")

    def __init__(self, clock: Clock, checkpointer: Checkpointer, solvers: SiteSolvers) -> None:
        super().__init__(clock, clock.step_s * clock.replan)
        self._checkpointer = checkpointer
        self._solvers = solvers
        checkpointer.join("channel", solvers)

    def act(
        self,
        time_s: int,
        /,
        request: Request | CheckedOutcome | None = None,
        prosumer_problems: Sequence[Problem] = (),
        producer_problems: Sequence[Problem] = (),
        flywheel_problems: Sequence[Problem] = (),
    ) -> dict[str, Any]:
        """Begin a coordination, answer a request in it, or end it."""
        if request is None:
            step = time_s // self.clock.step_s
            self._checkpointer.arrive_at("channel", step)
            problems = [*prosumer_problems, *producer_problems, *flywheel_problems]
            return {"reply": self._solvers.begin(step, problems)}
        if isinstance(request, CheckedOutcome):
            return {"dispatch": self._solvers.finish(request)}
        return {"reply": self._solvers.reply(request)}
