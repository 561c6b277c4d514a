"""The coordinator's side of the loop. Each round of its dialogue with the sites is one pass of mosaik's loop."""

from typing import Any

from dercosim.agents.contract import Offer
from dercosim.agents.market.quote import Quote
from dercosim.coordinator.contract import CheckedOutcome, Reply
from dercosim.coordinator.loop.controller import Controller
from dercosim.models.clock import Clock
from dercosim.simulators.base import BatchSimulator, Loop
from dercosim.simulators.checkpointer import Checkpointer


class ControllerSimulator(BatchSimulator):
    """It passes the sites' offer and replies to the Controller, and sends back its requests and at last its outcome."""

    inputs = ("quote",)
    outputs = ("transformer_plans",)
    loop = Loop(input="reply", output="request")

    def __init__(self, clock: Clock, checkpointer: Checkpointer, controller: Controller) -> None:
        super().__init__(clock, clock.step_s * clock.replan)
        self._checkpointer = checkpointer
        self._controller = controller
        checkpointer.join("controller", controller)

    def act(self, time_s: int, /, quote: Quote, reply: Offer | Reply | None = None) -> dict[str, Any]:
        """Take the coordination one request further."""
        if reply is None:
            return {}
        if isinstance(reply, Offer):
            step = time_s // self.clock.step_s
            with self._controller.usage.timing("checkpoint"):
                self._checkpointer.arrive_at("controller", step)
            prices = quote.expected(step, self.clock.horizon_end(step))
            request = self._controller.begin(step, reply, prices.import_price)
        else:
            request = self._controller.advance(reply)
        if isinstance(request, CheckedOutcome):
            return {"request": request, "transformer_plans": self._controller.transformer_plans(request)}
        return {"request": request}
