"""What prosumers and producers share: they read their meters, forecast, and pose their sites' problems."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dercosim.agents.contract import END_VALUE, usual_price
from dercosim.agents.devices.batch import DeviceBatch
from dercosim.agents.devices.stores import Stores
from dercosim.agents.forecast.history import SiteForecasts
from dercosim.agents.market.auction import Auction, Bid
from dercosim.agents.market.quote import Quote
from dercosim.agents.plugin_api import NO_PRICES
from dercosim.agents.problem import Problem
from dercosim.agents.site.meter import Meter
from dercosim.agents.site.standard import SiteProblem
from dercosim.agents.site.unmet_load import without_unmet_load
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.plant import Conditions, Devices, Reading


class ProblemBuilder:
    """It poses the problem of the sites behind one meter, where the standard problem cannot describe them."""

    rows: slice
    is_fallback = False  # it is asked only for horizons in which the site model cannot keep its meter's limits
    has_state = False  # without it, it is not shown the readings, and a checkpoint leaves it out
    list_position: int | None = None  # of its state, in a checkpoint that lists the states without their rows

    def pose(self, step: int, standard: SiteProblem, has_contract: Bools, later_price: Floats) -> Problem:
        """Its sites' problem, given the standard problem of those sites.

        `later_price` is the import price that is expected in the steps after the horizon.
        """
        raise NotImplementedError

    def observe(self, step: int, reading: Reading) -> None:
        """Take in what the meters of its own sites read in a step."""

    def save(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass


@dataclass(frozen=True)
class SiteData:
    """What the agents of one kind of site know of those sites before the run."""

    names: Sequence[str]
    devices: Devices  # as their planners take them to be
    builders: Sequence[ProblemBuilder]
    device_batches: Sequence[DeviceBatch] = ()


class SiteAgents:
    """The agents of all sites of one kind. They know their devices and their meters' past, but not the future."""

    def __init__(self, clock: Clock, site_data: SiteData, forecasts: SiteForecasts, event_log: EventLog) -> None:
        self.names = np.array(site_data.names)
        self._clock = clock
        self._devices = site_data.devices
        self._builders = site_data.builders
        self._stateful_builders = [builder for builder in site_data.builders if builder.has_state]
        self._builder_rows = np.array([builder.rows.start for builder in site_data.builders], dtype=np.int64)
        self._is_fallback = np.array([builder.is_fallback for builder in site_data.builders], dtype=bool)
        self._device_batches = site_data.device_batches
        self._forecasts = forecasts
        self._event_log = event_log
        battery = site_data.devices.battery
        self._energy_kwh = battery.initial_kwh
        outside = (battery.initial_kwh < battery.min_kwh) | (battery.initial_kwh > battery.max_kwh)
        what = "the battery starts outside its range; optimisers bring it back at full power"
        event_log.note(0, "battery_range", self.names[outside[:, 0]], what)

    def observe(self, step: int, reading: Reading) -> None:
        """Take in what the sites' meters read in a step that is over."""
        self._forecasts.observe(step, reading)
        self._energy_kwh = reading.energy_kwh
        self._devices = replace(self._devices, battery=self._devices.battery.faded(reading.capacity_kwh))
        for builder in self._stateful_builders:
            builder.observe(step, reading.take(builder.rows))

    def drop_warm_starts(self) -> None:
        """Drop the solvers' warm starts, which a checkpoint does not hold."""

    def save(self) -> Saved:
        return {
            "energy_kwh": self._energy_kwh,
            "battery": self._devices.battery.save(),
            "outlook": self._forecasts.save(),
            "meters": {str(builder.rows.start): builder.save() for builder in self._stateful_builders},
        }

    def restore(self, saved: Saved) -> None:
        self._energy_kwh = saved["energy_kwh"]
        battery = replace(self._devices.battery, **saved["battery"])
        self._devices = replace(self._devices, battery=battery)
        self._forecasts.restore(saved["outlook"])
        listed = [state for state in saved.get("stewards", ()) if state]  # as the first release saved them
        for builder in self._stateful_builders:
            if "meters" in saved:
                builder.restore(saved["meters"][str(builder.rows.start)])
            elif builder.list_position is not None:
                builder.restore(listed[builder.list_position])

    def bid(self, auction: Auction, quote: Quote) -> list[Bid]:
        """The sites' bids in an auction whose gate is closing."""
        raise NotImplementedError

    def pose(self, step: int, quote: Quote) -> list[Problem]:
        """The problems of the horizon that begins with a step. They run through the sites in order."""
        raise NotImplementedError

    def _pose_problems(
        self,
        step: int,
        devices: Devices,
        meter: Meter,
        has_contract: Bools,
        decided_kw: Floats | None = None,
        later_price: Floats = NO_PRICES,
    ) -> list[Problem]:
        """The standard problem of the sites, cut around each meter that the kernel cannot solve.

        `decided_kw` is the power of batteries that take no part in the coordination, and NaN for the others.
        """
        expected = self._predict(step, step, self._clock.horizon_end(step))
        standard = self._standard_problem(devices, meter, expected, self._energy_kwh)
        if self._device_batches:
            stores = Stores.stack([batch.stores(step, meter.buy[0], later_price) for batch in self._device_batches])
            standard = standard.with_stores(stores)
        if decided_kw is not None and not np.isnan(decided_kw).all():
            standard = standard.with_decided_batteries(decided_kw)
        whole_load = standard
        is_due = ~self._is_fallback
        if self._is_fallback.any():
            standard, is_exact = without_unmet_load(whole_load)
            is_due |= ~is_exact[self._builder_rows]
        short = standard.short_of_target()
        apart: dict[int, Problem] = {}  # by the first row of the meter
        for number in np.flatnonzero(is_due).tolist():
            builder = self._builders[number]
            rows = builder.rows
            apart[rows.start] = builder.pose(step, whole_load.take(rows), has_contract[rows.start], later_price)
            short[rows] = False
        for rows in _meters_with_competing_stores(standard):
            if rows.start not in apart:
                apart[rows.start] = standard.take(rows)
        problems: list[Problem] = []
        next_row = 0
        for first_row, problem in sorted(apart.items()):
            if first_row > next_row:
                problems.append(standard.take(slice(next_row, first_row)))
            problems.append(problem)
            next_row = first_row + len(problem)
        if next_row < len(standard):
            problems.append(standard.take(slice(next_row, None)) if next_row else standard)
        what = "the battery cannot reach final_soc within the horizon; optimisers charge it as far as it goes"
        self._event_log.note(step, "end_target", self.names[short], what)
        return problems

    def _predict(self, now: int, first: int, end: int) -> Conditions:
        """The forecasts of these steps. A built-in device has no load, as its power is planned and not forecast."""
        expected = self._forecasts.predict(now, first, end)
        for batch in self._device_batches:
            expected.load_kw[batch.rows] = 0
        return expected

    def _standard_problem(
        self, devices: Devices, meter: Meter, expected: Conditions, energy_kwh: Floats
    ) -> SiteProblem:
        """The standard problem of all the sites, under a forecast and from this stored energy."""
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


def _meters_with_competing_stores(problem: SiteProblem) -> list[slice]:
    """The rows of each meter at which a site's stores compete for its limit, as at a depot. The kernel takes none."""
    if problem.stores is None:
        return []
    competes = problem.stores.competing_sites(len(problem))
    meter = problem.meter
    edges = [*meter.owners.tolist(), len(problem)]
    return [slice(edges[number], edges[number + 1]) for number in np.unique(meter.of_site[competes])]
