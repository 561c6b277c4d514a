"""The coordinator's side of the loop. Each round of its dialogue with the sites is one pass of mosaik's loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dercosim.agents.contract import Offer
from dercosim.agents.market.agent import Quote
from dercosim.agents.substation.control import TransformerPlan
from dercosim.coordinator.contract import CheckedOutcome, Network, Reply, SupervisedCoordinator, SupervisedRounds, Task
from dercosim.coordinator.execution.workers import Usage
from dercosim.coordinator.pricing import GridPrices, split_prices
from dercosim.models.clock import Clock
from dercosim.models.network.limits import Limits
from dercosim.models.numerics.arrays import Ints
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer


class Decision(NamedTuple):
    task: Task
    ruling: CheckedOutcome
    prices: GridPrices | None


class ControllerSimulator(BatchSimulator):
    inputs = ("quote",)
    outputs = ("transformer_plans",)
    loop = "reply", "request"

    def __init__(
        self,
        clock: Clock,
        checkpointer: Checkpointer,
        usage: Usage,
        coordinator: SupervisedCoordinator,
        network: Network,
        task: Callable[..., Task],
        limits: Limits,
        substations: Ints,
    ) -> None:
        """`substations` are the nodes whose flywheels are told the planned flow, and its room within `limits`."""
        super().__init__(clock, clock.step_s * clock.replan)
        self._checkpointer, self._usage, self._coordinator, self._network = checkpointer, usage, coordinator, network
        self._make_task, self._limits, self._substations = task, limits, substations
        self._task: Task
        self._dialogue: SupervisedRounds
        checkpointer.join("controller", coordinator)

    def act(self, time_s: int, /, quote: Quote, reply: Offer | Reply | None = None) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        if reply is None:
            return {}
        if isinstance(reply, Offer):
            with self._usage.timing("checkpoint"):
                self._checkpointer.arrive_at("controller", step)
            prices = quote.expected(step, self.clock.horizon_end(step))
            self._task = self._make_task(step, self.clock.hours, reply, prices.import_price, self.clock.replan)
            self._dialogue, reply = self._coordinator.coordinate(self._task), None
        with self._usage.timing("inside"):
            try:
                return {"request": self._dialogue.send(reply)}
            except StopIteration as end:
                ruling: CheckedOutcome = end.value
            transformer_plans = [self._transformer_plan(step, ruling, node) for node in self._substations]
            prices_at_nodes = split_prices(self._network, self._task, ruling)
        return {"request": Decision(self._task, ruling, prices_at_nodes), "transformer_plans": transformer_plans}

    def _transformer_plan(self, step: int, ruling: CheckedOutcome, node: int) -> TransformerPlan:
        tree, limits, flow = self._network.tree, self._limits, ruling.flow
        flow_kw, rated_kw = tree.delivered_kw(flow, node), limits.room_kw(node, flow)
        down_kw, up_kw = zip(
            rated_kw, limits.voltage_room_kw(tree, node, flow), limits.exchange_room_kw(flow), strict=True
        )
        # Where the plan has no power flow, there is nothing to follow.
        ranges = np.array(
            [flow_kw + rated_kw[0], flow_kw + rated_kw[1], np.max(down_kw, axis=0), np.min(up_kw, axis=0)]
        )
        ranges = np.where(np.isnan(flow_kw), np.inf * np.array([[-1], [1], [-1], [1]]), ranges)
        return TransformerPlan(step, np.nan_to_num(flow_kw), *ranges)
