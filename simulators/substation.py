"""Flywheel substations, as three simulators: one for each of their time scales."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dercosim.agents.contract import loss_price
from dercosim.agents.market.agent import Quote
from dercosim.agents.substation.control import FlywheelMpc, FlywheelSubstation, Order, TransformerPlan
from dercosim.agents.substation.coordinated_flywheel import FlywheelProblem
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer
from dercosim.simulators.solvers import Dispatch


@dataclass(frozen=True)
class FlywheelTick:
    """One step of the secondary controller, with one value a substation."""

    orders: Sequence[Order]
    revised_kw: Floats
    power_kw: Floats
    energy_kwh: Floats  # at the step's end
    loss_kw: Floats

    @property
    def p_kw(self) -> Floats:
        """Its power, under the name that all sites give it."""
        return self.power_kw


class Flywheels:
    """The substations, and what their controllers last measured. All three simulators start from it."""

    def __init__(self, substations: Sequence[FlywheelSubstation]) -> None:
        self.substations = substations
        self.energy_kwh = np.array([substation.initial_kwh for substation in substations])
        self.error_kw = np.zeros(len(substations))  # of the forecast net load

    def stored_kwh(self, tick: FlywheelTick | None) -> list[float]:
        return list((tick or self).energy_kwh.tolist())

    def save(self) -> Saved:
        return {"energy_kwh": self.energy_kwh, "error_kw": self.error_kw}

    def restore(self, saved: Saved) -> None:
        self.energy_kwh, self.error_kw = saved["energy_kwh"], saved["error_kw"]


class SubstationSimulator(BatchSimulator):
    """At each control step, the flywheels that are sites pose their problems."""

    inputs = "quote", "flywheel_tick"
    outputs = ("flywheel_problems",)

    def __init__(self, clock: Clock, flywheels: Flywheels, min_loss_price: float) -> None:
        super().__init__(clock, clock.step_s * clock.replan)
        self._flywheels = flywheels
        self._min_loss_price = min_loss_price

    def act(self, time_s: int, /, quote: Quote, flywheel_tick: FlywheelTick | None) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        prices = quote.expected(step, self.clock.horizon_end(step))
        costs = prices.day_ahead, loss_price(prices.import_price, self._min_loss_price), np.zeros_like(prices.day_ahead)
        stored = zip(self._flywheels.substations, self._flywheels.stored_kwh(flywheel_tick), strict=True)
        problems = [FlywheelProblem(self.clock.hours, s.flywheel, kwh, *costs) for s, kwh in stored if s.is_site]
        return {"flywheel_problems": problems}


class MpcSimulator(BatchSimulator):
    """Every few minutes, each flywheel's MPC gives a new order."""

    inputs = "transformer_plans", "dispatch", "flywheel_tick"
    outputs = ("orders",)

    def __init__(
        self,
        clock: Clock,
        checkpointer: Checkpointer,
        period_s: int,
        flywheels: Flywheels,
        controllers: Sequence[FlywheelMpc],
        first: int,
    ) -> None:
        """The flywheels that are sites have the dispatch's rows from `first` on."""
        super().__init__(clock, period_s)
        self._checkpointer, self._flywheels, self._controllers, self._first = (
            checkpointer,
            flywheels,
            controllers,
            first,
        )
        checkpointer.join("mpc", None)

    def act(
        self,
        time_s: int,
        /,
        transformer_plans: Sequence[TransformerPlan],
        dispatch: Dispatch,
        flywheel_tick: FlywheelTick | None,
    ) -> dict[str, Any]:
        step, within_s = divmod(time_s, self.clock.step_s)
        if not within_s and self._checkpointer.arrive_at("mpc", step):
            for controller in self._controllers:
                controller.forget()
        plans_kw = iter(dispatch.schedule.orders.battery_kw[self._first :])
        stored_kwh = self._flywheels.stored_kwh(flywheel_tick)
        parts = zip(self._flywheels.substations, self._controllers, stored_kwh, transformer_plans, strict=True)
        orders = [mpc.order(time_s, kwh, told, next(plans_kw) if s.is_site else None) for s, mpc, kwh, told in parts]
        return {"orders": orders}


class FlywheelSimulator(BatchSimulator):
    """Every few seconds, the secondary controller revises the order and the plant follows it as far as it can."""

    inputs = "orders", "transformer_kw"
    outputs = "flywheel_tick", "flywheel_ticks", "flywheel_reading"
    site_outputs = "flywheel_tick", ("p_kw", "energy_kwh")

    def __init__(self, clock: Clock, checkpointer: Checkpointer, period_s: int, flywheels: Flywheels) -> None:
        self._substations = substations = flywheels.substations
        super().__init__(clock, period_s, [substation.name for substation in substations])
        self._checkpointer, self._flywheels, self._hours = checkpointer, flywheels, period_s / 3600
        checkpointer.join("flywheels", flywheels)
        self._capacity_kwh = np.array([[substation.flywheel.capacity_kwh] for substation in substations])
        self._ticks: list[FlywheelTick] = []  # of the present control step

    def act(self, time_s: int, /, orders: Sequence[Order], transformer_kw: Floats | None) -> dict[str, Any]:
        last = self._ticks[-1] if self._ticks else None
        # The measurement is one step old. Carrying over its forecast error, not its level, lets a planned step pass.
        known = self._flywheels
        if last and transformer_kw is not None:
            known.error_kw = np.nan_to_num(
                transformer_kw - last.power_kw - [order.net_load_kw for order in last.orders]
            )
            known.energy_kwh = last.energy_kwh
        if time_s % self.clock.step_s == 0:
            self._checkpointer.arrive_at("flywheels", time_s // self.clock.step_s)
        tick = FlywheelTick(orders, *np.empty((4, len(orders))))
        for i, energy_kwh in enumerate(known.energy_kwh.tolist()):
            flywheel = self._substations[i].flywheel
            tick.revised_kw[i] = orders[i].revised_kw(
                orders[i].net_load_kw + known.error_kw[i] * self._substations[i].has_secondary
            )
            tick.power_kw[i] = flywheel.clip_kw(tick.revised_kw[i], energy_kwh, self._hours)
            tick.energy_kwh[i] = flywheel.after_kwh(energy_kwh, tick.power_kw[i], self._hours)
            tick.loss_kw[i] = tick.power_kw[i] - (tick.energy_kwh[i] - energy_kwh) / self._hours
        self._ticks = [*self._ticks, tick] if time_s % self.clock.step_s else [tick]
        if (time_s + self._period_s) % self.clock.step_s:
            return {"flywheel_tick": tick}
        mean_kw, loss_kw = np.mean([(each.power_kw, each.loss_kw) for each in self._ticks], axis=0)[..., None]
        reading = Reading.of_storage(mean_kw, loss_kw, tick.energy_kwh[:, None], self._capacity_kwh)
        return {"flywheel_tick": tick, "flywheel_ticks": self._ticks, "flywheel_reading": reading}
