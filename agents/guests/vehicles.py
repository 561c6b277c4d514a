"""Electric vehicles at one or more charging points. Their visits are booked, so they are known ahead."""

import datetime as dt
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

from dercosim.agents.protocols import Action, Horizon, Model
from dercosim.models.arrays import Floats

_STRICT = ConfigDict(extra="forbid", allow_inf_nan=False)
_ROUNDING_KWH = 0.01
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
        if isinstance(self.arrive, dt.datetime) and isinstance(self.depart, dt.datetime) and self.depart <= self.arrive:
            raise ValueError("depart must be after arrive")

    def spans(self, times: pd.DatetimeIndex, end: pd.Timestamp) -> Iterator[tuple[pd.Timestamp, pd.Timestamp]]:
        def local(moment: dt.datetime) -> pd.Timestamp:
            stamp = pd.Timestamp(moment)
            return stamp if stamp.tz else stamp.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")

        if isinstance(self.arrive, dt.time) and isinstance(self.depart, dt.time):
            for day in pd.date_range(times[0].date() - dt.timedelta(days=1), end.date()):
                leaving = day + pd.Timedelta(days=int(self.depart <= self.arrive))
                yield local(dt.datetime.combine(day, self.arrive)), local(dt.datetime.combine(leaving, self.depart))
        elif isinstance(self.arrive, dt.datetime) and isinstance(self.depart, dt.datetime):
            yield local(self.arrive), local(self.depart)


class _Stay(NamedTuple):
    """One visit, as far as it meets a horizon."""

    key: str
    visit: Visit
    present: Floats  # the share of each step
    later_h: float  # for which it stays after the horizon
    gained_kwh: float


@dataclass(config=_STRICT, kw_only=True)
class Vehicles:
    visits: Annotated[tuple[Visit, ...], Field(min_length=1)]
    limit_kw: Positive | None = None  # of all charging points together, either way
    efficiency: Annotated[float, Field(gt=0, le=1)] = 0.95  # of charging, and of discharging
    wear_per_kwh: NotNegative = 0.05  # discharged
    shortfall_per_kwh: Positive = 10.0

    def __post_init__(self) -> None:
        self.gained_kwh: dict[str, float] = {}  # by each vehicle that is here

    @property
    def flexible_kw(self) -> float:
        return min(sum(visit.power_kw for visit in self.visits), self.limit_kw or np.inf)

    def state(self, horizon: Horizon) -> Model:
        p_kw, cost = cp.Constant(np.zeros(len(horizon))), cp.Constant(0.0)
        constraints: list[cp.Constraint] = []
        for _, visit, present, later_h, gained_kwh in self._stays(horizon):
            here = np.flatnonzero(present)
            charge, discharge = cp.Variable(len(here), nonneg=True), cp.Variable(len(here), nonneg=True)
            in_kw, out_kw = visit.power_kw * charge, visit.discharge_kw * discharge
            path_kwh = gained_kwh + horizon.hours * cp.cumsum(self.efficiency * in_kw - out_kw / self.efficiency)
            constraints += [charge + discharge <= present[here], path_kwh >= min(-visit.below_kwh, gained_kwh)]
            constraints.append(path_kwh <= max(visit.energy_kwh + visit.above_kwh, gained_kwh))
            due_kwh = visit.energy_kwh - self.efficiency * min(visit.power_kw, self.flexible_kw) * later_h
            cost += self.shortfall_per_kwh * cp.pos(due_kwh - path_kwh[-1])
            cost += self.wear_per_kwh * horizon.hours * cp.sum(out_kw)
            p_kw += np.eye(len(horizon))[:, here] @ (in_kw - out_kw)
        if self.limit_kw and constraints:
            constraints.append(cp.abs(p_kw) <= self.limit_kw)
        return Model(p_kw, constraints, cost)

    def rule(self, horizon: Horizon) -> Floats:
        """Each charges at once, until it has what is due."""
        stays, p_kw = self._stays(horizon), np.zeros(len(horizon))
        for _, visit, present, _, gained_kwh in stays:
            room_kw = np.minimum(visit.power_kw * present, (self.limit_kw or np.inf) - p_kw)
            needed_kw = max(visit.energy_kwh - gained_kwh, 0) / self.efficiency / horizon.hours
            p_kw += np.diff(np.minimum(room_kw.cumsum(), needed_kw), prepend=0)
        return p_kw

    def act(self, now: Horizon, p_kw: float, q_kvar: float) -> Action:
        """The set-point is shared so that the vehicles with least time to spare are served first."""
        stays, hours, eta = self._stays(now), now.hours, self.efficiency
        low_kw, high_kw, spare_h, rated_kw = np.zeros((4, len(stays)))
        for k, (_, visit, (present,), later_h, gained_kwh) in enumerate(stays):
            low_kw[k] = -np.clip((gained_kwh + visit.below_kwh) * eta / hours, 0, visit.discharge_kw * present)
            room_kwh, rated_kw[k] = visit.energy_kwh + visit.above_kwh - gained_kwh, visit.power_kw
            high_kw[k] = np.clip(room_kwh / eta / hours, 0, visit.power_kw * present)
            spare_h[k] = later_h - (visit.energy_kwh - gained_kwh) / eta / visit.power_kw

        def powers_kw(level_h: float) -> Floats:
            """Those that leave each vehicle this much time to spare."""
            wanted_kw = (level_h - spare_h) * rated_kw / hours
            return np.clip(np.where(wanted_kw > 0, wanted_kw, wanted_kw * eta**2), low_kw, high_kw)

        limit_kw, levels_h = self.limit_kw or np.inf, [spare_h.min(initial=0) - 1e3, spare_h.max(initial=0) + 1e3]
        for _ in range(60):
            middle_h = sum(levels_h) / 2
            levels_h[bool(powers_kw(middle_h).sum() >= np.clip(p_kw, -limit_kw, limit_kw))] = middle_h
        each_kw, short_kwh = powers_kw(levels_h[1]), 0.0
        for stay, kw in zip(stays, each_kw.tolist(), strict=True):
            self.gained_kwh[stay.key] = stay.gained_kwh + hours * (kw * eta if kw > 0 else kw / eta)
            if (
                not stay.later_h
                and (missing_kwh := stay.visit.energy_kwh - self.gained_kwh.pop(stay.key)) > _ROUNDING_KWH
            ):
                short_kwh += missing_kwh
        return Action(
            each_kw.sum(),
            energy_kwh=sum(self.gained_kwh.values()),
            wear_cost=self.wear_per_kwh * hours * np.maximum(-each_kw, 0).sum(),
            supply_cost=self.shortfall_per_kwh * short_kwh,
            shortfall_kwh=short_kwh,
        )

    def owed_kwh(self, time: pd.Timestamp) -> float:
        """The energy that the vehicles parked at this time have yet to draw."""
        owed_kwh = 0.0
        for k, visit in enumerate(self.visits):
            for arrival, departure in visit.spans(pd.DatetimeIndex([time]), time):
                if arrival < time < departure:
                    so_far_kwh = (
                        visit.energy_kwh * (time - arrival).total_seconds() / (departure - arrival).total_seconds()
                    )
                    due_kwh = visit.energy_kwh - self.gained_kwh.get(f"{k} {arrival.isoformat()}", so_far_kwh)
                    owed_kwh += max(due_kwh, 0) / self.efficiency
        return owed_kwh

    def _stays(self, horizon: Horizon) -> list[_Stay]:
        """The first to leave come first. One that is here as the run begins has its share for the time gone by."""
        start, hour, stays = horizon.times[0], pd.Timedelta(hours=1), []
        edges_h = horizon.hours * np.arange(len(horizon) + 1)
        for k, visit in enumerate(self.visits):
            for arrival, departure in visit.spans(horizon.times, start + edges_h[-1] * hour):
                from_h, to_h = (arrival - start) / hour, (departure - start) / hour
                if (present := np.diff(np.clip(edges_h, from_h, to_h)) / horizon.hours).max() > 1e-9:
                    key, so_far_kwh = f"{k} {arrival.isoformat()}", visit.energy_kwh * max(-from_h, 0) / (to_h - from_h)
                    later_h = max(round(to_h - edges_h[-1], 9), 0)
                    stays.append((to_h, _Stay(key, visit, present, later_h, self.gained_kwh.get(key, so_far_kwh))))
        return [stay for _, stay in sorted(stays, key=lambda pair: pair[0])]
