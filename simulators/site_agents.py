"""Prosumer and producer agents: they read their meters, pose the next horizon's problems, and bid as a gate closes."""

from collections.abc import Mapping
from typing import Any

from dercosim.agents.market.agent import Auction, Quote
from dercosim.agents.site.site_agents import SiteAgents
from dercosim.models.clock import Clock
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer


class _SiteAgentSimulator(BatchSimulator):
    name: str
    inputs = "quote", "site_reading"

    def __init__(
        self, clock: Clock, checkpointer: Checkpointer, owners: SiteAgents, rows: slice, auctions: Mapping[int, Auction]
    ) -> None:
        """`rows` are theirs among the plant's sites, and `auctions` are by the step of their gate."""
        super().__init__(clock, clock.step_s)
        self._checkpointer, self._agents, self._own, self._auctions = checkpointer, owners, rows, auctions
        checkpointer.join(self.name, owners)

    def act(self, time_s: int, /, quote: Quote, site_reading: Reading | None) -> dict[str, Any]:
        step, (posed, bids) = time_s // self.clock.step_s, self.outputs
        if site_reading:
            self._agents.observe(step - 1, site_reading.take(self._own))
        if self._checkpointer.arrive_at(self.name, step):
            self._agents.forget()
        problems = {} if step % self.clock.replan else {posed: self._agents.pose(step, quote)}
        return {**problems, bids: self._agents.bid(self._auctions[step], quote) if step in self._auctions else []}


class ProsumerSimulator(_SiteAgentSimulator):
    name = "prosumers"
    outputs = "prosumers_posed", "prosumer_bids"


class ProducerSimulator(_SiteAgentSimulator):
    name = "producers"
    outputs = "producers_posed", "producer_bids"
