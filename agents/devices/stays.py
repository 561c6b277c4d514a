"""The stays of electric vehicles, as arrays: what a planner sees of them, and how they share a site's power.

A stay is a store (`stores.py`) whose energy counts from the vehicle's arrival. Over an interval of h hours, of which
the vehicle is present for the share a, it draws the power c and gives back the power d:

    gained' = gained + h·(η·c − d/η),   c/power + d/discharge power ≤ a,   −below ≤ gained' ≤ due + above

It costs the wear of d, and a price for each kWh that it lacks at its departure. The intervals are the horizon's steps,
and then later ones until the site's last vehicle has left. What is put off beyond the horizon therefore has a price,
and must fit within the site's limit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dercosim.agents.devices.stores import Stores
from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows

HOUR_S = 3600
# Later intervals have no price for the grid's losses and limits, so without this share on top all charging would wait.
_LATER_PREMIUM = 0.05
_BISECTIONS = 60
_LAXITY_MARGIN_H = 1e3


class StayPowers(NamedTuple):
    """What each vehicle can draw in one step, as a mean over the step."""

    low_kw: Floats
    high_kw: Floats
    rule_kw: Floats  # if it is left alone


@dataclass(frozen=True, kw_only=True)
class Stays(Rows):
    """Arrivals and departures of vehicles, with one entry a stay. Other fields are as in `Visit` and `Vehicles`."""

    site: Ints  # the position of its charging site in the batch
    visit: Ints  # the position of its visit among those of that site
    arrival_s: Floats  # POSIX time, as is the next
    departure_s: Floats
    gained_kwh: Floats  # since the arrival
    energy_kwh: Floats
    power_kw: Floats
    discharge_kw: Floats
    below_kwh: Floats
    above_kwh: Floats
    announced: Bools
    limit_kw: Floats
    efficiency: Floats
    wear_per_kwh: Floats
    shortfall_per_kwh: Floats

    def __len__(self) -> int:
        return len(self.site)

    @property
    def owed_kwh(self) -> Floats:
        """The electricity that each vehicle has yet to draw."""
        return np.maximum(self.energy_kwh - self.gained_kwh, 0) / self.efficiency

    def is_known(self, time_s: float) -> Bools:
        """Return whether a plan that is made at this time knows of each stay."""
        return self.announced | (self.arrival_s <= time_s)

    def presence(self, edges_s: Floats) -> Floats:
        """Return the share of each interval for which each vehicle is here. Each stay may have its own row of edges."""
        within_s = np.clip(edges_s, self.arrival_s[:, None], self.departure_s[:, None])
        return np.asarray(np.diff(within_s) / np.diff(edges_s))

    def stores(self, rows: Ints, start_s: float, step_s: int, steps: int, expected_price: Floats) -> Stores:
        """Return the stays as stores, over a horizon of so many steps. Those of one site must be adjacent.

        `rows` has the row of each charging site, and `expected_price` the import price in some steps after the horizon.
        """
        step_edges_s = start_s + step_s * np.arange(steps + 1.0)
        later_edges_s, later_price = self._later_intervals(step_edges_s[-1], step_s, expected_price)
        edges_s = np.hstack([np.broadcast_to(step_edges_s[:-1], (len(self), steps)), later_edges_s])
        presence = self.presence(edges_s)
        discharge_kw = self.discharge_kw[:, None] * presence
        discharge_kw[:, steps:] = 0
        return Stores.of(
            rows[self.site],
            steps,
            presence.shape[1],
            hours=np.diff(edges_s) / HOUR_S,
            later_price=np.pad(later_price, ((0, 0), (steps, 0))),
            charge_kw=self.power_kw[:, None] * presence,
            discharge_kw=discharge_kw,
            charge_gain=self.efficiency[:, None],
            discharge_gain=1 / self.efficiency[:, None],
            low_kwh=np.minimum(-self.below_kwh, self.gained_kwh)[:, None],
            high_kwh=np.maximum(self.energy_kwh + self.above_kwh, self.gained_kwh)[:, None],
            wanted_kwh=self.energy_kwh[:, None],
            start_kwh=self.gained_kwh[:, None],
            wear_per_kwh=self.wear_per_kwh[:, None],
            due_kwh=self.energy_kwh[:, None],
            shortfall_price=self.shortfall_per_kwh[:, None],
            limit_kw=self.limit_kw[:, None],
        )

    def _later_intervals(self, end_s: float, step_s: int, expected_price: Floats) -> tuple[Floats, Floats]:
        """Return the edges of each stay's intervals from the horizon's end on, and the price in each interval.

        They are cut where the expected price changes, and where a vehicle of the site comes or goes. Beyond the
        expected prices, they have the mean of those.
        """
        prices = np.append(expected_price, expected_price.mean())
        price_changes_s = end_s + step_s * (np.flatnonzero(np.diff(prices)) + 1.0)
        _, first_stay, site = np.unique(self.site, return_index=True, return_inverse=True)
        position = np.arange(len(self)) - first_stay[site]
        own_cuts_s = np.full((len(first_stay), position.max(initial=0) + 1, 2), end_s)
        own_cuts_s[site, position] = np.column_stack([self.arrival_s, self.departure_s])
        own_cuts_s = np.maximum(np.hstack([own_cuts_s[..., 0], own_cuts_s[..., 1]]), end_s)
        last_s = own_cuts_s.max(axis=1, keepdims=True)
        cuts_s = np.hstack([np.full_like(last_s, end_s), own_cuts_s, np.minimum(price_changes_s, last_s)])
        edges_s = _distinct_in_order(cuts_s)
        # A site with fewer edges than others gets more after its last departure, where they change nothing.
        padding_s = last_s + HOUR_S * np.isinf(edges_s).cumsum(axis=1)
        edges_s = np.where(np.isinf(edges_s), padding_s, edges_s)

        later_steps = ((edges_s[:, :-1] - end_s) // step_s).astype(np.int64)
        later_price = prices[np.minimum(later_steps, len(expected_price))]
        later_price += _LATER_PREMIUM * np.abs(expected_price).mean()
        return edges_s[site], later_price[site]

    def powers(self, start_s: float, step_s: int, planned_s: float) -> StayPowers:
        """Return what each vehicle can draw in the step that begins at this time, under a plan made at `planned_s`.

        A vehicle of which the plan did not know gives nothing back, and takes no more than is due.
        """
        hours = step_s / HOUR_S
        presence = self.presence(np.array([start_s, start_s + step_s]))[:, 0]
        emptying_kw = (self.gained_kwh + self.below_kwh) * self.efficiency / hours
        filling_kw = (self.energy_kwh + self.above_kwh - self.gained_kwh) / self.efficiency / hours
        low_kw = -np.clip(emptying_kw, 0, self.discharge_kw * presence)
        high_kw = np.clip(filling_kw, 0, self.power_kw * presence)
        rule_kw = np.minimum(self.owed_kwh / hours, high_kw)
        is_known = self.is_known(planned_s)
        return StayPowers(
            low_kw=np.where(is_known, low_kw, 0), high_kw=np.where(is_known, high_kw, rule_kw), rule_kw=rule_kw
        )

    def allocate_kw(self, site_kw: Floats, start_s: float, step_s: int, planned_s: float) -> Floats:
        """Return each vehicle's share of its site's power in one step."""
        low_kw, high_kw, _ = self.powers(start_s, step_s, planned_s)
        p_kw = np.clip(site_kw[self.site], low_kw, high_kw)
        sharing = np.flatnonzero(np.bincount(self.site)[self.site] > 1)
        if sharing.size:
            range_kw = low_kw[sharing], high_kw[sharing]
            p_kw[sharing] = self.take(sharing)._least_laxity_kw(site_kw, range_kw, start_s + step_s, step_s / HOUR_S)
        return p_kw

    def _least_laxity_kw(self, site_kw: Floats, range_kw: tuple[Floats, Floats], end_s: float, hours: float) -> Floats:
        """Return each vehicle's share of its site's power in the step that ends at this time, by least laxity first.

        A vehicle's laxity is the time that it could still wait after this step. A bisection finds the one level to
        which a site's power can bring all its laxities, as far as each vehicle's range allows.
        """
        sites, site = np.unique(self.site, return_inverse=True)
        charging_h = (self.energy_kwh - self.gained_kwh) / self.efficiency / self.power_kw
        laxity_h = np.maximum(self.departure_s - end_s, 0) / HOUR_S - charging_h

        def powers_kw(level_h: Floats) -> Floats:
            """Return the powers that leave each vehicle its site's level of laxity."""
            wanted_kw = (level_h[site] - laxity_h) * self.power_kw / hours
            wanted_kw = np.where(wanted_kw > 0, wanted_kw, wanted_kw * self.efficiency**2)
            return np.clip(wanted_kw, *range_kw)

        low_h = np.full(len(sites), laxity_h.min() - _LAXITY_MARGIN_H)
        high_h = np.full(len(sites), laxity_h.max() + _LAXITY_MARGIN_H)
        for _ in range(_BISECTIONS):
            middle_h = (low_h + high_h) / 2
            is_enough = np.bincount(site, powers_kw(middle_h)) >= site_kw[sites]
            high_h = np.where(is_enough, middle_h, high_h)
            low_h = np.where(is_enough, low_h, middle_h)
        return powers_kw(high_h)


def _distinct_in_order(values: Floats) -> Floats:
    """Return the distinct values of each row in rising order. Rows with fewer than others are filled with infinity."""
    ordered = np.sort(values, axis=1)
    is_repeated = np.diff(ordered, axis=1, prepend=-np.inf) == 0
    distinct = np.sort(np.where(is_repeated, np.inf, ordered), axis=1)
    return distinct[:, : (~is_repeated).sum(axis=1).max(initial=1)]
