"""The sites' set-points, for simulators that stand for their devices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dercosim.coordinator.dispatch import Dispatch
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.simulators.base import BatchSimulator


class SiteOrders(NamedTuple):
    """The set-points that other simulators are shown, as columns."""

    order_kw: Floats  # of the battery, or of a user's agent
    order_kvar: Floats


class OrderSimulator(BatchSimulator):
    """At each control step, it shows every site's set-points on that site's entity."""

    inputs = ("dispatch",)
    outputs = ("site_orders",)
    site_record = "site_orders"
    site_outputs = SiteOrders._fields

    def __init__(self, clock: Clock, names: Sequence[str]) -> None:
        super().__init__(clock, clock.step_s, names)

    def act(self, time_s: int, /, dispatch: Dispatch) -> dict[str, Any]:
        orders = dispatch.orders_at(time_s // self.clock.step_s)
        return {"site_orders": SiteOrders(order_kw=orders.battery_kw, order_kvar=orders.battery_kvar)}
