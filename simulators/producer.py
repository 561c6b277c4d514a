"""Producer agents: they read their meters, bid when a gate is about to close, and pose the next horizon's problem."""

from typing import Any

from dercosim.agents.market import Quote
from dercosim.agents.producer import Producers
from dercosim.models.clock import Clock
from dercosim.models.plant import Reading
from dercosim.simulators.base import Simulator


class ProducerSimulator(Simulator):
    inputs = "quote", "site_reading"
    outputs = "producers_posed", "bids"
    site_outputs = "producers_posed", ("available_kw",)

    def __init__(self, clock: Clock, producers: Producers, rows: slice) -> None:
        """`rows` are the producers' among the plant's sites."""
        super().__init__(clock, clock.step_s, producers.names.tolist())
        self._producers, self._own = producers, rows

    def act(self, time_s: int, /, quote: Quote, site_reading: Reading | None) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        if site_reading:
            self._producers.observe(step - 1, site_reading.take(self._own))
        posed = {} if step % self.clock.replan else {"producers_posed": self._producers.pose(step, quote)}
        return {**posed, "bids": self._producers.bid(step, quote)}
