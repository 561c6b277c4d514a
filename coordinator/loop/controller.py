"""The coordinator's side of the loop."""

from dataclasses import replace

import numpy as np

from dercosim.agents.contract import Offer
from dercosim.agents.transformer_plan import TransformerPlan
from dercosim.coordinator.contract import CheckedOutcome, Reply, Request, SupervisedCoordinator, SupervisedRounds, Task
from dercosim.coordinator.execution.usage import Usage
from dercosim.coordinator.network import Headroom, Network
from dercosim.coordinator.pricing import GridPrices, split_prices
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats, Ints


class Controller:
    """It sets the coordinator its task, and takes it through one request at a time until it has an outcome."""

    def __init__(
        self,
        clock: Clock,
        coordinator: SupervisedCoordinator,
        network: Network,
        usage: Usage,
        *,
        rounds: int,
        min_loss_price: float,
        flywheel_nodes: Ints,
        flywheel_network: Network,
    ) -> None:
        """Flywheels are told the planned flow at their nodes, and its room within the limits of `flywheel_network`."""
        self.usage = usage
        self._clock = clock
        self._coordinator = coordinator
        self._network = network
        self._rounds = rounds
        self._min_loss_price = min_loss_price
        self._flywheel_nodes = flywheel_nodes
        self._flywheel_network = flywheel_network
        self._dialogue: SupervisedRounds

    def begin(self, step: int, offer: Offer, import_price: Floats) -> Request | CheckedOutcome:
        """Begin a coordination of the sites that made this offer, and return its first request."""
        task = Task(
            step=step,
            hours=self._clock.hours,
            offer=offer,
            import_price=import_price,
            applied=self._clock.replan,
            rounds=self._rounds,
            min_loss_price=self._min_loss_price,
        )
        self._dialogue = self._coordinator.coordinate(task)
        return self.advance(None)

    def advance(self, reply: Reply | None) -> Request | CheckedOutcome:
        """Give the coordinator the reply to its last request, and return its next request or its outcome."""
        with self.usage.timing("loop"):
            try:
                return self._dialogue.send(reply)
            except StopIteration as end:
                outcome: CheckedOutcome = end.value
            return replace(outcome, prices=self._split_prices(outcome))

    def transformer_plans(self, outcome: CheckedOutcome) -> list[TransformerPlan]:
        """What each flywheel's substation is told of an outcome."""
        with self.usage.timing("loop"):
            headrooms = [self._flywheel_network.headroom(node, outcome.flow) for node in self._flywheel_nodes]
            return [_transformer_plan(outcome.task.step, headroom) for headroom in headrooms]

    def save(self) -> Saved:
        return self._coordinator.save()

    def restore(self, saved: Saved) -> None:
        self._coordinator.restore(saved)

    def _split_prices(self, outcome: CheckedOutcome) -> GridPrices | None:
        """The locational prices of the steps that will be applied, if the coordinator gave any."""
        if outcome.grid_price is None or outcome.limit_prices is None:
            return None
        task = replace(outcome.task, loss_weight=outcome.weight_choice.loss_weight)
        applied = slice(task.applied)
        return split_prices(
            self._network,
            outcome.flow[applied],
            grid_price=outcome.grid_price[applied],
            limit_prices=outcome.limit_prices[applied],
            loss_price=task.weighted_loss_price[applied],
        )


def _transformer_plan(step: int, headroom: Headroom) -> TransformerPlan:
    """The plan at one transformer. In a step that has no power flow there is nothing to follow, so it sets no limit."""
    flow_kw = headroom.flow_kw
    has_no_flow = np.isnan(flow_kw)
    return TransformerPlan(
        first=step,
        flow_kw=np.nan_to_num(flow_kw),
        lowest_kw=np.where(has_no_flow, -np.inf, flow_kw + headroom.rated_down_kw),
        highest_kw=np.where(has_no_flow, np.inf, flow_kw + headroom.rated_up_kw),
        down_kw=np.where(has_no_flow, -np.inf, headroom.down_kw),
        up_kw=np.where(has_no_flow, np.inf, headroom.up_kw),
    )
