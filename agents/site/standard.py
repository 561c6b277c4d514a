"""The site model: meters, each with the devices behind it. Prosumers and producers both pose this problem.

It is solved either through cvxpy (`statement`) or by the compiled kernel (`kernel`).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dercosim.agents.contract import Offer, Schedule, Signal, Solver, Statement
from dercosim.agents.devices.store_problem import StoreProblem
from dercosim.agents.devices.stores import Stores
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.problem import Problem
from dercosim.agents.site.kernel import horizon
from dercosim.agents.site.meter import Meter
from dercosim.agents.site.metering import PowerRange, best_exports, one_way
from dercosim.agents.site.pv_battery import PvBatteries
from dercosim.models.numerics.arrays import Bools, Ints


@dataclass(frozen=True)
class SiteProblem(PvBatteries, Problem):
    """The problem of the sites behind any number of meters: minimise the meters' bills plus the devices' own costs.

    Each row is a site. It has either a load with PV and a battery (`pv_battery.py`), or stores (`devices/stores.py`).
    The sites behind one meter are adjacent, and their net powers add up to that meter's (`meter.py`).
    """

    stores: Stores | None = None

    is_whole = False

    def take(self, rows: slice | Ints) -> Self:
        """Return the problem of these rows, which must hold all or none of the sites behind each meter."""
        sites = PvBatteries.take(replace(self, stores=None), rows)
        if self.stores is None:
            return sites
        stores = self.stores.of_sites(np.arange(len(self))[rows])
        return replace(sites, stores=stores) if len(stores) else sites

    def with_stores(self, stores: Stores) -> Self:
        """Return the problem with these stores.

        After the horizon they do not pass the meter. So that they put off no more than it will carry, they then get
        only the room that the horizon's mean load and their own mean need leave at it.
        """
        if not len(stores):
            return self
        meter = self.meter
        need_kw = -stores.drift_kwh - (stores.kept - 1) * stores.start_kwh
        need_kw = np.clip(need_kw / stores.hours / stores.charge_gain, 0, stores.charge_kw)
        load_kw = meter.total(self.load_kw + stores.by_site(need_kw, len(self))).mean(axis=1, keepdims=True)
        room_kw = np.maximum(meter.import_limit_kw[meter.owners] - load_kw, 0)
        meter_of_store = meter.of_site[stores.site]
        later_kw = stores.charge_kw[:, stores.steps :]
        most_later_kw = later_kw.max(axis=1, keepdims=True, initial=0)
        all_later_kw = np.bincount(meter_of_store, most_later_kw[:, 0], minlength=len(room_kw))[:, None]
        share = np.divide(room_kw, all_later_kw, out=np.ones_like(room_kw), where=all_later_kw > room_kw)
        charge_kw = np.hstack([stores.charge_kw[:, : stores.steps], share[meter_of_store] * later_kw])
        return replace(self, stores=replace(stores, charge_kw=charge_kw))

    def lead_rows(self) -> Ints:
        return self.meter.owners[self.meter.of_site]

    @cached_property
    def store_problem(self) -> StoreProblem | None:
        """The problem of the stores alone, with a row for each of this problem's."""
        if self.stores is None:
            return None
        return StoreProblem(stores=self.stores, site_count=len(self), hours=self.hours)

    @cached_property
    def is_alone(self) -> Bools:
        """Whether each site has no store, and has its meter to itself with neither a tier nor a peak fee."""
        meter = self.meter
        has_more = (meter.behind | (meter.tier_fee > 0) | (meter.peak_fee_per_kw > 0))[:, 0] | self._has_stores
        return np.asarray(np.bincount(meter.of_site, has_more)[meter.of_site] == 0)

    @cached_property
    def _has_stores(self) -> Bools:
        has_stores = np.zeros(len(self), dtype=bool)
        if self.stores is not None:
            has_stores[self.stores.site] = True
        return has_stores

    @property
    def power_range(self) -> PowerRange:
        """The bounds on the net power above the contract at each site's meter."""
        meter = self.meter
        lowest_kw, highest_kw = self.own_range_kw
        if self.store_problem:
            lowest_store_kw, highest_store_kw = self.store_problem.power_range_kw
            lowest_kw = lowest_kw + lowest_store_kw
            highest_kw = highest_kw + highest_store_kw
        owners = meter.take(meter.owners)
        lowest_kw = np.maximum(meter.total(lowest_kw), -owners.export_limit_kw) - owners.contract_kw
        highest_kw = np.minimum(meter.total(highest_kw), owners.import_limit_kw) - owners.contract_kw
        return PowerRange(lowest_kw=lowest_kw[meter.of_site], highest_kw=highest_kw[meter.of_site])

    def _undecided(self) -> Bools:
        """Mark the steps in which each site's meter has a concave bill, and can run either way."""
        meter = self.meter
        if (meter.sell <= meter.buy).all():
            return np.zeros(meter.buy.shape, dtype=bool)
        return self.power_range.undecided(meter.buy, meter.sell)

    def exporting_steps(self) -> Bools:
        """Mark the steps in which the cheapest plan of each site's meter exports, wherever its bill is concave."""
        exports = self.power_range.only_exports
        undecided = self._undecided()
        must_choose = undecided.any(axis=1)
        rows = np.flatnonzero(must_choose & self.is_alone)
        if rows.size:
            exports[rows] = np.where(undecided[rows], self.take(rows).best_exports_alone(), exports[rows])
        of_site = self.meter.of_site
        for number in np.unique(of_site[must_choose & ~self.is_alone]):
            rows = np.flatnonzero(of_site == number)
            exports[rows] = self.take(rows)._searched_exports()
        return exports

    def _searched_exports(self) -> Bools:
        """Mark the steps in which the cheapest plan exports, by a mixed-integer search. There must be one meter."""
        meter = self.meter
        lowest_kw, highest_kw = self.power_range
        buy, sell = one_way(meter.buy, meter.sell, self.power_range.only_exports)
        with MODELLING:
            importing = self._statement_at(replace(meter, buy=buy, sell=sell), cones=False)
        idle_kw = self.offer().p_kw.sum(axis=0) - meter.contract_kw[0]
        reach = PowerRange(lowest_kw=lowest_kw[0], highest_kw=highest_kw[0])
        return best_exports(importing, meter.contract_kw[0], meter.buy[0], meter.sell[0], reach, idle_kw)

    @cached_property
    def convex_meter(self) -> Meter:
        """The meter with the price of one direction in each step whose bill is concave."""
        meter = self.meter
        if (meter.sell <= meter.buy).all():
            return meter
        buy, sell = one_way(meter.buy, meter.sell, self.exporting_steps())
        return replace(meter, buy=buy, sell=sell)

    def cost(self, schedule: Schedule) -> float:
        """Return a schedule's bills and its devices' own costs, summed over all sites and steps."""
        battery_kw = schedule.orders.battery_kw
        cost = self.meter.bill(schedule.p_kw, self.hours)
        cost += self.hours * float(self.devices.battery.wear_per_hour(battery_kw).sum())
        if self.stores is not None:
            rows = np.flatnonzero(self._has_stores)
            store_problem = StoreProblem(stores=self.stores.of_sites(rows), site_count=len(rows), hours=self.hours)
            cost += store_problem.cost(schedule.take(rows))
        return cost

    def offer(self) -> Offer:
        """Return the sites' idle powers, and roughly how far their devices can move them."""
        p_kw = self.load_kw - self.available_kw
        flexible_kw, flexible_kvar = self.own_flexibility
        if self.store_problem:
            p_kw = p_kw + self._store_rule.p_kw
            flexible_kw = flexible_kw + self.store_problem.flexible_kw
        convex = np.asarray(~self._undecided().any(axis=1))
        return Offer(
            p_kw=p_kw,
            q_kvar=self.load_kvar,
            flexible_kw=flexible_kw,
            flexible_kvar=flexible_kvar,
            convex=convex,
            heuristic=np.zeros_like(convex),
        )

    def statement(self, *, cones: bool = True) -> Statement:
        """State the problem in cvxpy. Without `cones`, a polygon stands for each inverter's circle."""
        return self._statement_at(self.convex_meter, cones=cones)

    def _statement_at(self, meter: Meter, *, cones: bool) -> Statement:
        """Return the devices' statement, with the bills and limits of this meter."""
        devices = self.state_devices(cones)
        size_kw = self.own_size_kw
        if self.store_problem:
            devices = self._with_stores(devices, self.store_problem.statement())
            size_kw = size_kw + self.store_problem.flexible_kw
        bill, limits = meter.state(devices.p_kw, size_kw, self.hours)
        return replace(devices, cost=devices.cost + bill, constraints=devices.constraints + limits)

    def _with_stores(self, pv_batteries: Statement, stores: Statement) -> Statement:
        return Statement(
            hours=self.hours,
            cost=pv_batteries.cost + stores.cost,
            constraints=pv_batteries.constraints + stores.constraints,
            p_kw=pv_batteries.p_kw + stores.p_kw,
            q_kvar=pv_batteries.q_kvar,
            schedule=lambda: self.joined(pv_batteries.schedule(), stores.schedule()),
            controls=(*pv_batteries.controls, stores.p_kw),
        )

    def joined(self, pv_batteries: Schedule, stores: Schedule) -> Schedule:
        """Return the schedule that has each row from the one of these two that describes that site."""
        return pv_batteries.where(self._has_stores, stores)

    def kernel(self) -> Solver | None:
        """Return a function that answers signals by the compiled kernel. Each answer warm-starts the next."""
        if not self.is_alone.all():
            return None
        meter = self.convex_meter
        shape = self.load_kw.shape
        devices = self.kernel_devices()
        warm_start = np.zeros((*shape, 3))
        steps = self.kernel_steps(meter)

        def solve(signal: Signal) -> Schedule:
            """Return the best schedule under a signal. The linear part of ρ/2·(P − target)² shifts both prices."""
            price_shift = signal.rho_p * (signal.target_kw - meter.contract_kw)
            steps[..., horizon.BUY] = meter.buy - price_shift
            steps[..., horizon.SELL] = meter.sell - price_shift
            steps[..., horizon.WANTED_KVAR] = signal.target_kvar - self.load_kvar
            steps[..., horizon.RHO] = signal.rho_p
            steps[..., horizon.RHO_Q] = signal.rho_q
            answer = np.empty((5, *shape))
            horizon.solve_sites(devices, steps, self.hours, self.end_value, warm_start, answer)
            return self.kernel_schedule(answer)

        return solve

    def tightened(self, schedule: Schedule) -> Self:
        """Return the problem in which each loose site must move its energy the way that `schedule` does."""
        tightened = self.with_battery_directions(replace(schedule, loose=schedule.loose & ~self._has_stores))
        if self.store_problem:
            tightened = replace(tightened, stores=self.store_problem.tightened(schedule).stores)
        return tightened

    def rule(self) -> Schedule:
        """Return what the sites do without optimising. A battery sees the stores behind its meter as load."""
        if self.stores is None:
            return self.self_consumption()
        stores = self._store_rule
        stores_kw = np.zeros_like(stores.p_kw)
        stores_kw[self.meter.owners] = self.meter.total(stores.p_kw)
        with_stores = replace(self, load_kw=self.load_kw + stores_kw).self_consumption()
        return self.joined(replace(with_stores, p_kw=with_stores.p_kw - stores_kw), stores)

    @cached_property
    def _store_rule(self) -> Schedule:
        """What the stores draw if they are left alone, within the room that load and PV leave at their meters."""
        assert self.store_problem
        meter = self.meter
        room_kw = meter.import_limit_kw[meter.owners] - meter.total(self.load_kw - self.available_kw)
        return self.store_problem.rule_within(meter.of_site, room_kw)
