"""The plants of prosumers, producers and users' agents."""

from typing import Any

from dercosim.agents.market.quote import Quote
from dercosim.agents.site.group import PLANTS, SiteGroup
from dercosim.agents.site.group_plant import FED_QUANTITIES, FedValues
from dercosim.coordinator.dispatch import Dispatch
from dercosim.models.clock import Clock
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer


class PlantSimulator(BatchSimulator):
    """At each control step, it has the SiteGroup apply the dispatch."""

    inputs = ("dispatch", "quote")
    outputs = ("site_reading", "health", "owed_kwh")
    site_record = "site_reading"
    site_outputs = ("p_kw", "q_kvar", "load_kw", "pv_kw", "battery_kw", "energy_kwh")
    site_inputs = FED_QUANTITIES

    def __init__(self, clock: Clock, checkpointer: Checkpointer, sites: SiteGroup) -> None:
        super().__init__(clock, clock.step_s, sites.names)
        self._checkpointer = checkpointer
        self._sites = sites
        checkpointer.join(PLANTS, sites.plant)

    def act(self, time_s: int, /, dispatch: Dispatch, fed: FedValues, quote: Quote | None = None) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        self._checkpointer.arrive_at(PLANTS, step)
        applied = self._sites.apply(step, dispatch.orders_at(step), quote, fed, dispatch.orders_after(step))
        return {"site_reading": applied.reading, "health": applied.health, "owed_kwh": applied.owed_kwh}
