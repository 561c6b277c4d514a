"""Prosumer and producer agents: they read their meters, pose the next horizon's problems, and bid as a gate closes."""

from collections.abc import Mapping
from typing import Any

from dercosim.agents.market.agent import Auction, Quote
from dercosim.agents.site.site_agents import Owners
from dercosim.models.clock import Clock
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import Simulator
from dercosim.simulators.checkpointer import Keeper


class _OwnerSimulator(Simulator):
    name: str
    inputs = "quote", "site_reading"

    def __init__(
        self, clock: Clock, keeper: Keeper, owners: Owners, rows: slice, auctions: Mapping[int, Auction]
    ) -> None:
        """`rows` are theirs among the plant's sites, and `auctions` are by the step of their gate."""
        super().__init__(clock, clock.step_s)
        self._keeper, self._owners, self._own, self._auctions = keeper, owners, rows, auctions
        keeper.join(self.name, owners)

    def act(self, time_s: int, /, quote: Quote, site_reading: Reading | None) -> dict[str, Any]:
        step, (posed, bids) = time_s // self.clock.step_s, self.outputs
        if site_reading:
            self._owners.observe(step - 1, site_reading.take(self._own))
        if self._keeper.reach(self.name, step):
            self._owners.forget()
        problems = {} if step % self.clock.replan else {posed: self._owners.pose(step, quote)}
        return {**problems, bids: self._owners.bid(self._auctions[step], quote) if step in self._auctions else []}


class ProsumerSimulator(_OwnerSimulator):
    name = "prosumers"
    outputs = "prosumers_posed", "prosumer_bids"


class ProducerSimulator(_OwnerSimulator):
    name = "producers"
    outputs = "producers_posed", "producer_bids"
