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
# Later intervals have no price for the grid's losses and limits, so without this share on top all charging would wait.
_LATER_PREMIUM = 0.05
_BISECTIONS = 60
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]


@dataclass(config=_STRICT, frozen=True, kw_only=True)
class Visit:
    """A vehicle's booked visit to a charging point. With times of day, the vehicle comes every day.

    Energies are in the vehicle's battery, and count from its arrival.
    """

    arrive: dt.datetime | dt.time
    depart: dt.datetime | dt.time
    energy_kwh: NotNegative  # due at departure
    power_kw: Positive = 11.0
    discharge_kw: NotNegative = 0.0
    below_kwh: NotNegative = 0.0  # how far the vehicle may be discharged below where it arrived
    above_kwh: NotNegative = 0.0  # how far the vehicle may be charged above what is due

    def __post_init__(self) -> None:
        if isinstance(self.arrive, dt.time) != isinstance(self.depart, dt.time):
            raise ValueError("arrive and depart must both be times of day, or both have dates")
        # If only one has an offset, their order depends on the zone, and cannot be checked yet.
        if (self.arrive.tzinfo is None) == (self.depart.tzinfo is None):
            self._single_span(dt.UTC)

    def spans(self, start: pd.Timestamp, end: pd.Timestamp) -> Iterator[tuple[pd.Timestamp, pd.Timestamp]]:
        """Yield the arrivals and departures that may overlap the time from `start` to `end`.

        A time without an offset is taken to be in the zone of `start`.
        """
        single_span = self._single_span(start.tzinfo)
        if single_span:
            yield single_span
        elif isinstance(self.arrive, dt.time) and isinstance(self.depart, dt.time):
            overnight = self.depart.replace(tzinfo=None) <= self.arrive.replace(tzinfo=None)
            for day in pd.date_range(start.date() - dt.timedelta(days=1), end.date()):
                last_day = day + pd.Timedelta(days=1) if overnight else day
                arrival = _localise(dt.datetime.combine(day, self.arrive), start.tzinfo)
                departure = _localise(dt.datetime.combine(last_day, self.depart), start.tzinfo)
                yield arrival, departure

    def _single_span(self, zone: dt.tzinfo | None) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        """Return the one arrival and departure, after checking their order, or None for a daily visit."""
        if not isinstance(self.arrive, dt.datetime) or not isinstance(self.depart, dt.datetime):
            return None
        arrival = _localise(self.arrive, zone)
        departure = _localise(self.depart, zone)
        if departure <= arrival:
            raise ValueError("depart must be after arrive")
        return arrival, departure


def _localise(moment: dt.datetime, zone: dt.tzinfo | None) -> pd.Timestamp:
    """Return the moment as a timestamp, in this zone unless it has an offset of its own."""
    stamp = pd.Timestamp(moment)
    return stamp if stamp.tz else stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


class _Stay(NamedTuple):
    """One arrival and departure of a vehicle, in hours from now."""

    key: str  # in `Vehicles.gained_kwh`
    visit: Visit
    from_h: float
    to_h: float
    gained_kwh: float  # since the vehicle arrived

    @property
    def due_kwh(self) -> float:
        """The energy that the vehicle has yet to gain."""
        return max(self.visit.energy_kwh - self.gained_kwh, 0)

    def presence(self, edges_h: Floats) -> Floats:
        """Return the share of each interval for which the vehicle is here."""
        return np.diff(np.clip(edges_h, self.from_h, self.to_h)) / np.diff(edges_h)


class _StayModel(NamedTuple):
    """One stay's part of the plan, over all intervals."""

    p_kw: cp.Expression
    constraints: list[cp.Constraint]
    costs: list[cp.Expression]


@dataclass(config=_STRICT, kw_only=True)
class Vehicles:
    """The agent of one or more charging points, and of the electric vehicles that visit them."""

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
        """Formulate the plan of all vehicles, whose equations are in the module's docstring."""
        steps = len(horizon)
        horizon_h = steps * horizon.hours
        stays = self._stays(horizon.times[0], horizon_h)
        if not stays:
            return Model(p_kw=cp.Constant(np.zeros(steps)))
        if self.limit_kw:  # vehicles that come after the horizon need their share of the limit too
            stays = self._stays(horizon.times[0], max(stays[-1].to_h, horizon_h))
        edges_h, later_price = _intervals(horizon, stays)
        hours = np.diff(edges_h)

        p_kw = cp.Constant(np.zeros(len(hours)))
        cost = cp.Constant(0.0)
        constraints: list[cp.Constraint] = []
        for stay in stays:
            stay_model = self._formulate_stay(stay, horizon, edges_h)
            p_kw += stay_model.p_kw
            cost = sum(stay_model.costs, start=cost)
            constraints += stay_model.constraints
        if self.limit_kw:
            constraints += [p_kw <= self.limit_kw, p_kw >= -self.limit_kw]
        if later_price.size:
            cost += (hours[steps:] * later_price) @ p_kw[steps:]
        return Model(p_kw=p_kw[:steps], constraints=constraints, cost=cost)

    def _formulate_stay(self, stay: _Stay, horizon: Horizon, edges_h: Floats) -> _StayModel:
        """Formulate one vehicle, with variables only for the intervals in which it is here."""
        visit = stay.visit
        presence = stay.presence(edges_h)
        intervals = np.flatnonzero(presence)
        present_share = presence[intervals]
        hours = np.diff(edges_h)[intervals]
        constraints: list[cp.Constraint] = []
        costs: list[cp.Expression] = []

        charge = cp.Variable(len(intervals), bounds=[0, present_share])
        power_kw = visit.power_kw * charge
        stored_kw = self.efficiency * power_kw
        if visit.discharge_kw:
            discharge = cp.Variable(len(intervals), bounds=[0, present_share])
            is_in_horizon = intervals < len(horizon)
            discharge_kw = cp.multiply(np.where(is_in_horizon, visit.discharge_kw, 0), discharge)
            power_kw = power_kw - discharge_kw
            stored_kw = stored_kw - discharge_kw / self.efficiency
            constraints.append(charge + discharge <= present_share)
            costs.append(self.wear_per_kwh * hours @ discharge_kw)

        gained_kwh = stay.gained_kwh + cp.cumsum(cp.multiply(hours, stored_kw))
        constraints.append(gained_kwh >= min(-visit.below_kwh, stay.gained_kwh))
        constraints.append(gained_kwh <= max(visit.energy_kwh + visit.above_kwh, stay.gained_kwh))
        costs.append(self._shortfall_price(horizon) * cp.pos(visit.energy_kwh - gained_kwh[-1]))

        to_all_intervals = sparse.eye_array(len(presence), format="csc")[:, intervals]
        return _StayModel(p_kw=to_all_intervals @ power_kw, constraints=constraints, costs=costs)

    def rule(self, horizon: Horizon) -> Floats:
        """Return the power in each step if every vehicle charges at once, until it has what is due."""
        edges_h = horizon.hours * np.arange(len(horizon) + 1.0)
        limit_kw = self.limit_kw or np.inf
        p_kw = np.zeros(len(horizon))
        for stay in self._stays(horizon.times[0], edges_h[-1]):
            room_kw = np.minimum(stay.visit.power_kw * stay.presence(edges_h), limit_kw - p_kw)
            needed_kw = stay.due_kwh / self.efficiency / horizon.hours
            cumulative_kw = np.minimum(room_kw.cumsum(), needed_kw)
            p_kw += np.diff(cumulative_kw, prepend=0)
        return p_kw

    def act(self, now: Horizon, p_kw: float, q_kvar: float) -> Action:
        """Follow a set-point for one step, and report what the vehicles that leave in that step still lack."""
        stays = self._stays(now.times[0], now.hours)
        limit_kw = self.limit_kw or np.inf
        set_point_kw = float(np.clip(p_kw, -limit_kw, limit_kw))
        powers_kw = self._allocate_kw(stays, now.hours, set_point_kw)
        shortfall_kwh = 0.0
        for stay, power_kw in zip(stays, powers_kw.tolist(), strict=True):
            stored_kw = power_kw * self.efficiency if power_kw > 0 else power_kw / self.efficiency
            gained_kwh = stay.gained_kwh + now.hours * stored_kw
            if stay.to_h > now.hours + _ROUNDING_H:
                self.gained_kwh[stay.key] = gained_kwh
                continue
            self.gained_kwh.pop(stay.key, None)
            missing_kwh = stay.visit.energy_kwh - gained_kwh
            if missing_kwh > _ROUNDING_KWH:
                shortfall_kwh += missing_kwh
        return Action(
            p_kw=powers_kw.sum(),
            energy_kwh=sum(self.gained_kwh.values()),
            wear_cost=self.wear_per_kwh * now.hours * np.maximum(-powers_kw, 0).sum(),
            supply_cost=self._shortfall_price(now) * shortfall_kwh,
            shortfall_kwh=shortfall_kwh,
        )

    def owed_kwh_at(self, time: pd.Timestamp) -> float:
        """Return the energy that the vehicles parked at this time have yet to draw."""
        return sum(stay.due_kwh for stay in self._stays(time, 0)) / self.efficiency

    def _shortfall_price(self, horizon: Horizon) -> float:
        return self.shortfall_per_kwh or horizon.shortfall_price

    def _allocate_kw(self, stays: list[_Stay], hours: float, p_kw: float) -> Floats:
        """Return each vehicle's share of a set-point, by least laxity first.

        A vehicle's laxity is the time that it could still wait after this step. A bisection finds the one level to
        which the set-point can bring all laxities, as far as each vehicle's limits allow.
        """
        efficiency = self.efficiency
        low_kw, high_kw, laxity_h, rated_kw = np.zeros((4, len(stays)))
        for k, stay in enumerate(stays):
            visit = stay.visit
            presence = stay.presence(np.array([0, hours])).item()
            missing_kwh = visit.energy_kwh - stay.gained_kwh
            emptying_kw = (stay.gained_kwh + visit.below_kwh) * efficiency / hours
            filling_kw = (missing_kwh + visit.above_kwh) / efficiency / hours
            low_kw[k] = -np.clip(emptying_kw, 0, visit.discharge_kw * presence)
            high_kw[k] = np.clip(filling_kw, 0, visit.power_kw * presence)
            laxity_h[k] = max(stay.to_h - hours, 0) - missing_kwh / efficiency / visit.power_kw
            rated_kw[k] = visit.power_kw

        def powers_kw(level_h: float) -> Floats:
            """Return the powers that leave each vehicle this laxity."""
            wanted_kw = (level_h - laxity_h) * rated_kw / hours
            wanted_kw = np.where(wanted_kw > 0, wanted_kw, wanted_kw * efficiency**2)
            return np.clip(wanted_kw, low_kw, high_kw)

        low_h = laxity_h.min(initial=0) - 1e3
        high_h = laxity_h.max(initial=0) + 1e3
        for _ in range(_BISECTIONS):
            middle_h = (low_h + high_h) / 2
            if powers_kw(middle_h).sum() >= p_kw:
                high_h = middle_h
            else:
                low_h = middle_h
        return powers_kw(high_h)

    def _stays(self, start: pd.Timestamp, length_h: float) -> list[_Stay]:
        """Return the stays that overlap so many hours from the start, in the order in which they end.

        A vehicle that is already here as the run begins has gained its share for the time gone by.
        """
        stays = []
        for k, visit in enumerate(self.visits):
            for arrival, departure in visit.spans(start, start + length_h * _HOUR):
                from_h = (arrival - start) / _HOUR
                to_h = (departure - start) / _HOUR
                if from_h < length_h - _ROUNDING_H and to_h > max(from_h, 0) + _ROUNDING_H:
                    key = f"{k} {arrival.isoformat()}"
                    pro_rata_kwh = visit.energy_kwh * max(-from_h, 0) / (to_h - from_h)
                    gained_kwh = self.gained_kwh.get(key, pro_rata_kwh)
                    stays.append(_Stay(key=key, visit=visit, from_h=from_h, to_h=to_h, gained_kwh=gained_kwh))
        return sorted(stays, key=lambda stay: stay.to_h)


def _intervals(horizon: Horizon, stays: list[_Stay]) -> tuple[Floats, Floats]:
    """Return the edges, in hours, of the horizon's steps and the later intervals; and the price of each later one.

    Later intervals are steps for as long as their prices are expected, and are also cut where a vehicle comes or goes.
    Beyond the expected prices, they have the mean of those.
    """
    steps = len(horizon)
    expected_price = horizon.later_price if horizon.later_price.size else horizon.import_price.mean(keepdims=True)
    step_edges_h = horizon.hours * np.arange(steps + len(expected_price) + 1.0)
    stay_edges_h = [edge_h for stay in stays for edge_h in (stay.from_h, stay.to_h)]
    cuts_h = np.unique(np.round([*step_edges_h, *stay_edges_h], 6))
    is_later = (cuts_h > step_edges_h[steps] + 1e-6) & (cuts_h < stays[-1].to_h + 1e-6)
    later_ends_h = cuts_h[is_later]
    edges_h = np.append(step_edges_h[: steps + 1], later_ends_h)

    later_middles_h = (edges_h[steps:-1] + later_ends_h) / 2
    later_steps = (later_middles_h / horizon.hours).astype(int) - steps
    prices_then_mean = np.append(expected_price, expected_price.mean())
    later_price = prices_then_mean[np.minimum(later_steps, len(expected_price))]
    return edges_h, later_price + _LATER_PREMIUM * np.abs(expected_price).mean()
