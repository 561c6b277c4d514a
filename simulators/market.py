"""The market: it takes the bids that are due, settles the past step, and publishes what is known."""

from collections.abc import Sequence
from typing import Any

from dercosim.agents.market import Bid, Market
from dercosim.models.clock import Clock
from dercosim.models.plant import Reading
from dercosim.simulators.base import Simulator


class MarketSimulator(Simulator):
    inputs = "prosumer_bids", "producer_bids", "site_reading", "flywheel_reading"
    outputs = "quote", "settlement", "meters"

    def __init__(self, clock: Clock, market: Market) -> None:
        super().__init__(clock, clock.step_s, closes=True)
        self._market = market

    def act(
        self,
        time_s: int,
        /,
        prosumer_bids: Sequence[Bid] | None = None,
        producer_bids: Sequence[Bid] | None = None,
        site_reading: Reading | None = None,
        flywheel_reading: Reading | None = None,
    ) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        if step > 0 and step - 1 in self._market.auctions:
            self._market.close(self._market.auctions[step - 1], [*(prosumer_bids or ()), *(producer_bids or ())])
        if step == 0:
            return {"quote": self._market.quote(step)}
        meters = Reading.stack([reading for reading in (site_reading, flywheel_reading) if reading])
        return {
            "quote": self._market.quote(step),
            "settlement": self._market.settle(step - 1, meters),
            "meters": meters,
        }
