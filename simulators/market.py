"""The market: it takes the bids that are due, settles the past step, and publishes what is known."""

from collections.abc import Sequence
from typing import Any

from dercosim.agents.market.agent import DayAheadMarket
from dercosim.agents.market.auction import Bid
from dercosim.coordinator.dispatch import Dispatch
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Ints
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer


class MarketSimulator(BatchSimulator):
    """It takes the DayAheadMarket through each control step, and passes on the meter readings that it settled."""

    inputs = ("prosumer_bids", "producer_bids", "site_reading", "flywheel_reading", "dispatch")
    outputs = ("quote", "settlement", "meters")

    def __init__(self, clock: Clock, checkpointer: Checkpointer, market: DayAheadMarket, nodes: Ints | None) -> None:
        """With the sites' `nodes`, it bills their locational prices."""
        super().__init__(clock, clock.step_s, acts_at_end=True)
        self._checkpointer = checkpointer
        self._market = market
        self._nodes = nodes
        checkpointer.join("market", market)

    def act(
        self,
        time_s: int,
        /,
        dispatch: Dispatch | None = None,
        prosumer_bids: Sequence[Bid] | None = None,
        producer_bids: Sequence[Bid] | None = None,
        site_reading: Reading | None = None,
        flywheel_reading: Reading | None = None,
    ) -> dict[str, Any]:
        """Publish this step's quote. All inputs are of the step before, which it settles."""
        market = self._market
        step = time_s // self.clock.step_s
        if step == self.clock.first:
            return {"quote": market.quote(step)}
        if step - 1 in market.auctions:
            bids = [*(prosumer_bids or ()), *(producer_bids or ())]
            market.close(market.auctions[step - 1], bids)
        meters = Reading.stack([reading for reading in (site_reading, flywheel_reading) if reading])
        grid_price = None
        if self._nodes is not None and dispatch and dispatch.outcome.prices:
            grid_price = dispatch.outcome.prices.total[step - 1 - dispatch.first, self._nodes]
        quote = market.quote(step)
        settlement = market.settle(step - 1, meters, grid_price)
        self._checkpointer.arrive_at("market", step)
        return {"quote": quote, "settlement": settlement, "meters": meters}
