"""Prosumer agents: they read their meters and pose the next horizon's problem."""

from typing import Any

from dercosim.agents.market import Quote
from dercosim.agents.prosumer import Prosumers
from dercosim.models.clock import Clock
from dercosim.models.plant import Reading
from dercosim.simulators.base import Simulator


class ProsumerSimulator(Simulator):
    inputs = "quote", "site_reading"
    outputs = ("prosumers_posed",)
    site_outputs = "prosumers_posed", ("load_kw", "available_kw")

    def __init__(self, clock: Clock, prosumers: Prosumers, rows: slice) -> None:
        """`rows` are the prosumers' among the plant's sites."""
        super().__init__(clock, clock.step_s, prosumers.names.tolist())
        self._prosumers, self._own = prosumers, rows

    def act(self, time_s: int, /, quote: Quote, site_reading: Reading | None) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        if site_reading:
            self._prosumers.observe(step - 1, site_reading.take(self._own))
        return {} if step % self.clock.replan else {"prosumers_posed": self._prosumers.pose(step, quote)}
