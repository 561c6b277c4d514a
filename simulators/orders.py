"""The sites' set-points, for simulators that stand for their devices."""

from typing import Any, NamedTuple

from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.solvers import Dispatch


class Orders(NamedTuple):
    order_kw: Floats  # of the battery, or of a user's agent
    order_kvar: Floats


class OrderSimulator(BatchSimulator):
    inputs = ("dispatch",)
    outputs = ("site_orders",)
    site_outputs = "site_orders", Orders._fields

    def __init__(self, clock: Clock, names: list[str]) -> None:
        super().__init__(clock, clock.step_s, names)

    def act(self, time_s: int, /, dispatch: Dispatch) -> dict[str, Any]:
        orders, ahead = dispatch.schedule.orders, slice(time_s // self.clock.step_s - dispatch.first, None)
        return {"site_orders": Orders(orders.battery_kw[:, ahead], orders.battery_kvar[:, ahead])}
