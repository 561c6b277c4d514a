"""Stores as a problem in cvxpy, without their bill. `stores.py` has the equations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.devices.stores import NEGLIGIBLE_WASTE_H, Stores
from dercosim.agents.optimisation.trust_regions import directions
from dercosim.agents.problem import Problem
from dercosim.models.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class StoreProblem(Problem):
    """The problem of sites that have nothing but stores, as if power cost them nothing."""

    stores: Stores
    site_count: int
    hours: float

    def __len__(self) -> int:
        return self.site_count

    @cached_property
    def power_range_kw(self) -> tuple[Floats, Floats]:
        """The lowest and the highest power of each site in each step."""
        stores = self.stores
        limit_kw = stores.site_limit_kw(self.site_count)
        lowest_kw = -np.minimum(stores.by_site(stores.discharge_kw, self.site_count), limit_kw)
        highest_kw = np.minimum(stores.by_site(stores.charge_kw, self.site_count), limit_kw)
        return lowest_kw, highest_kw

    @property
    def flexible_kw(self) -> Floats:
        """The most that each site can draw or give back in any step."""
        lowest_kw, highest_kw = self.power_range_kw
        return np.asarray(np.maximum(highest_kw, -lowest_kw).max(axis=1, keepdims=True))

    def offer(self) -> Offer:
        p_kw = self.rule().p_kw
        flexible_kw = self.flexible_kw
        return Offer(
            p_kw=p_kw,
            q_kvar=np.zeros_like(p_kw),
            flexible_kw=flexible_kw,
            flexible_kvar=np.zeros_like(flexible_kw),
            convex=np.ones(self.site_count, dtype=bool),
            heuristic=np.zeros(self.site_count, dtype=bool),
        )

    def rule(self) -> Schedule:
        """Return what the stores draw if they are left alone, and no connection limits them."""
        return self.rule_within(np.zeros(self.site_count, dtype=np.int64), np.full((1, self.stores.steps), np.inf))

    def rule_within(self, meter_of_site: Ints, room_kw: Floats) -> Schedule:
        """Return what the stores draw if they are left alone, with this room at each meter in each step.

        The rule needs no forecast, so the orders have a `hold_kw`: the plant then applies it to what it measures.
        """
        power_kw = self.stores.rule_kw(meter_of_site, room_kw)
        schedule = self.schedule(power_kw, self.stores.charge_gain[:, : self.stores.steps] * power_kw)
        return replace(schedule, orders=replace(schedule.orders, hold_kw=np.zeros_like(schedule.p_kw)))

    def schedule(self, power_kw: Floats, stored_kw: Floats) -> Schedule:
        """Return the sites' schedule, from each store's power and the rate at which that changes its energy.

        A site's energy is what its power has added to its stores since the horizon began. It is loose if a store
        gains less than its power would give it.
        """
        stores = self.stores
        gain = np.where(power_kw > 0, stores.charge_gain[:, : stores.steps], stores.discharge_gain)
        wasted_h = self.hours * (gain * power_kw - stored_kw).sum(axis=1) / stores.rated_kw
        loose = np.zeros(self.site_count, dtype=bool)
        loose[stores.site[wasted_h > NEGLIGIBLE_WASTE_H]] = True
        energy_kwh = self.hours * stores.by_site(stored_kw, self.site_count).cumsum(axis=1)
        return Schedule.of_storage(stores.by_site(power_kw, self.site_count), energy_kwh, loose)

    def tightened(self, schedule: Schedule) -> Self:
        """Return the problem in which each loose site's stores must move their energy the way that `schedule` does."""
        stores = self.stores
        stored_kw = np.diff(schedule.energy_kwh, axis=1, prepend=0) / self.hours
        direction = np.zeros(stores.hours.shape)
        direction[:, : stores.steps] = directions(stored_kw[stores.site] / stores.rated_kw[:, None])
        can_waste = (stores.charge_kw > 0) & (stores.discharge_kw > 0) & schedule.loose[stores.site, None]
        charge_kw = np.where(can_waste & (direction < 0), 0, stores.charge_kw)
        discharge_kw = np.where(can_waste & (direction >= 0), 0, stores.discharge_kw)
        return replace(self, stores=replace(stores, charge_kw=charge_kw, discharge_kw=discharge_kw))

    def statement(self, *, cones: bool = True) -> Statement:
        stores = self.stores
        zero = cp.Constant(np.zeros((self.site_count, stores.steps)))
        if not stores.is_active.any():
            return Statement.of_power(self.hours, cp.Constant(0.0), [], zero, zero)
        model = _StoreFormulation(stores)
        site_kw = model.by_site(model.power_kw, self.site_count)
        constraints = list(model.constraints)
        limit_kw = stores.site_limit_kw(self.site_count)
        limited = np.flatnonzero(np.isfinite(limit_kw))
        if limited.size:
            constraints += [site_kw[limited] / limit_kw[limited] <= 1, site_kw[limited] / limit_kw[limited] >= -1]
        return Statement(
            hours=self.hours,
            cost=model.cost,
            constraints=constraints,
            p_kw=site_kw[:, : stores.steps],
            q_kvar=zero,
            schedule=lambda: self.schedule(model.by_store(model.power_kw), model.by_store(model.stored_kw)),
        )


class _StoreFormulation:
    """The variables, constraints and cost of stores. Vectors have an entry for each active interval of each store.

    Solvers' tolerances are absolute, so powers are shares of their limits, and energy counts from the start in hours
    at the rated power.
    """

    def __init__(self, stores: Stores) -> None:
        self._stores = stores
        self._store, self._interval = np.nonzero(stores.is_active)
        hours = self._entries(stores.hours)
        charge = cp.Variable(len(hours), bounds=[0, 1])
        charge_kw = cp.multiply(self._entries(stores.charge_kw), charge)
        self.constraints: list[cp.Constraint] = []
        discharge_kw = self._state_discharge(charge)
        self.power_kw: cp.Expression = charge_kw - discharge_kw
        gained_kw = cp.multiply(self._entries(stores.charge_gain), charge_kw)
        self.stored_kw: cp.Expression = gained_kw - cp.multiply(self._entries(stores.discharge_gain), discharge_kw)

        self._unit_kwh = (stores.rated_kw * stores.charge_gain.max(axis=1))[self._store]
        energy_kwh = self._state_energy(cp.multiply(hours, self.stored_kw))
        self.cost: cp.Expression = (hours * self._entries(stores.wear_per_kwh)) @ discharge_kw
        self.cost += (hours * self._entries(stores.later_price)) @ self.power_kw
        self._state_range(energy_kwh, hours)
        self._state_end(energy_kwh)

    def by_site(self, values: cp.Expression, site_count: int) -> cp.Expression:
        """Return the sum of a vector over each site's stores, in the shape (sites, intervals)."""
        intervals = self._stores.hours.shape[1]
        cells = self._stores.site[self._store] * intervals + self._interval
        return cp.reshape(_scatter(cells, site_count * intervals) @ values, (site_count, intervals), order="C")

    def by_store(self, values: cp.Expression) -> Floats:
        """Return the solved value of a vector in the shape (stores, steps)."""
        table = np.zeros(self._stores.hours.shape)
        table[self._store, self._interval] = values.value
        return table[:, : self._stores.steps]

    def _entries(self, values: Floats) -> Floats:
        return np.broadcast_to(values, self._stores.hours.shape)[self._store, self._interval]

    def _state_discharge(self, charge: cp.Variable) -> cp.Expression:
        """Return the power that is given back, with a variable only where there can be any."""
        most_kw = self._entries(self._stores.discharge_kw)
        entries = np.flatnonzero(most_kw)
        if not entries.size:
            return cp.Constant(np.zeros(len(most_kw)))
        discharge = cp.Variable(entries.size, bounds=[0, 1])
        self.constraints.append(charge[entries] + discharge <= 1)
        return _scatter(entries, len(most_kw)) @ cp.multiply(most_kw[entries], discharge)

    def _state_energy(self, stored_kwh: cp.Expression) -> cp.Expression:
        """Return the energy after each interval, which follows from that before it."""
        start_kwh = self._entries(self._stores.start_kwh)
        count = len(start_kwh)
        change_kwh = cp.multiply(self._unit_kwh, cp.Variable(count))
        follows = np.flatnonzero(np.diff(self._store) == 0) + 1
        earlier = sparse.csr_array((np.ones(follows.size), (follows, follows - 1)), shape=(count, count))
        before_kwh = start_kwh + cp.Constant(earlier) @ change_kwh
        resting_kwh = cp.multiply(self._entries(self._stores.kept), before_kwh) + self._entries(self._stores.drift_kwh)
        energy_kwh: cp.Expression = change_kwh + start_kwh
        self.constraints.append((energy_kwh - resting_kwh - stored_kwh) / self._unit_kwh == 0)
        return energy_kwh

    def _state_range(self, energy_kwh: cp.Expression, hours: Floats) -> None:
        """Keep the energy within its range, or price what lies outside it."""
        price = hours * self._entries(self._stores.outside_price)
        for sign, bounds_kwh in (-1, self._stores.low_kwh), (1, self._stores.high_kwh):
            bound_kwh = self._entries(bounds_kwh)
            self._limit_excess(sign * energy_kwh, sign * bound_kwh, price, np.isfinite(bound_kwh))

    def _state_end(self, energy_kwh: cp.Expression) -> None:
        """Price the energy after each store's last active interval."""
        is_last = np.append(np.diff(self._store) > 0, True)
        due_kwh = self._entries(self._stores.due_kwh)
        price = self._entries(self._stores.shortfall_price)
        self._limit_excess(-energy_kwh, -due_kwh, price, is_last & np.isfinite(due_kwh))
        change_kwh = energy_kwh - self._entries(self._stores.start_kwh)
        self.cost -= (is_last * self._entries(self._stores.end_value)) @ change_kwh

    def _limit_excess(self, value_kwh: cp.Expression, most_kwh: Floats, price: Floats, applies: Bools) -> None:
        """Price each kWh by which a value exceeds its bound. An infinite price allows none."""

        def excess(entries: Ints) -> cp.Expression:
            return (value_kwh[entries] - most_kwh[entries]) / self._unit_kwh[entries]

        hard = np.flatnonzero(applies & np.isinf(price))
        if hard.size:
            self.constraints.append(excess(hard) <= 0)
        soft = np.flatnonzero(applies & np.isfinite(price))
        if soft.size:
            self.cost += (price * self._unit_kwh)[soft] @ cp.pos(excess(soft))


def _scatter(positions: Ints, size: int) -> cp.Expression:
    """Return the matrix that adds a vector's entries into these positions of a longer one."""
    count = len(positions)
    return cp.Constant(sparse.csr_array((np.ones(count), (positions, np.arange(count))), shape=(size, count)))
