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
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.problem import Problem
from dercosim.agents.site.meter import Meter
from dercosim.agents.site.metering import PowerRange, best_exports, one_way
from dercosim.agents.site.pv_battery import PvBatteries
from dercosim.agents.site.solver import LoneSiteSolver, MeterSolver
from dercosim.models.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class SiteProblem(PvBatteries, Problem):
    """The problem of the sites behind any number of meters: minimise the meters' bills plus the devices' own costs.

    Each row is a site. It has either a load with PV and a battery (`pv_battery.py`), or stores (`devices/stores.py`).
    The sites behind one meter are adjacent, and their net powers add up to that meter's (`meter.py`).
    """

    stores: Stores | None = None
    # What was taken off the load (`unmet_load.py`). It goes unserved if positive, and else passes the export limit.
    unmet_kw: Floats | None = None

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

    @property
    def excess_kw(self) -> Floats | float:
        """What each site exports beyond its meter's limit. It is part of the net power, but not of `load_kw`."""
        return 0.0 if self.unmet_kw is None else np.maximum(-self.unmet_kw, 0)

    def with_unmet_load(self, schedule: Schedule) -> Schedule:
        """Return a plan for `load_kw` as one for the whole load."""
        if self.unmet_kw is None:
            return schedule
        orders = replace(schedule.orders, unserved_kw=np.maximum(self.unmet_kw, 0))
        return replace(schedule, p_kw=schedule.p_kw - self.excess_kw, orders=orders)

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
        has_more = (meter.behind | (meter.tier_fee > 0) | (meter.peak_fee_per_kw > 0))[:, 0] | self.has_stores
        return np.asarray(np.bincount(meter.of_site, has_more)[meter.of_site] == 0)

    @cached_property
    def has_stores(self) -> Bools:
        """Whether each site is one of stores."""
        has_stores = np.zeros(len(self), dtype=bool)
        if self.stores is not None:
            has_stores[self.stores.site] = True
        return has_stores

    @property
    def size_kw(self) -> Floats:
        """A bound on the size of each site's net power, which is never 0."""
        return self.own_size_kw + (self.store_problem.flexible_kw if self.store_problem else 0)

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
        cost += self.hours * float((self.meter.unserved_per_kwh * schedule.orders.unserved_kw).sum())
        if self.stores is not None:
            rows = np.flatnonzero(self.has_stores)
            store_problem = StoreProblem(stores=self.stores.of_sites(rows), site_count=len(rows), hours=self.hours)
            cost += store_problem.cost(schedule.take(rows))
        return cost

    def offer(self) -> Offer:
        """Return the sites' idle powers, and roughly how far their devices can move them."""
        p_kw = self.idle_kw - self.excess_kw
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
        statement = self._statement_at(self.convex_meter, cones=cones)
        if self.unmet_kw is None:
            return statement
        p_kw = statement.p_kw - self.excess_kw
        return replace(statement, p_kw=p_kw, schedule=lambda: self.with_unmet_load(statement.schedule()))

    def _statement_at(self, meter: Meter, *, cones: bool) -> Statement:
        """Return the devices' statement, with the bills and limits of this meter."""
        devices = self.state_devices(cones)
        if self.store_problem:
            devices = self._with_stores(devices, self.store_problem.statement())
        bill, limits = meter.state(devices.p_kw, self.size_kw, self.hours)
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
        return pv_batteries.where(self.has_stores, stores)

    def kernel(self) -> Solver | None:
        """Return the compiled solver, each of whose answers warm-starts the next. It takes no stores that compete."""
        if self.stores is not None and self.stores.competing_sites(len(self)).any():
            return None
        return _Kernel(replace(self, meter=self.convex_meter))

    def tightened(self, schedule: Schedule) -> Self:
        """Return the problem in which each loose site must move its energy the way that `schedule` does."""
        tightened = self.with_battery_directions(replace(schedule, loose=schedule.loose & ~self.has_stores))
        if self.store_problem:
            tightened = replace(tightened, stores=self.store_problem.tightened(schedule).stores)
        return tightened

    def rule(self) -> Schedule:
        """Return what the sites do without optimising. A battery sees the stores behind its meter as load."""
        if self.unmet_kw is not None:  # the plant finds by itself what it cannot serve
            return replace(self, load_kw=self.load_kw + self.unmet_kw, unmet_kw=None).rule()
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
        import_room_kw, _ = self.reach.room_kw
        return self.store_problem.rule_within(self.meter.of_site, import_room_kw)


class _Kernel:
    """The compiled solver of a problem whose bills are convex. Each meter goes to the simplest kernel that takes it."""

    def __init__(self, problem: SiteProblem) -> None:
        self._problem = problem
        self._parts: list[tuple[Ints, LoneSiteSolver | MeterSolver]] = []
        self._general_solvers: dict[int, Solver] = {}  # by a meter's first row
        is_alone = problem.is_alone
        # Every meter of a solver pays for the widest, so those whose stores overlap have their own.
        overlaps = np.zeros_like(is_alone)
        if problem.stores is not None:
            overlaps = problem.meter.any(problem.stores.overlapping_sites(len(problem))[:, None])
        for rows in map(np.flatnonzero, [is_alone, ~is_alone & ~overlaps, overlaps]):
            if rows.size:
                sites = problem if len(rows) == len(problem) else problem.take(rows)
                if is_alone[rows[0]]:
                    self._parts.append((rows, LoneSiteSolver(sites, sites.meter)))
                else:
                    self._parts.append((rows, MeterSolver(sites, sites.meter, sites.stores, sites.size_kw)))

    def __call__(self, signal: Signal) -> Schedule:
        problem = self._problem
        within_limits = signal
        if problem.unmet_kw is not None:
            within_limits = replace(signal, target_kw=signal.target_kw + problem.excess_kw)
        if len(self._parts) == 1:
            answers = [(rows, solver(within_limits)) for rows, solver in self._parts]
            powers = answers[0][1].powers
        else:
            answers = [(rows, solver(within_limits.take(rows))) for rows, solver in self._parts]
            powers = np.empty((5, *problem.load_kw.shape))
            for rows, answer in answers:
                powers[:, rows] = answer.powers
        schedule = problem.with_unmet_load(problem.kernel_schedule(powers))
        schedule.loose[problem.has_stores] = False  # those rows were judged as batteries
        for rows, answer in answers:
            schedule.loose[rows[answer.wasteful_rows]] = True
            if answer.unsettled_rows.size:
                self._solve_generally(rows[answer.unsettled_rows], signal, schedule)
        return schedule

    def _solve_generally(self, rows: Ints, signal: Signal, schedule: Schedule) -> None:
        """Overwrite these rows of a schedule with Clarabel's optimum, meter by meter."""
        leads = self._problem.lead_rows()
        for lead in np.unique(leads[rows]).tolist():
            behind_meter = np.flatnonzero(leads == lead)
            if lead not in self._general_solvers:
                self._general_solvers[lead] = ProximalSolver(self._problem.take(behind_meter), "clarabel")
            schedule.put(behind_meter, self._general_solvers[lead](signal.take(behind_meter)))
