"""The market: it takes the bids that are due, settles the past step, and publishes what is known."""

from collections.abc import Sequence
from typing import Any

from dercosim.agents.market.agent import Bid, DayAheadMarket
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Ints
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer
from dercosim.simulators.solvers import Dispatch


class MarketSimulator(BatchSimulator):
    inputs = "prosumer_bids", "producer_bids", "site_reading", "flywheel_reading", "dispatch"
    outputs = "quote", "settlement", "meters"

    def __init__(self, clock: Clock, checkpointer: Checkpointer, market: DayAheadMarket, nodes: Ints | None) -> None:
        """With the sites' `nodes`, it bills their locational prices."""
        super().__init__(clock, clock.step_s, closes=True)
        self._checkpointer, self._market, self._nodes = checkpointer, market, nodes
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
        market, step = self._market, time_s // self.clock.step_s
        if step == self.clock.first:
            return {"quote": market.quote(step)}
        if step - 1 in market.auctions:
            market.close(market.auctions[step - 1], [*(prosumer_bids or ()), *(producer_bids or ())])
        self._checkpointer.arrive_at("market", step)
        meters, grid_price = Reading.stack([reading for reading in (site_reading, flywheel_reading) if reading]), None
        if self._nodes is not None and dispatch and dispatch.prices:
            grid_price = dispatch.prices.total[step - 1 - dispatch.first, self._nodes]
        return {
            "quote": market.quote(step),
            "settlement": market.settle(step - 1, meters, grid_price),
            "meters": meters,
        }
