"""The synthetic daily visits of a fleet's cars."""

import datetime as dt
from typing import Any

import numpy as np

from dercosim.agents.devices.visits import Visit
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Ints
from dercosim.scenarios.builders.sites.fleet.draws import FleetDraws
from dercosim.scenarios.keys.fleet_devices import FleetVehicles

_STREAMS = "vehicle arrival", "vehicle departure", "vehicle energy"


def vehicle_parameters(table: FleetVehicles, clock: Clock, draws: FleetDraws, rows: Ints) -> list[dict[str, Any]]:
    """The parameters of the car at each of these rows, with one visit for each local day that the run's data touch.

    A visit's arrival, departure and energy each lie in their range at

        lowest + (highest − lowest)·(habit + day)/2

    The habit is the car's own even draw from 0 to 1, and the other term is its draw for that date. Over a fleet the
    distribution is triangular. It does not depend on when the run starts or ends.
    """
    first_arrival, last_arrival, first_departure, last_departure = table.windows_min
    lowest = np.array([[first_arrival], [first_departure], [table.energy_kwh[0]]])
    highest = np.array([[last_arrival], [last_departure], [table.energy_kwh[1]]])
    habits = np.array([draws.uniform(stream)[rows] for stream in _STREAMS])
    # An hour more on each side allows for the wall clock, which may go back.
    start, end = (_wall_time(clock, step) for step in (0, clock.data_end))
    start -= dt.timedelta(hours=1)
    end += dt.timedelta(hours=1)

    visits: list[list[Visit]] = [[] for _ in rows]
    for day in range(start.toordinal() - 1, end.toordinal() + 1):
        midnight = dt.datetime.fromordinal(day)
        of_day = np.array([draws.uniform(stream, day)[rows] for stream in _STREAMS])
        values = lowest + (highest - lowest) * (habits + of_day) / 2
        for of_car, (arrival_min, departure_min, energy_kwh) in zip(visits, values.T.tolist(), strict=True):
            arrive = midnight + dt.timedelta(minutes=round(arrival_min))
            depart = midnight + dt.timedelta(minutes=round(departure_min))
            is_last_chance = day == end.toordinal() and not of_car  # a charging point needs a visit
            if (depart > start and arrive < end) or is_last_chance:
                of_car.append(_visit(table, arrive, depart, energy_kwh))
    return [{"visits": tuple(of_car)} | table.parameters for of_car in visits]


def _wall_time(clock: Clock, step: int) -> dt.datetime:
    return clock.time(step).tz_convert(clock.zone).tz_localize(None).to_pydatetime()


def _visit(table: FleetVehicles, arrive: dt.datetime, depart: dt.datetime, energy_kwh: float) -> Visit:
    return Visit(
        arrive=arrive,
        depart=depart,
        energy_kwh=round(energy_kwh, 3),
        power_kw=table.power_kw,
        discharge_kw=table.discharge_kw,
        below_kwh=table.below_kwh,
        announced=table.announced,
    )
