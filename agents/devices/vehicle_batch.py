"""All charging sites of a run, and the electric vehicles that visit them. `stays.py` has their model."""

import datetime as dt
from dataclasses import replace

import numpy as np

from dercosim.agents.devices.batch import DeviceStep
from dercosim.agents.devices.planned_shares import planned_shares_kw
from dercosim.agents.devices.stays import Stays
from dercosim.agents.devices.stores import Stores
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Bools, Floats, Ints

_ROUNDING_KWH = 0.01
_ROUNDING_KW = 1e-6


class VehicleBatch:
    """The `DeviceBatch` of charging sites. It holds every stay of the run, and its state is what each has gained."""

    def __init__(self, clock: Clock, rows: Ints, stays: Stays) -> None:
        self.rows = rows
        self._clock = clock
        self._start_s = clock.start.timestamp()
        self._stays = stays.take(np.argsort(stays.arrival_s, kind="stable"))
        self._latest_departure_s = np.maximum.accumulate(self._stays.departure_s)
        self._is_parked = np.zeros(len(stays), dtype=bool)  # after the last step that was taken
        self._limit_kw = np.full(len(rows), np.inf)
        self._limit_kw[stays.site] = stays.limit_kw

    def stores(self, step: int, import_price: Floats, later_price: Floats) -> Stores:
        """Return a store for each known stay that the horizon must allow for, by site and then by departure."""
        start_s = self._time_s(step)
        end_s = self._time_s(step + len(import_price))
        stays = self._known(start_s, end_s)
        is_limited = np.isfinite(stays.limit_kw)
        if is_limited.any():
            # Vehicles that come after the horizon need their share of a site's limit too.
            reach_s = np.full(len(self.rows), end_s)
            np.maximum.at(reach_s, stays.site[is_limited], stays.departure_s[is_limited])
            stays = self._known(start_s, reach_s.max())
            stays = stays.take(np.flatnonzero(stays.arrival_s < reach_s[stays.site]))
        stays = stays.take(np.lexsort((stays.visit, stays.departure_s, stays.site)))
        expected_price = later_price if later_price.size else import_price.mean(keepdims=True)
        return stays.stores(self.rows, start_s, self._clock.step_s, len(import_price), expected_price)

    def feasible_kw(self, step: int, order_kw: Floats) -> Floats:
        """Return what each site draws: its order, plus what the vehicles that its plan did not know draw by rule."""
        start_s = self._time_s(step)
        planned_s = self._planned_s(step)
        stays = self._stays.take(self._overlapping(start_s, self._time_s(step + 1)))
        low_kw, high_kw, rule_kw = stays.powers(start_s, self._clock.step_s, planned_s)
        is_planned = stays.is_known(planned_s) & ~np.isnan(order_kw[stays.site])
        lowest_kw = self._by_site(stays, is_planned * low_kw)
        highest_kw = self._by_site(stays, is_planned * high_kw)
        planned_kw = np.clip(np.nan_to_num(order_kw), lowest_kw, highest_kw)
        unplanned_kw = self._by_site(stays, ~is_planned * rule_kw)
        return np.clip(planned_kw + unplanned_kw, -self._limit_kw, self._limit_kw)

    def act(self, step: int, p_kw: Floats, later_kw: Floats | None = None) -> DeviceStep:
        """Share each site's power among its vehicles, and report what those that leave in this step still lack."""
        hours = self._clock.hours
        start_s = self._time_s(step)
        end_s = self._time_s(step + 1)
        present = self._overlapping(start_s, end_s)
        stays = self._stays.take(present)
        power_kw = stays.allocate_kw(p_kw, start_s, self._clock.step_s, self._planned_s(step))
        if later_kw is not None and later_kw.size and self._planned_s(step + 1) == self._planned_s(step):
            self._share_by_plan(step, stays, power_kw, later_kw)
        stored_kw = np.where(power_kw > 0, power_kw * stays.efficiency, power_kw / stays.efficiency)
        gained_kwh = stays.gained_kwh + hours * stored_kw
        is_leaving = stays.departure_s <= end_s
        self._stays.gained_kwh[present] = gained_kwh
        self._is_parked[present] = ~is_leaving

        missing_kwh = stays.energy_kwh - gained_kwh
        shortfall_kwh = np.where(is_leaving & (missing_kwh > _ROUNDING_KWH), missing_kwh, 0)
        return replace(
            DeviceStep.idle(len(self.rows)),
            p_kw=self._by_site(stays, power_kw),
            energy_kwh=self._by_site(stays, np.where(is_leaving, 0, gained_kwh)),
            wear_cost=self._by_site(stays, stays.wear_per_kwh * hours * np.maximum(-power_kw, 0)),
            supply_cost=self._by_site(stays, stays.shortfall_per_kwh * shortfall_kwh),
            shortfall_kwh=self._by_site(stays, shortfall_kwh),
        )

    def owed_kwh(self, step: int) -> Floats:
        """Return the electricity that the vehicles which are parked at each site have yet to draw."""
        time_s = self._time_s(step)
        stays = self._stays.take(self._overlapping(time_s, time_s))
        return self._by_site(stays, stays.owed_kwh)

    def depot_rows(self) -> Ints:
        """Return the rows of the sites at which two stays share a step, and all visits together pass the limit."""
        stays = self._stays.take(np.argsort(self._stays.site, kind="stable"))
        first_step = np.floor((stays.arrival_s - self._start_s) / self._clock.step_s)
        end_step = np.ceil((stays.departure_s - self._start_s) / self._clock.step_s)
        overlaps = (np.diff(stays.site) == 0) & (first_step[1:] < end_step[:-1])
        sites = np.unique(stays.site[1:][overlaps])
        _, one_of_each_visit = np.unique(np.column_stack([stays.site, stays.visit]), axis=0, return_index=True)
        visits = stays.take(one_of_each_visit)
        together_kw = self._by_site(visits, np.maximum(visits.power_kw, visits.discharge_kw))
        return np.asarray(self.rows[sites[(together_kw > self._limit_kw)[sites]]])

    def longest_stays_s(self) -> Floats:
        """Return, for each site, the longest time that a vehicle which is there in the run has until it leaves."""
        stays = self._stays.take(self._overlapping(self._start_s, self._time_s(self._clock.steps)))
        longest_s = np.zeros(len(self.rows))
        np.maximum.at(longest_s, stays.site, stays.departure_s - np.maximum(stays.arrival_s, self._start_s))
        return longest_s

    def has_whole_stay(self) -> Bools:
        """Return whether each site has a stay that both begins and ends within the run."""
        stays = self._stays
        is_whole = (stays.arrival_s >= self._start_s) & (stays.departure_s <= self._time_s(self._clock.steps))
        return np.isin(np.arange(len(self.rows)), stays.site[is_whole])

    def save(self) -> Saved:
        """Return, for each site, what each parked vehicle has gained, under its visit's number and its arrival."""
        gained_kwh: list[dict[str, float]] = [{} for _ in self.rows]
        parked = self._stays.take(np.flatnonzero(self._is_parked))
        columns = parked.site, parked.visit, parked.arrival_s, parked.gained_kwh
        for site, visit, arrival_s, energy_kwh in zip(*(column.tolist() for column in columns), strict=True):
            gained_kwh[site][f"{visit} {dt.datetime.fromtimestamp(arrival_s, dt.UTC).isoformat()}"] = energy_kwh
        return {"gained_kwh": gained_kwh}

    def restore(self, saved: Saved) -> None:
        stays = self._stays
        self._is_parked[:] = False
        for site, gained_kwh in enumerate(saved["gained_kwh"]):
            for key, energy_kwh in gained_kwh.items():
                visit, arrival = split_key(key)
                arrival_s = arrival.timestamp()
                first, end = np.searchsorted(stays.arrival_s, [arrival_s - 1e-3, arrival_s + 1e-3])
                found = first + np.flatnonzero((stays.site[first:end] == site) & (stays.visit[first:end] == visit))
                stays.gained_kwh[found] = energy_kwh
                self._is_parked[found] = True

    def _share_by_plan(self, step: int, present: Stays, power_kw: Floats, later_kw: Floats) -> None:
        """Change the present vehicles' shares of their sites' power, wherever the plan could not otherwise serve them.

        This is needed only while a plan holds for several steps, as a new one starts from what each vehicle has.
        """
        start_s = self._time_s(step)
        planned_s = self._planned_s(step)
        low_kw, high_kw, _ = present.powers(start_s, self._clock.step_s, planned_s)
        is_known = present.is_known(planned_s)
        can_give = self._by_site(present, is_known & (power_kw > low_kw + _ROUNDING_KW))
        can_take = self._by_site(present, is_known & (power_kw < high_kw - _ROUNDING_KW))
        has_choice = (self._by_site(present, is_known) > 1) & (can_give > 0) & (can_take > 0)
        sites = np.flatnonzero(has_choice & ~np.isnan(later_kw).any(axis=1))
        if not sites.size:
            return
        coming = self._stays.take(self._overlapping(start_s, self._time_s(step + 1 + later_kw.shape[1])))
        coming = coming.take(np.flatnonzero(coming.is_known(planned_s)))
        for site in sites:
            here = np.flatnonzero(is_known & (present.site == site))
            stays = coming.take(np.flatnonzero(coming.site == site))  # by arrival, so the present ones come first
            by_laxity_kw = np.pad(power_kw[here], (0, len(stays) - len(here)))
            shares_kw = planned_shares_kw(stays, by_laxity_kw, later_kw[site], start_s, self._clock.step_s)
            power_kw[here] = shares_kw[: len(here)]

    def _time_s(self, step: int) -> float:
        return self._start_s + step * self._clock.step_s

    def _planned_s(self, step: int) -> float:
        """Return the time of the coordination whose plan holds in this step."""
        return self._time_s(step - step % self._clock.replan)

    def _overlapping(self, start_s: float, end_s: float) -> Ints:
        """Return the positions of the stays that begin before the end, and end after the start."""
        first = int(np.searchsorted(self._latest_departure_s, start_s, side="right"))
        end = int(np.searchsorted(self._stays.arrival_s, end_s))
        return first + np.flatnonzero(self._stays.departure_s[first:end] > start_s)

    def _known(self, start_s: float, end_s: float) -> Stays:
        """Return the stays that overlap this time, and that are known at its start."""
        stays = self._stays.take(self._overlapping(start_s, end_s))
        return stays.take(np.flatnonzero(stays.is_known(start_s)))

    def _by_site(self, stays: Stays, values: Floats | Bools) -> Floats:
        return np.bincount(stays.site, values, minlength=len(self.rows)).astype(np.float64)


def split_key(key: str) -> tuple[int, dt.datetime]:
    """Return the visit's number and the arrival, from the key under which a parked vehicle's energy is saved."""
    visit, arrival = key.split()
    return int(visit), dt.datetime.fromisoformat(arrival)
