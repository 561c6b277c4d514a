"""The visits of electric vehicles as a scenario gives them, and the moments at which they begin and end."""

import datetime as dt
from contextlib import suppress
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator
from pydantic.dataclasses import dataclass

from dercosim.models.clock import DAY_S
from dercosim.models.numerics.arrays import Floats

STRICT = ConfigDict(extra="forbid", allow_inf_nan=False)
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Zone = dt.tzinfo | None

_EPOCH = dt.date(1970, 1, 1)


def _moment(value: Any, parse: ValidatorFunctionWrapHandler) -> dt.datetime | dt.time:
    """Return a time of day, or a date with a time. pydantic would take an hour such as 18 for a second in 1970."""
    with suppress(ValidationError):
        moment: dt.datetime | dt.time = parse(value)
        if isinstance(moment, dt.time) or moment.year > _EPOCH.year:
            return moment
    examples = "a time of day such as 18:00:00, or a date with a time such as 2025-01-15T18:00:00"
    raise ValueError(f"must be {examples}, not {value!r:.60}")


_Moment = Annotated[dt.datetime | dt.time, WrapValidator(_moment)]


@dataclass(config=STRICT, frozen=True, kw_only=True)
class Visit:
    """A vehicle's visit to a charging point. Energies are in the vehicle's battery, and count from its arrival."""

    arrive: _Moment
    """When the vehicle arrives. A time of day means every day. A time without an offset is in `time.zone`."""
    depart: _Moment
    """When the vehicle leaves. A time of day that is not later than `arrive` is on the next day."""
    energy_kwh: NotNegative
    """The energy that the vehicle's battery must have gained when it leaves."""
    power_kw: Positive = 11.0
    """The most power that the vehicle draws."""
    discharge_kw: NotNegative = 0.0
    """The most power that the vehicle gives back."""
    below_kwh: NotNegative = 0.0
    """How far the battery may be discharged below the energy with which it arrived."""
    above_kwh: NotNegative = 0.0
    """How far the battery may be charged above the energy that is due."""
    announced: bool = True
    """Whether planners know of the visit ahead. If not, they learn of it only once the vehicle has arrived."""

    def __post_init__(self) -> None:
        if isinstance(self.arrive, dt.time) != isinstance(self.depart, dt.time):
            raise ValueError("arrive and depart must both be times of day, or both have dates")
        # If only one has an offset, their order depends on the zone, and cannot be checked yet.
        if (self.arrive.tzinfo is None) == (self.depart.tzinfo is None):
            self.single_span_s(dt.UTC)

    def single_span_s(self, zone: Zone) -> tuple[float, float] | None:
        """Return the one arrival and departure as POSIX times, after checking their order, or None if it is daily."""
        if not isinstance(self.arrive, dt.datetime) or not isinstance(self.depart, dt.datetime):
            return None
        arrival_s = _posix_s(self.arrive, zone)
        departure_s = _posix_s(self.depart, zone)
        if departure_s <= arrival_s:
            raise ValueError(f"depart must be after arrive, but {self.depart} is not after {self.arrive}; correct one")
        return arrival_s, departure_s

    def daily_spans_s(self, zone: Zone, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """Return a daily visit's arrivals and departures as POSIX times, from before the start to after the end."""
        assert isinstance(self.arrive, dt.time)
        assert isinstance(self.depart, dt.time)
        # These days are those of UTC. The margins allow for any zone, and for a visit that began the day before.
        first_day = int(start_s // DAY_S) - 2
        days = int(end_s // DAY_S) + 2 - first_day
        arrive = self.arrive.replace(tzinfo=None)
        depart = self.depart.replace(tzinfo=None)
        nights = 1 if depart <= arrive else 0
        arrivals_s = _daily_posix_s(arrive, self.arrive.tzinfo or zone, first_day, days)
        departures_s = _daily_posix_s(depart, self.depart.tzinfo or zone, first_day + nights, days)
        return arrivals_s, departures_s


def _posix_s(moment: dt.datetime, zone: Zone) -> float:
    """Return the POSIX time of a moment, which is in this zone unless it has an offset of its own.

    A time that the clocks show twice is the first of the two. A time that they skip is the moment at which they jump.
    """
    if moment.tzinfo:
        return moment.timestamp()
    if zone is dt.UTC:
        return moment.replace(tzinfo=zone).timestamp()
    return _local_posix_s(moment, zone)


@lru_cache(maxsize=2**14)  # the visits of a fleet share their times
def _local_posix_s(moment: dt.datetime, zone: Zone) -> float:
    return pd.Timestamp(moment).tz_localize(zone, ambiguous=True, nonexistent="shift_forward").timestamp()


@lru_cache(maxsize=2**12)
def _daily_posix_s(time: dt.time, zone: Zone, first_day: int, days: int) -> Floats:
    """Return what `_posix_s` gives for a time of day on each of these days, which count from 1970."""
    first = dt.datetime.combine(_EPOCH + dt.timedelta(days=first_day), time)
    moments = pd.date_range(first, periods=days, unit="us")
    moments = moments.tz_localize(zone, ambiguous=np.ones(days, dtype=bool), nonexistent="shift_forward")
    return np.asarray(moments.to_numpy(dtype="datetime64[us]").astype(np.int64) / 1e6)
