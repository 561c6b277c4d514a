"""All flywheel substations of a run as one object, which acts on three time scales."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dercosim.agents.contract import loss_price
from dercosim.agents.market.quote import Quote
from dercosim.agents.problem import Problem
from dercosim.agents.substation.control import FlywheelMpc, FlywheelSubstation, Order
from dercosim.agents.substation.coordinated_flywheel import FlywheelProblem
from dercosim.agents.transformer_plan import TransformerPlan
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.plant import Reading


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


class FlywheelGroup:
    """The substations' flywheels, their controllers, and what those last measured.

    Flywheels that are sites `pose` their problems at each coordination. Every few minutes the MPCs give new `orders`.
    Every few seconds the secondary controllers `measure` the transformers, and the flywheels `follow` revised orders.
    """

    def __init__(
        self,
        clock: Clock,
        substations: Sequence[FlywheelSubstation],
        event_log: EventLog,
        *,
        mpc_step_s: int,
        secondary_step_s: int,
        min_loss_price: float,
    ) -> None:
        self.substations = substations
        self.mpc_step_s = mpc_step_s
        self.secondary_step_s = secondary_step_s
        self._clock = clock
        self._min_loss_price = min_loss_price
        self._mpcs = [FlywheelMpc(substation, clock.step_s, mpc_step_s, event_log) for substation in substations]
        self._capacity_kwh = np.array([[substation.flywheel.capacity_kwh] for substation in substations])
        self._energy_kwh = np.array([substation.initial_kwh for substation in substations])
        self._error_kw = np.zeros(len(substations))  # of the forecast net load

    def pose(self, step: int, quote: Quote, last_tick: FlywheelTick | None) -> list[Problem]:
        """The problems of the flywheels that are sites, for the horizon that begins with a step."""
        prices = quote.expected(step, self._clock.horizon_end(step))
        return [
            FlywheelProblem(
                hours=self._clock.hours,
                flywheel=substation.flywheel,
                energy_kwh=energy_kwh,
                price=prices.day_ahead,
                loss_price=loss_price(prices.import_price, self._min_loss_price),
                direction=np.zeros_like(prices.day_ahead),
            )
            for substation, energy_kwh in zip(self.substations, self._stored_kwh(last_tick), strict=True)
            if substation.is_site
        ]

    def orders(
        self,
        time_s: int,
        transformer_plans: Sequence[TransformerPlan],
        scheduled_kw: Floats,
        last_tick: FlywheelTick | None,
    ) -> list[Order]:
        """Solve each flywheel's MPC. `scheduled_kw` has a row for each flywheel that is a site."""
        site_plans_kw = iter(scheduled_kw)
        stored_kwh = self._stored_kwh(last_tick)
        orders = []
        for row, substation in enumerate(self.substations):
            plan_kw = next(site_plans_kw) if substation.is_site else None
            orders.append(self._mpcs[row].order(time_s, stored_kwh[row], transformer_plans[row], plan_kw))
        return orders

    def measure(self, last_tick: FlywheelTick, transformer_kw: Floats) -> None:
        """Take in the transformers' power during the last tick, and the energy that it left."""
        # The measurement is one step old. Carrying over its forecast error, not its level, lets a planned step pass.
        forecast_kw = [order.net_load_kw for order in last_tick.orders]
        self._error_kw = np.nan_to_num(transformer_kw - last_tick.power_kw - forecast_kw)
        self._energy_kwh = last_tick.energy_kwh

    def follow(self, orders: Sequence[Order]) -> FlywheelTick:
        """Revise the orders by the last measurement, and have each flywheel follow its own as far as it can."""
        hours = self.secondary_step_s / 3600
        revised_kw, power_kw, energy_kwh, loss_kw = np.empty((4, len(orders)))
        for row, before_kwh in enumerate(self._energy_kwh.tolist()):
            substation = self.substations[row]
            net_load_kw = orders[row].net_load_kw
            if substation.has_secondary:
                net_load_kw += self._error_kw[row]
            revised_kw[row] = orders[row].revised_kw(net_load_kw)
            power_kw[row] = substation.flywheel.clip_kw(revised_kw[row], before_kwh, hours)
            energy_kwh[row] = substation.flywheel.after_kwh(before_kwh, power_kw[row], hours)
            loss_kw[row] = power_kw[row] - (energy_kwh[row] - before_kwh) / hours
        return FlywheelTick(
            orders=orders, revised_kw=revised_kw, power_kw=power_kw, energy_kwh=energy_kwh, loss_kw=loss_kw
        )

    def reading(self, ticks: Sequence[FlywheelTick]) -> Reading:
        """What the flywheels' meters read over the ticks of one control step."""
        power_kw, loss_kw = np.mean([(tick.power_kw, tick.loss_kw) for tick in ticks], axis=0)[..., None]
        energy_kwh = ticks[-1].energy_kwh[:, None]
        return Reading.of_storage(
            power_kw=power_kw, loss_kw=loss_kw, energy_kwh=energy_kwh, capacity_kwh=self._capacity_kwh
        )

    def drop_warm_starts(self) -> None:
        """Drop the MPCs' warm starts, which `save` leaves out."""
        for mpc in self._mpcs:
            mpc.drop_warm_starts()

    def save(self) -> Saved:
        return {"energy_kwh": self._energy_kwh, "error_kw": self._error_kw}

    def restore(self, saved: Saved) -> None:
        self._energy_kwh = saved["energy_kwh"]
        self._error_kw = saved["error_kw"]

    def _stored_kwh(self, last_tick: FlywheelTick | None) -> list[float]:
        """Each flywheel's energy now. Before the first tick, that is the initial or the restored energy."""
        energy_kwh = self._energy_kwh if last_tick is None else last_tick.energy_kwh
        return list(energy_kwh.tolist())
