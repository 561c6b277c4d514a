"""Electric vehicles at one or more charging points. Their visits are booked, so they are known ahead.

Over intervals of h hours, of which a vehicle is present for the share a, the plan solves

    minimise   bill + Σ h·wear·discharge + Σ_later h·expected price·charge + shortfall price·(due − gained)⁺
    subject to charge/power + discharge/discharge power ≤ a
               gained' = gained + h·(η·charge − discharge/η),   −below ≤ gained ≤ due + above
               |Σ_vehicles (charge − discharge)| ≤ limit

The intervals are the horizon's steps, and then later ones until the last of its vehicles has left. What is put off
beyond the horizon therefore has a price, and must fit within the shared limit.
"""

import datetime as dt
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass
from scipy import sparse

from dercosim.agents.plugin_api import Action, Horizon, Model
from dercosim.models.numerics.arrays import Floats

_STRICT = ConfigDict(extra="forbid", allow_inf_nan=False)
_ROUNDING_KWH = 0.01
_ROUNDING_H = 1e-9
_HOUR = pd.Timedelta(hours=1)
# Later intervals have no price for the grid's losses and limits, so without this share on top all duties would wait.
_LATER_PREMIUM = 0.05
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]


@dataclass(config=_STRICT, frozen=True, kw_only=True)
class Visit:
    """With times of day it comes every day. Energies are in the vehicle's battery, and count from its arrival."""

    arrive: dt.datetime | dt.time
    depart: dt.datetime | dt.time
    energy_kwh: NotNegative  # due
    power_kw: Positive = 11.0
    discharge_kw: NotNegative = 0.0
    below_kwh: NotNegative = 0.0  # how far it may be discharged below where it arrived
    above_kwh: NotNegative = 0.0  # how far it may be charged above what is due

    def __post_init__(self) -> None:
        if isinstance(self.arrive, dt.time) != isinstance(self.depart, dt.time):
            raise ValueError("arrive and depart must both be times of day, or both have dates")
        if (self.arrive.tzinfo is None) == (self.depart.tzinfo is None):  # or else their order depends on the zone
            self._dated(dt.UTC)

    def spans(self, start: pd.Timestamp, end: pd.Timestamp) -> Iterator[tuple[pd.Timestamp, pd.Timestamp]]:
        """The arrivals and departures that may meet these times. A time without an offset is in their zone."""
        if dated := self._dated(start.tzinfo):
            yield dated
        elif isinstance(self.arrive, dt.time) and isinstance(self.depart, dt.time):
            overnight = self.depart.replace(tzinfo=None) <= self.arrive.replace(tzinfo=None)
            for day in pd.date_range(start.date() - dt.timedelta(days=1), end.date()):
                last_day = day + pd.Timedelta(days=1) if overnight else day
                arrival = _zoned(dt.datetime.combine(day, self.arrive), start.tzinfo)
                yield arrival, _zoned(dt.datetime.combine(last_day, self.depart), start.tzinfo)

    def _dated(self, zone: dt.tzinfo | None) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        """Its one arrival and departure, unless it comes every day."""
        if not isinstance(self.arrive, dt.datetime) or not isinstance(self.depart, dt.datetime):
            return None
        arrival, departure = _zoned(self.arrive, zone), _zoned(self.depart, zone)
        if departure <= arrival:
            raise ValueError("depart must be after arrive")
        return arrival, departure


def _zoned(moment: dt.datetime, zone: dt.tzinfo | None) -> pd.Timestamp:
    stamp = pd.Timestamp(moment)
    return stamp if stamp.tz else stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


class _Stay(NamedTuple):
    """One arrival and departure, in hours from now."""

    key: str
    visit: Visit
    from_h: float
    to_h: float
    gained_kwh: float

    @property
    def due_kwh(self) -> float:
        return max(self.visit.energy_kwh - self.gained_kwh, 0)

    def present(self, edges_h: Floats) -> Floats:
        """The share of each interval for which the vehicle is here."""
        return np.diff(np.clip(edges_h, self.from_h, self.to_h)) / np.diff(edges_h)


@dataclass(config=_STRICT, kw_only=True)
class Vehicles:
    visits: Annotated[tuple[Visit, ...], Field(min_length=1)]
    limit_kw: Positive | None = None  # of all charging points together, either way
    efficiency: Annotated[float, Field(gt=0, le=1)] = 0.95  # of charging, and of discharging
    wear_per_kwh: NotNegative = 0.05  # discharged
    shortfall_per_kwh: Positive | None = None  # by default the run's price of a shortfall

    def __post_init__(self) -> None:
        self.gained_kwh: dict[str, float] = {}  # by each vehicle that is here

    @property
    def flexible_kw(self) -> float:
        return min(sum(visit.power_kw for visit in self.visits), self.limit_kw or np.inf)

    def state(self, horizon: Horizon) -> Model:
        steps = len(horizon)
        stays = self._stays(horizon.times[0], steps * horizon.hours)
        if not stays:
            return Model(cp.Constant(np.zeros(steps)))
        if self.limit_kw:  # vehicles that come after the horizon need their part of it too
            stays = self._stays(horizon.times[0], max(stays[-1].to_h, steps * horizon.hours))
        edges_h, later_price = _intervals(horizon, stays)
        hours = np.diff(edges_h)
        p_kw, cost = cp.Constant(np.zeros(len(hours))), cp.Constant(0.0)
        constraints: list[cp.Constraint] = []
        for stay in stays:
            visit, present = stay.visit, stay.present(edges_h)
            here = np.flatnonzero(present)
            charge = cp.Variable(len(here), bounds=[0, present[here]])
            own_kw = visit.power_kw * charge
            stored_kw = self.efficiency * own_kw
            if visit.discharge_kw:
                discharge = cp.Variable(len(here), bounds=[0, present[here]])
                out_kw = cp.multiply(np.where(here < steps, visit.discharge_kw, 0), discharge)
                own_kw = own_kw - out_kw
                stored_kw = stored_kw - out_kw / self.efficiency
                constraints.append(charge + discharge <= present[here])
                cost += self.wear_per_kwh * hours[here] @ out_kw
            path_kwh = stay.gained_kwh + cp.cumsum(cp.multiply(hours[here], stored_kw))
            constraints.append(path_kwh >= min(-visit.below_kwh, stay.gained_kwh))
            constraints.append(path_kwh <= max(visit.energy_kwh + visit.above_kwh, stay.gained_kwh))
            cost += self._shortfall_price(horizon) * cp.pos(visit.energy_kwh - path_kwh[-1])
            p_kw += sparse.eye_array(len(hours), format="csc")[:, here] @ own_kw
        if self.limit_kw:
            constraints += [p_kw <= self.limit_kw, p_kw >= -self.limit_kw]
        if later_price.size:
            cost += (hours[steps:] * later_price) @ p_kw[steps:]
        return Model(p_kw[:steps], constraints, cost)

    def rule(self, horizon: Horizon) -> Floats:
        """Each charges at once, until it has what is due."""
        edges_h = horizon.hours * np.arange(len(horizon) + 1.0)
        p_kw = np.zeros(len(horizon))
        for stay in self._stays(horizon.times[0], edges_h[-1]):
            room_kw = np.minimum(stay.visit.power_kw * stay.present(edges_h), (self.limit_kw or np.inf) - p_kw)
            needed_kw = stay.due_kwh / self.efficiency / horizon.hours
            p_kw += np.diff(np.minimum(room_kw.cumsum(), needed_kw), prepend=0)
        return p_kw

    def act(self, now: Horizon, p_kw: float, q_kvar: float) -> Action:
        """Follow a set-point for one step, and book what the vehicles that leave in it still lack."""
        stays = self._stays(now.times[0], now.hours)
        limit_kw = self.limit_kw or np.inf
        each_kw = self._shared(stays, now.hours, float(np.clip(p_kw, -limit_kw, limit_kw)))
        short_kwh = 0.0
        for stay, kw in zip(stays, each_kw.tolist(), strict=True):
            stored_kw = kw * self.efficiency if kw > 0 else kw / self.efficiency
            self.gained_kwh[stay.key] = stay.gained_kwh + now.hours * stored_kw
            if stay.to_h <= now.hours + _ROUNDING_H:
                missing_kwh = stay.visit.energy_kwh - self.gained_kwh.pop(stay.key)
                if missing_kwh > _ROUNDING_KWH:
                    short_kwh += missing_kwh
        return Action(
            each_kw.sum(),
            energy_kwh=sum(self.gained_kwh.values()),
            wear_cost=self.wear_per_kwh * now.hours * np.maximum(-each_kw, 0).sum(),
            supply_cost=self._shortfall_price(now) * short_kwh,
            shortfall_kwh=short_kwh,
        )

    def owed_kwh_at(self, time: pd.Timestamp) -> float:
        """The energy that the vehicles parked at this time have yet to draw."""
        return sum(stay.due_kwh for stay in self._stays(time, 0)) / self.efficiency

    def _shortfall_price(self, horizon: Horizon) -> float:
        return self.shortfall_per_kwh or horizon.shortfall_price

    def _shared(self, stays: list[_Stay], hours: float, p_kw: float) -> Floats:
        """Each vehicle's part of a set-point. Those with least time to spare are served first."""
        eta = self.efficiency
        low_kw, high_kw, spare_h, rated_kw = np.zeros((4, len(stays)))
        for k, stay in enumerate(stays):
            visit, present = stay.visit, stay.present(np.array([0, hours])).item()
            low_kw[k] = -np.clip((stay.gained_kwh + visit.below_kwh) * eta / hours, 0, visit.discharge_kw * present)
            lacking_kwh = visit.energy_kwh - stay.gained_kwh
            high_kw[k] = np.clip((lacking_kwh + visit.above_kwh) / eta / hours, 0, visit.power_kw * present)
            spare_h[k] = max(stay.to_h - hours, 0) - lacking_kwh / eta / visit.power_kw
            rated_kw[k] = visit.power_kw

        def powers_kw(level_h: float) -> Floats:
            """Those that leave each vehicle this much time to spare."""
            wanted_kw = (level_h - spare_h) * rated_kw / hours
            return np.clip(np.where(wanted_kw > 0, wanted_kw, wanted_kw * eta**2), low_kw, high_kw)

        low_h = spare_h.min(initial=0) - 1e3
        high_h = spare_h.max(initial=0) + 1e3
        for _ in range(60):
            middle_h = (low_h + high_h) / 2
            if powers_kw(middle_h).sum() >= p_kw:
                high_h = middle_h
            else:
                low_h = middle_h
        return powers_kw(high_h)

    def _stays(self, start: pd.Timestamp, length_h: float) -> list[_Stay]:
        """Those that meet so many hours from the start, with the first to leave first.

        A vehicle that is already here as the run begins has its share for the time gone by.
        """
        stays = []
        for k, visit in enumerate(self.visits):
            for arrival, departure in visit.spans(start, start + length_h * _HOUR):
                from_h = (arrival - start) / _HOUR
                to_h = (departure - start) / _HOUR
                if from_h < length_h - _ROUNDING_H and to_h > max(from_h, 0) + _ROUNDING_H:
                    key = f"{k} {arrival.isoformat()}"
                    so_far_kwh = visit.energy_kwh * max(-from_h, 0) / (to_h - from_h)
                    stays.append(_Stay(key, visit, from_h, to_h, self.gained_kwh.get(key, so_far_kwh)))
        return sorted(stays, key=lambda stay: stay.to_h)


def _intervals(horizon: Horizon, stays: list[_Stay]) -> tuple[Floats, Floats]:
    """The edges, in hours, of the horizon's steps and the intervals after it; and the price of each of the latter.

    Later intervals are steps for as long as their prices are expected, and are also cut where a vehicle comes or goes.
    """
    steps = len(horizon)
    expected = horizon.later_price if horizon.later_price.size else horizon.import_price.mean(keepdims=True)
    steps_h = horizon.hours * np.arange(steps + len(expected) + 1.0)
    cuts_h = np.unique(np.round([*steps_h, *(edge for stay in stays for edge in (stay.from_h, stay.to_h))], 6))
    later_h = cuts_h[(cuts_h > steps_h[steps] + 1e-6) & (cuts_h < stays[-1].to_h + 1e-6)]
    edges_h = np.append(steps_h[: steps + 1], later_h)
    middles_h = (edges_h[steps:-1] + later_h) / 2
    index = np.minimum((middles_h / horizon.hours).astype(int) - steps, len(expected))
    price = np.append(expected, expected.mean())[index]
    return edges_h, price + _LATER_PREMIUM * np.abs(expected).mean()
