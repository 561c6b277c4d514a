"""Prosumer and producer agents: they read their meters, pose the next horizon's problems, and bid as a gate closes."""

from collections.abc import Mapping
from typing import Any

from dercosim.agents.market.agent import Auction, Quote
from dercosim.agents.site.group import SiteGroup
from dercosim.models.clock import Clock
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer


class SiteAgentSimulator(BatchSimulator):
    """At each control step, it has the SiteGroup observe, and pose and bid when those are due."""

    inputs = ("quote", "site_reading")
    outputs = ("site_problems", "bids")

    def __init__(
        self, clock: Clock, checkpointer: Checkpointer, sites: SiteGroup, auctions: Mapping[int, Auction]
    ) -> None:
        """`auctions` are by the step of their gate."""
        super().__init__(clock, clock.step_s)
        self._checkpointer = checkpointer
        self._sites = sites
        self._auctions = auctions
        for name, agents in sites.agents.items():
            checkpointer.join(name, agents)

    def act(self, time_s: int, /, quote: Quote, site_reading: Reading | None) -> dict[str, Any]:
        """Take the agents through one control step."""
        step = time_s // self.clock.step_s
        if site_reading:
            self._sites.observe(step - 1, site_reading)
        for name in self._sites.agents:
            self._checkpointer.arrive_at(name, step)
        if self._checkpointer.can_resume_at(step):
            self._sites.drop_warm_starts()
        outputs: dict[str, Any] = {"bids": []}
        if step % self.clock.replan == 0:
            outputs["site_problems"] = self._sites.pose(step, quote)
        if step in self._auctions:
            outputs["bids"] = self._sites.bid(self._auctions[step], quote)
        return outputs
