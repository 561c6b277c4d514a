"""Prosumer and producer agents: they read their meters, pose the next horizon's problems, and bid as a gate closes."""

from collections.abc import Mapping
from typing import Any, ClassVar

from dercosim.agents.market.auction import Auction
from dercosim.agents.market.quote import Quote
from dercosim.agents.site.group import PRODUCERS, PROSUMERS, SiteGroup
from dercosim.models.clock import Clock
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer


class SiteAgentSimulator(BatchSimulator):
    """At each control step, it has one kind of agent in the SiteGroup observe, and pose and bid when those are due."""

    name: ClassVar[str]  # of those agents in the group
    inputs = ("quote", "site_reading")

    def __init__(
        self, clock: Clock, checkpointer: Checkpointer, sites: SiteGroup, auctions: Mapping[int, Auction]
    ) -> None:
        """`auctions` are by the step of their gate."""
        super().__init__(clock, clock.step_s)
        self._checkpointer = checkpointer
        self._sites = sites
        self._auctions = auctions
        checkpointer.join(self.name, sites.agents[self.name])

    def act(self, time_s: int, /, quote: Quote, site_reading: Reading | None) -> dict[str, Any]:
        """Take the agents through one control step."""
        step = time_s // self.clock.step_s
        if site_reading:
            self._sites.observe(step - 1, site_reading, only=self.name)
        self._checkpointer.arrive_at(self.name, step)
        if self._checkpointer.can_resume_at(step):
            self._sites.drop_warm_starts(only=self.name)
        problems_output, bids_output = self.outputs
        outputs: dict[str, Any] = {bids_output: []}
        if step % self.clock.replan == 0:
            outputs[problems_output] = self._sites.pose(step, quote, only=self.name)
        if step in self._auctions:
            outputs[bids_output] = self._sites.bid(self._auctions[step], quote, only=self.name)
        return outputs


class ProsumerSimulator(SiteAgentSimulator):
    """The simulator of prosumers and users' agents."""

    name = PROSUMERS
    outputs = ("prosumer_problems", "prosumer_bids")


class ProducerSimulator(SiteAgentSimulator):
    """The simulator of producers."""

    name = PRODUCERS
    outputs = ("producer_problems", "producer_bids")
