"""The coordinator's side of the loop. Each round of its dialogue with the sites is one pass of mosaik's loop."""

from typing import Any

import numpy as np

from dercosim.agents.contract import Offer
from dercosim.agents.market import Quote
from dercosim.agents.substation.control import Briefing
from dercosim.coordinator.contract import Coordinator, Dialogue, Outcome, Reply, Task
from dercosim.models.arrays import Ints
from dercosim.models.clock import Clock
from dercosim.models.limits import Limits
from dercosim.models.tree import Tree
from dercosim.simulators.base import Simulator


class ControllerSimulator(Simulator):
    inputs = ("quote",)
    outputs = "outcome", "briefings"
    loop = "reply", "request"

    def __init__(self, clock: Clock, coordinator: Coordinator, tree: Tree, ratings: Limits, substations: Ints) -> None:
        """`substations` are the nodes whose flywheels are told the planned flow, and `ratings` has no margins."""
        super().__init__(clock, clock.step_s * clock.replan)
        self._coordinator, self._tree, self._ratings, self._substations = coordinator, tree, ratings, substations
        self._dialogue: Dialogue

    def act(self, time_s: int, /, quote: Quote, reply: Offer | Reply | None = None) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        if reply is None:
            return {}
        if isinstance(reply, Offer):
            prices = quote.expected(step, self.clock.horizon_end(step))
            task = Task(step, self.clock.hours, reply, prices.import_price, self.clock.replan)
            self._dialogue = self._coordinator.coordinate(task)
            return {"request": next(self._dialogue)}
        try:
            return {"request": self._dialogue.send(reply)}
        except StopIteration as end:
            outcome: Outcome = end.value
        briefings = [self._briefing(step, outcome, node) for node in self._substations]
        return {"request": outcome, "outcome": outcome, "briefings": briefings}

    def _briefing(self, step: int, outcome: Outcome, node: int) -> Briefing:
        flow_kw = self._tree.delivered_kw(outcome.flow, node)
        down_kw, up_kw = self._ratings.room_kw(node, outcome.flow)
        # Where the plan has no power flow, there is nothing to follow.
        known = np.isfinite(flow_kw)
        lowest_kw, highest_kw = np.where(known, flow_kw + down_kw, -np.inf), np.where(known, flow_kw + up_kw, np.inf)
        return Briefing(step, np.nan_to_num(flow_kw), lowest_kw, highest_kw)
