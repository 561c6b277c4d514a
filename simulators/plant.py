"""The plants of prosumers and producers. Only this simulator knows their actual loads and weather."""

from collections.abc import Sequence
from typing import Any

from dercosim.models.clock import Clock
from dercosim.models.plant import Conditions, SitePlant
from dercosim.simulators.base import Simulator
from dercosim.simulators.solvers import Dispatch


class PlantSimulator(Simulator):
    inputs = ("dispatch",)
    outputs = ("site_reading",)
    site_outputs = "site_reading", ("p_kw", "q_kvar", "pv_kw", "battery_kw", "energy_kwh")

    def __init__(self, clock: Clock, plant: SitePlant, actual: Conditions, names: Sequence[str]) -> None:
        super().__init__(clock, clock.step_s, names)
        self._plant, self._actual, self._own = plant, actual, slice(len(names))

    def act(self, time_s: int, /, dispatch: Dispatch) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        orders = dispatch.orders.take(self._own).during(slice(step - dispatch.first, step - dispatch.first + 1))
        return {"site_reading": self._plant.run(self._actual.during(self.clock.span(step, step + 1)), orders)}
