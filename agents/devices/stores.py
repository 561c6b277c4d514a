"""The one model of a device that stores energy: a vehicle's stay, a building's thermal mass or a hot-water tank.

Over intervals of h hours, a store with the energy E draws the power c and gives back the power d:

    E' = kept·E + drift + h·(charge_gain·c − discharge_gain·d)
    c ≥ 0,   d ≥ 0,   c/charge_kw + d/discharge_kw ≤ 1

Apart from the bill at its meter, it costs

    Σ h·(wear·d + later_price·(c − d) + outside_price·((low − E')⁺ + (E' − high)⁺))
      + shortfall_price·(due − E_last)⁺ − end_value·E_last

The first intervals are the horizon's steps. A store with a duty after the horizon has later intervals too, in which
its power has a price of its own and does not pass the meter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows, compiled

NEGLIGIBLE_WASTE_H = 2e-4  # times a store's rated power

# The fields with one column an interval, and their values in an interval in which nothing happens.
_RESTING = {
    "hours": 1.0,
    "later_price": 0.0,
    "charge_kw": 0.0,
    "discharge_kw": 0.0,
    "charge_gain": 1.0,
    "kept": 1.0,
    "drift_kwh": 0.0,
    "low_kwh": -np.inf,
    "high_kwh": np.inf,
    "wanted_kwh": 0.0,
}
# The fields with one column, and their values for a store that has no use for them.
_UNUSED = {
    "start_kwh": 0.0,
    "discharge_gain": 1.0,
    "wear_per_kwh": 0.0,
    "outside_price": np.inf,
    "due_kwh": -np.inf,
    "shortfall_price": 0.0,
    "end_value": 0.0,
    "limit_kw": np.inf,
}


@dataclass(frozen=True, kw_only=True)
class Stores(Rows):
    """Stores over one horizon, with one row a store. The module's docstring has their equations.

    Stores that compete for a connection when they are left alone are served in the order of their rows.
    """

    site: Ints  # shape (stores,): the row of the site whose power this store's is part of
    steps: int  # of the horizon

    # These have one column an interval. The stores of one site have the same intervals.
    hours: Floats
    later_price: Floats  # 0 within the horizon
    charge_kw: Floats
    discharge_kw: Floats
    charge_gain: Floats  # kWh stored for each kWh drawn: an efficiency, or a coefficient of performance
    kept: Floats
    drift_kwh: Floats
    low_kwh: Floats  # the range holds only after the intervals in which the store is active
    high_kwh: Floats
    wanted_kwh: Floats  # left alone, the store draws all that it can until it has this

    # These have one column.
    start_kwh: Floats
    discharge_gain: Floats  # kWh taken from the store for each kWh given back
    wear_per_kwh: Floats
    outside_price: Floats  # per kWh and hour; if it is infinite, a resting store must stay within its range
    due_kwh: Floats
    shortfall_price: Floats
    end_value: Floats
    limit_kw: Floats  # of all the site's stores together, either way

    @classmethod
    def of(cls, site: Ints, steps: int, intervals: int, **given: Floats | float) -> Self:
        """Return stores with the given fields broadcast to their shapes. The other fields have no effect."""
        shapes = dict.fromkeys(_RESTING, (len(site), intervals)) | dict.fromkeys(_UNUSED, (len(site), 1))
        values = _RESTING | _UNUSED | given
        arrays = {name: np.broadcast_to(np.asarray(value, float), shapes[name]) for name, value in values.items()}
        return cls(site=site, steps=steps, **arrays)

    @classmethod
    def stack(cls, records: Sequence[Self]) -> Self:
        """Return the stores of several records of one horizon. Those with fewer intervals rest in the others."""
        intervals = max(record.hours.shape[1] for record in records)
        columns = {}
        for name in (field.name for field in fields(cls) if field.name != "steps"):
            parts = [getattr(record, name) for record in records]
            if name in _RESTING:
                widths = [((0, 0), (0, intervals - part.shape[1])) for part in parts]
                parts = [
                    np.pad(part, width, constant_values=_RESTING[name])
                    for part, width in zip(parts, widths, strict=True)
                ]
            columns[name] = np.concatenate(parts)
        return cls(steps=records[0].steps, **columns)

    def __len__(self) -> int:
        return len(self.site)

    @property
    def is_active(self) -> Bools:
        """Whether each store's energy can change in each interval."""
        return np.asarray((self.charge_kw > 0) | (self.discharge_kw > 0) | (self.kept != 1) | (self.drift_kwh != 0))

    @property
    def is_under_way(self) -> Bools:
        """Whether each interval lies from its store's first active one to its last."""
        is_active = self.is_active
        has_begun = np.logical_or.accumulate(is_active, axis=1)
        goes_on = np.logical_or.accumulate(is_active[:, ::-1], axis=1)[:, ::-1]
        return np.asarray(has_begun & goes_on)

    @property
    def rated_kw(self) -> Floats:
        """The most that each store can draw or give back, or 1 for a store that can do neither."""
        rated_kw = np.maximum(self.charge_kw, self.discharge_kw).max(axis=1)
        return np.where(rated_kw > 0, rated_kw, 1.0)

    def overlapping_sites(self, site_count: int) -> Bools:
        """Mark the sites that have two stores under way in one step of the horizon."""
        shared = self._of_shared_sites()
        return np.asarray(shared.by_site(shared.is_under_way.astype(np.float64), site_count).max(axis=1) > 1)

    def competing_sites(self, site_count: int) -> Bools:
        """Mark the sites whose stores could together pass their limit at some time, though each alone keeps it."""
        shared = self._of_shared_sites()
        own_kw = np.minimum(np.maximum(shared.charge_kw, shared.discharge_kw), shared.limit_kw)
        together_kw = np.zeros((site_count, own_kw.shape[1]))
        _add_by_site(shared.site, own_kw, together_kw)
        return np.asarray((together_kw > self.site_limit_kw(site_count)).any(axis=1))

    def _of_shared_sites(self) -> Self:
        """Return the stores of the sites that have more than one."""
        return self.take(np.flatnonzero(np.bincount(self.site)[self.site] > 1))

    def of_sites(self, rows: Ints) -> Self:
        """Return the stores of the sites in these rows, which must differ. The sites are numbered in that order."""
        position = np.full(max(self.site.max(initial=0), rows.max(initial=0)) + 1, -1)
        position[rows] = np.arange(len(rows))
        chosen = self.take(np.flatnonzero(position[self.site] >= 0))
        return replace(chosen, site=position[chosen.site])

    def by_site(self, values: Floats, site_count: int) -> Floats:
        """Return the sum of a quantity over each site's stores, in the shape (sites, steps)."""
        totals = np.zeros((site_count, self.steps))
        _add_by_site(self.site, np.ascontiguousarray(values[:, : self.steps], dtype=np.float64), totals)
        return totals

    def site_limit_kw(self, site_count: int) -> Floats:
        """Return the limit on the power of all of each site's stores, in the shape (sites, 1)."""
        limit_kw = np.full((site_count, 1), np.inf)
        limit_kw[self.site] = self.limit_kw
        return limit_kw

    def rule_kw(self, meter_of_site: Ints, room_kw: Floats) -> Floats:
        """Return each store's power if it is left alone, in the shape (stores, steps).

        `room_kw` is what the stores behind each meter may draw together, in the shape (meters, steps).
        """
        site_room_kw = np.repeat(self.site_limit_kw(len(meter_of_site)), self.steps, axis=1)
        # Copies are writable and contiguous, so that one compiled function serves all.
        series = [self.hours * self.charge_gain, self.charge_kw, self.kept, self.drift_kwh, self.wanted_kwh]
        by_step = np.stack([values[:, : self.steps] for values in series], axis=-1)
        meter = meter_of_site[self.site]
        return _follow_rule(by_step, self.start_kwh[:, 0].copy(), self.site, site_room_kw, meter, np.array(room_kw))


@compiled
def _add_by_site(site: Ints, values: Floats, totals: Floats) -> None:
    for store in range(len(site)):
        for t in range(totals.shape[1]):
            totals[site[store], t] += values[store, t]


@compiled
def _follow_rule(
    by_step: Floats, start_kwh: Floats, site: Ints, site_room_kw: Floats, meter: Ints, meter_room_kw: Floats
) -> Floats:
    """Return the power with which each store in turn heads for its wanted energy, and take it off both rooms."""
    power_kw = np.zeros(by_step.shape[:2])
    for store in range(len(by_step)):
        energy_kwh = start_kwh[store]
        for t in range(by_step.shape[1]):
            kwh_per_kw, charge_kw, kept, drift_kwh, wanted_kwh = by_step[store, t]
            resting_kwh = kept * energy_kwh + drift_kwh
            most_kw = min(charge_kw, site_room_kw[site[store], t], meter_room_kw[meter[store], t])
            drawn_kw = max(min((wanted_kwh - resting_kwh) / kwh_per_kw, most_kw), 0.0)
            power_kw[store, t] = drawn_kw
            site_room_kw[site[store], t] -= drawn_kw
            meter_room_kw[meter[store], t] -= drawn_kw
            energy_kwh = resting_kwh + kwh_per_kw * drawn_kw
    return power_kw
