"""What prosumers and producers share: they read their meters, forecast, and pose their sites' problems."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dercosim.agents.contract import END_VALUE, usual_price
from dercosim.agents.forecast.history import SiteForecasts
from dercosim.agents.market.agent import Auction, Bid, Quote
from dercosim.agents.plugin_api import NO_PRICES
from dercosim.agents.problem import Problem
from dercosim.agents.site.standard import Meter, SiteProblem
from dercosim.models.checkpointing import Saved, restore_each
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.plant import Conditions, Devices, Reading


class ProblemBuilder:
    """It poses the problem of the sites behind one meter, where the standard problem cannot describe them."""

    rows: slice

    def pose(self, step: int, standard: SiteProblem, has_contract: Bools, later_price: Floats) -> Problem | None:
        """Its sites' problem, or None if `standard` describes them over this horizon.

        `later_price` is the import price that is expected in the steps after the horizon.
        """
        raise NotImplementedError

    def observe(self, step: int, reading: Reading) -> None:
        """`reading` is of its own sites."""

    def save(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass


@dataclass(frozen=True)
class SiteData:
    """The sites of one kind of owner."""

    names: Sequence[str]
    devices: Devices  # as their planners take them to be
    builders: Sequence[ProblemBuilder]


class SiteAgents:
    def __init__(self, clock: Clock, site_data: SiteData, forecasts: SiteForecasts, event_log: EventLog) -> None:
        self.names = np.array(site_data.names)
        self._clock, self._devices, self._forecasts, self._event_log = clock, site_data.devices, forecasts, event_log
        self._builders = site_data.builders
        battery = site_data.devices.battery
        self._energy_kwh = battery.initial_kwh
        outside = (battery.initial_kwh < battery.min_kwh) | (battery.initial_kwh > battery.max_kwh)
        what = "the battery starts outside its range; optimisers bring it back at full power"
        event_log.note(0, "battery_range", self.names[outside[:, 0]], what)

    def observe(self, step: int, reading: Reading) -> None:
        self._forecasts.observe(step, reading)
        self._energy_kwh = reading.energy_kwh
        self._devices = replace(self._devices, battery=self._devices.battery.faded(reading.capacity_kwh))
        for builder in self._builders:
            builder.observe(step, reading.take(builder.rows))

    def forget(self) -> None:
        """Drop the solvers' warm starts, which a checkpoint does not hold."""

    def save(self) -> Saved:
        builders, battery = [each.save() for each in self._builders], self._devices.battery.save()
        return {
            "energy_kwh": self._energy_kwh,
            "battery": battery,
            "outlook": self._forecasts.save(),
            "stewards": builders,
        }

    def restore(self, saved: Saved) -> None:
        self._energy_kwh = saved["energy_kwh"]
        self._devices = replace(self._devices, battery=replace(self._devices.battery, **saved["battery"]))
        self._forecasts.restore(saved["outlook"])
        restore_each(self._builders, saved["stewards"])

    def bid(self, auction: Auction, quote: Quote) -> list[Bid]:
        raise NotImplementedError

    def pose(self, step: int, quote: Quote) -> list[Problem]:
        """Problems that run through the sites in order."""
        raise NotImplementedError

    def _posed(
        self,
        step: int,
        devices: Devices,
        meter: Meter,
        has_contract: Bools,
        decided_kw: Floats | None = None,
        later_price: Floats = NO_PRICES,
    ) -> list[Problem]:
        """`decided_kw` is the power of batteries that take no part in the coordination, and NaN for the others."""
        expected = self._forecasts.predict(step, step, self._clock.horizon_end(step))
        standard = self._standard(devices, meter, expected, self._energy_kwh)
        if decided_kw is not None and not np.isnan(decided_kw).all():
            standard = standard.deciding(decided_kw)
        problems: list[Problem] = []
        short, done = standard.short_of_target(), 0
        for builder in self._builders:
            rows = builder.rows
            own = builder.pose(step, standard.take(rows), has_contract[rows.start], later_price)
            if own is None:
                continue
            problems += [standard.take(slice(done, rows.start)), own]
            short[rows], done = False, rows.stop
        problems.append(standard.take(slice(done, None)) if done else standard)
        what = "the battery cannot reach final_soc within the horizon; optimisers charge it as far as it goes"
        self._event_log.note(step, "end_target", self.names[short], what)
        return [problem for problem in problems if len(problem)]

    def _standard(self, devices: Devices, meter: Meter, expected: Conditions, energy_kwh: Floats) -> SiteProblem:
        available_kw = np.clip(expected.available_kw, 0, devices.pv_inverter.kva)
        return SiteProblem(
            hours=self._clock.hours,
            devices=devices,
            meter=meter,
            load_kw=expected.load_kw,
            load_kvar=expected.load_kvar,
            available_kw=available_kw,
            energy_kwh=energy_kwh,
            direction=np.zeros_like(expected.load_kw),
            end_value=END_VALUE * usual_price(meter.buy, meter.sell),
        )
