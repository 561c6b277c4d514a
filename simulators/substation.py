"""Flywheel substations, as three simulators of one FlywheelGroup: one for each of its time scales."""

from collections.abc import Sequence
from typing import Any

from dercosim.agents.market.quote import Quote
from dercosim.agents.substation.control import Order
from dercosim.agents.substation.group import FlywheelGroup, FlywheelTick
from dercosim.agents.transformer_plan import TransformerPlan
from dercosim.coordinator.dispatch import Dispatch
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer


class SubstationSimulator(BatchSimulator):
    """At each coordination, the flywheels that are sites pose their problems."""

    inputs = ("quote", "flywheel_tick")
    outputs = ("flywheel_problems",)

    def __init__(self, clock: Clock, flywheels: FlywheelGroup) -> None:
        super().__init__(clock, clock.step_s * clock.replan)
        self._flywheels = flywheels

    def act(self, time_s: int, /, quote: Quote, flywheel_tick: FlywheelTick | None) -> dict[str, Any]:
        return {"flywheel_problems": self._flywheels.pose(time_s // self.clock.step_s, quote, flywheel_tick)}


class MpcSimulator(BatchSimulator):
    """Every few minutes, each flywheel's MPC gives a new order."""

    inputs = ("transformer_plans", "dispatch", "flywheel_tick")
    outputs = ("orders",)

    def __init__(self, clock: Clock, checkpointer: Checkpointer, flywheels: FlywheelGroup, first_row: int) -> None:
        """The flywheels that are sites have the dispatch's rows from `first_row` on."""
        super().__init__(clock, flywheels.mpc_step_s)
        self._checkpointer = checkpointer
        self._flywheels = flywheels
        self._first_row = first_row
        checkpointer.join("mpc", None)

    def act(
        self,
        time_s: int,
        /,
        transformer_plans: Sequence[TransformerPlan],
        dispatch: Dispatch,
        flywheel_tick: FlywheelTick | None,
    ) -> dict[str, Any]:
        """Solve the MPCs from the energy that the last tick left."""
        step, within_s = divmod(time_s, self.clock.step_s)
        if within_s == 0:
            self._checkpointer.arrive_at("mpc", step)
            if self._checkpointer.can_resume_at(step):
                self._flywheels.drop_warm_starts()
        scheduled_kw = dispatch.schedule.orders.battery_kw[self._first_row :]
        return {"orders": self._flywheels.orders(time_s, transformer_plans, scheduled_kw, flywheel_tick)}


class FlywheelSimulator(BatchSimulator):
    """Every few seconds, the secondary controller revises the order and the plant follows it as far as it can."""

    inputs = ("orders", "transformer_kw")
    outputs = ("flywheel_tick", "flywheel_ticks", "flywheel_reading")
    site_record = "flywheel_tick"
    site_outputs = ("p_kw", "energy_kwh")

    def __init__(self, clock: Clock, checkpointer: Checkpointer, flywheels: FlywheelGroup) -> None:
        super().__init__(clock, flywheels.secondary_step_s, [substation.name for substation in flywheels.substations])
        self._checkpointer = checkpointer
        self._flywheels = flywheels
        self._ticks: list[FlywheelTick] = []  # of the present control step
        checkpointer.join("flywheels", flywheels)

    def act(self, time_s: int, /, orders: Sequence[Order], transformer_kw: Floats | None) -> dict[str, Any]:
        """Take one tick. After the last of a control step, give all of that step's ticks and its reading too."""
        if self._ticks and transformer_kw is not None:
            self._flywheels.measure(self._ticks[-1], transformer_kw)
        step, within_s = divmod(time_s, self.clock.step_s)
        if within_s == 0:
            self._checkpointer.arrive_at("flywheels", step)
            self._ticks = []
        tick = self._flywheels.follow(orders)
        self._ticks.append(tick)
        if (time_s + self._period_s) % self.clock.step_s:
            return {"flywheel_tick": tick}
        reading = self._flywheels.reading(self._ticks)
        return {"flywheel_tick": tick, "flywheel_ticks": self._ticks, "flywheel_reading": reading}
