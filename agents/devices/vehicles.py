"""A charging site for electric vehicles: its parameters, and the methods that make it an agent to derive from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field
from pydantic.dataclasses import dataclass

from dercosim.agents.devices.batch import DeviceSpec
from dercosim.agents.devices.stays import HOUR_S, Stays
from dercosim.agents.devices.store_problem import StoreProblem
from dercosim.agents.devices.vehicle_batch import VehicleBatch, split_key
from dercosim.agents.devices.visits import STRICT, NotNegative, Positive, Visit, Zone
from dercosim.agents.plugin_api import Action, Horizon, Model
from dercosim.models.clock import DAY_S, Clock
from dercosim.models.numerics.arrays import Floats


@dataclass(config=STRICT, kw_only=True)
class Vehicles:
    """One or more charging points, and the electric vehicles that visit them."""

    batch_name: ClassVar[str] = "vehicles"

    visits: Annotated[tuple[Visit, ...], Field(min_length=1)]
    """The visits of vehicles to the site. Visits that overlap are at different charging points."""
    limit_kw: Positive | None = None
    """The most power that all charging points together draw or give back. By default there is no limit."""
    efficiency: Annotated[float, Field(gt=0, le=1)] = 0.95
    """The efficiency of charging, and that of discharging."""
    wear_per_kwh: NotNegative = 0.05
    """The cost of each kWh that a vehicle gives back."""
    shortfall_per_kwh: Positive | None = None
    """The cost of each kWh that a vehicle lacks when it leaves. By default it is 50 times the run's mean import price,
    and at least twice the highest.
    """

    def __post_init__(self) -> None:
        self.gained_kwh: dict[str, float] = {}  # by each vehicle that is here, as far as `act` has charged it

    @classmethod
    def batch(cls, clock: Clock, specs: Sequence[DeviceSpec], shortfall_price: float) -> VehicleBatch:
        """Return the batch of these charging sites over a run."""
        start = clock.start.tz_convert(clock.zone)
        length_s = (clock.steps + clock.horizon) * clock.step_s
        stays = _make_stays([spec.parameters for spec in specs], start, length_s, shortfall_price)
        return VehicleBatch(clock, np.array([spec.row for spec in specs]), stays)

    def check_times(self, zone: Zone) -> None:
        """Raise a ValueError if, in this time zone, a vehicle does not leave after it has arrived."""
        for visit in self.visits:
            visit.single_span_s(zone)

    # A run uses the methods below only for a class that derives from this one. Each works on a batch of one site.

    @property
    def flexible_kw(self) -> float:
        return min(sum(visit.power_kw for visit in self.visits), self.limit_kw or np.inf)

    def state(self, horizon: Horizon) -> Model:
        """Formulate the plan of all vehicles that are known as the horizon begins."""
        statement = self._problem(horizon).statement()
        return Model(p_kw=statement.p_kw[0], constraints=statement.constraints, cost=statement.cost)

    def rule(self, horizon: Horizon) -> Floats:
        """Return the power in each step if every known vehicle charges at once, until it has what is due."""
        return np.asarray(self._problem(horizon).rule().p_kw[0])

    def act(self, now: Horizon, p_kw: float, q_kvar: float) -> Action:
        """Follow a set-point for one step, and report what the vehicles that leave in that step still lack."""
        batch = self._batch_of_one(now.times[0], now.hours, 1, now.shortfall_price, step=now.plan_age)
        feasible_kw = batch.feasible_kw(now.plan_age, np.array([p_kw], dtype=np.float64))
        done = batch.act(now.plan_age, feasible_kw)
        self.gained_kwh.clear()
        for key, gained_kwh in batch.save()["gained_kwh"][0].items():
            number, arrival = split_key(key)
            zone = self.visits[number].arrive.tzinfo or now.times.tz
            self.gained_kwh[f"{number} {arrival.astimezone(zone).isoformat()}"] = gained_kwh
        return Action(
            p_kw=done.p_kw.item(),
            energy_kwh=done.energy_kwh.item(),
            wear_cost=done.wear_cost.item(),
            supply_cost=done.supply_cost.item(),
            shortfall_kwh=done.shortfall_kwh.item(),
        )

    def owed_kwh_at(self, time: pd.Timestamp) -> float:
        """Return the energy that the vehicles parked at this time have yet to draw."""
        batch = self._batch_of_one(time, hours=1, horizon=1, shortfall_price=Horizon.shortfall_price)
        return float(batch.owed_kwh(0).item())

    def _problem(self, horizon: Horizon) -> StoreProblem:
        batch = self._batch_of_one(horizon.times[0], horizon.hours, len(horizon), horizon.shortfall_price)
        stores = batch.stores(0, horizon.import_price, horizon.later_price)
        return StoreProblem(stores=stores, site_count=1, hours=horizon.hours)

    def _batch_of_one(
        self, time: pd.Timestamp, hours: float, horizon: int, shortfall_price: float, step: int = 0
    ) -> VehicleBatch:
        """Return this site as it is at this time, as a batch that was planned in its step 0 and has reached `step`."""
        step_s = round(hours * HOUR_S)
        clock = Clock(
            start=time.tz_convert("UTC") - pd.Timedelta(seconds=step * step_s),
            zone=str(time.tzinfo),
            step_s=step_s,
            steps=step + 1,
            horizon=horizon,
            replan=step + 1,
            history=0,
            data_end=step + horizon,
        )
        batch = VehicleBatch(clock, np.array([0]), _make_stays([self], time, horizon * step_s, shortfall_price))
        batch.restore({"gained_kwh": [self.gained_kwh]})
        return batch


def _make_stays(sites: Sequence[Vehicles], start: pd.Timestamp, length_s: float, shortfall_price: float) -> Stays:
    """Return the stays that matter to plans within so many seconds from the start, which is in the run's time zone.

    A vehicle that is already here at the start has gained its share for the time gone by.
    """
    start_s = start.timestamp()
    spans_s = [span_s for site in sites for span_s in _visit_spans_s(site, start.tzinfo, start_s, start_s + length_s)]
    arrival_s = np.array([time_s for arrivals_s, _ in spans_s for time_s in arrivals_s])
    departure_s = np.array([time_s for _, departures_s in spans_s for time_s in departures_s])
    # A daily visit that lies within the hour which the clocks skip has no length, and does not take place.
    remaining = np.flatnonzero(departure_s > np.maximum(arrival_s, start_s))
    visit_of_stay = np.repeat(np.arange(len(spans_s)), [len(arrivals_s) for arrivals_s, _ in spans_s])[remaining]
    visits = [visit for site in sites for visit in site.visits]
    site_of_stay = np.repeat(np.arange(len(sites)), [len(site.visits) for site in sites])[visit_of_stay]

    def of_visits(name: str) -> Floats:
        return np.array([getattr(visit, name) for visit in visits], dtype=np.float64)[visit_of_stay]

    def of_sites(name: str, default: float = 0.0) -> Floats:
        return np.array([getattr(site, name) or default for site in sites], dtype=np.float64)[site_of_stay]

    stays = Stays(
        site=site_of_stay,
        visit=np.array([number for site in sites for number in range(len(site.visits))])[visit_of_stay],
        arrival_s=arrival_s[remaining],
        departure_s=departure_s[remaining],
        gained_kwh=np.zeros(len(remaining)),
        energy_kwh=of_visits("energy_kwh"),
        power_kw=of_visits("power_kw"),
        discharge_kw=of_visits("discharge_kw"),
        below_kwh=of_visits("below_kwh"),
        above_kwh=of_visits("above_kwh"),
        announced=of_visits("announced") > 0,
        limit_kw=of_sites("limit_kw", np.inf),
        efficiency=of_sites("efficiency"),
        wear_per_kwh=of_sites("wear_per_kwh"),
        shortfall_per_kwh=of_sites("shortfall_per_kwh", shortfall_price),
    )
    gone_by = np.maximum(start_s - stays.arrival_s, 0) / (stays.departure_s - stays.arrival_s)
    return replace(stays, gained_kwh=gone_by * stays.energy_kwh)


def _visit_spans_s(
    site: Vehicles, zone: Zone, start_s: float, end_s: float
) -> Iterator[tuple[list[float], list[float]]]:
    """Yield the arrivals and the departures of each of a site's visits.

    A plan reaches to the departure of each vehicle that comes before the end, so daily visits are repeated that far.
    """
    single_spans_s = [visit.single_span_s(zone) for visit in site.visits]
    departures_s = [span_s[1] for span_s in single_spans_s if span_s and span_s[0] < end_s]
    reach_s = max([end_s + 2 * DAY_S, *departures_s])
    for visit, span_s in zip(site.visits, single_spans_s, strict=True):
        if span_s:
            yield [span_s[0]], [span_s[1]]
        else:
            arrivals_s, daily_departures_s = visit.daily_spans_s(zone, start_s, reach_s)
            yield arrivals_s.tolist(), daily_departures_s.tolist()
