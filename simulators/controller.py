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

    def __init__(self, clock: Clock, coordinator: Coordinator, tree: Tree, limits: Limits, substations: Ints) -> None:
        """`substations` are the nodes whose flywheels are told the planned flow."""
        super().__init__(clock, clock.step_s * clock.replan)
        self._coordinator, self._tree, self._limits, self._substations = coordinator, tree, limits, substations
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
        rated_kw = self._limits.room_kw(node, outcome.flow)
        by_voltage_kw = self._limits.voltage_room_kw(self._tree, node, outcome.flow)
        down_kw, up_kw = np.maximum(rated_kw[0], by_voltage_kw[0]), np.minimum(rated_kw[1], by_voltage_kw[1])
        # Where the plan has no power flow, there is nothing to follow.
        ranges = np.array([flow_kw + rated_kw[0], flow_kw + rated_kw[1], down_kw, up_kw])
        ranges = np.where(np.isnan(flow_kw), np.inf * np.array([[-1], [1], [-1], [1]]), ranges)
        return Briefing(step, np.nan_to_num(flow_kw), *ranges)
