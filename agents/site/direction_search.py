"""The directions of meters with devices or fees, in steps where exporting earns more than importing costs.

`metering.py` explains why a plan needs them. The search alternates between two solves, neither of which needs integers:

1. The dynamic programme of `kernel/directions.py` chooses directions for the battery, with all else as fixed load.
2. The meter's kernel plans all devices under those directions.

It starts with none, half and all of the devices' power in the plan that only imports, and keeps the cheapest plan that
it meets. It then tries to reverse single steps and to swap neighbours, as the dynamic programme can neither move the
devices nor weigh a fee. It is a local search, so its plan need not be the cheapest of all.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.devices.stores import Stores
from dercosim.agents.site.metering import one_way
from dercosim.agents.site.pv_battery import PvBatteries
from dercosim.agents.site.solver import MeterSolver
from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows

_TIE_BREAK = 1e-3  # share of the usual price, at a meter's full size
_START_SHARES = 0.0, 0.5, 1.0
_MOST_SWEEPS = 3
_LEAST_GAIN = 1e-5  # share of a step's cost at the meter's full size
_NO_POWER = 1e-5  # share of a meter's size


@dataclass(frozen=True)
class _Plan(Rows):
    """What each meter does under some directions."""

    exports: Bools
    cost: Floats  # shape (meters,)
    net_kw: Floats
    others_kw: Floats  # of all but the battery's site


@dataclass(frozen=True, kw_only=True)
class DirectionSearch:
    """The search for meters with at most one battery, whose stores only draw power. The masks have one row a meter."""

    sites: PvBatteries
    stores: Stores | None
    size_kw: Floats  # of each site
    undecided: Bools
    only_exports: Bools

    def best_exports(self) -> Bools:
        """Mark the steps in which each meter exports in the cheapest plan that the search finds."""
        idle_kw = self._others_kw(self.sites.idle_kw)
        best = self._plan(self.only_exports)
        moved_kw = best.others_kw - idle_kw
        for share in _START_SHARES:
            first = self._plan(self._battery_exports(idle_kw + share * moved_kw, np.inf))
            best = self._cheaper(self._cheaper(best, first), self._revised(first))
        for _ in range(_MOST_SWEEPS):
            swept = self._swept(best)
            swept = self._cheaper(swept, self._revised(swept))
            if (swept.cost == best.cost).all():
                break
            best = swept
        return best.exports

    def _revised(self, plan: _Plan) -> _Plan:
        """Return the plan under the directions that suit the batteries beside this plan's other devices and peak."""
        meter = self.sites.meter.take(self.sites.meter.owners)
        peak_kw = np.maximum(plan.net_kw.max(axis=1, keepdims=True), meter.paid_peak_kw)
        return self._plan(self._battery_exports(plan.others_kw, np.where(meter.peak_fee_per_kw > 0, peak_kw, np.inf)))

    def _swept(self, best: _Plan) -> _Plan:
        """Return the plan after each step in turn has been reversed, or swapped with the next, where that paid."""
        for step in np.flatnonzero(self.undecided.any(axis=0)).tolist():
            best = self._reversed(best, [step], self.undecided[:, step])
            if step + 1 < self.undecided.shape[1]:
                pair = [step, step + 1]
                differ = best.exports[:, step] != best.exports[:, step + 1]
                best = self._reversed(best, pair, differ & self.undecided[:, pair].all(axis=1))
        return best

    def _reversed(self, best: _Plan, steps: list[int], chosen: Bools) -> _Plan:
        """Return the plan in which the chosen meters run the other way in these steps, if that is cheaper."""
        if not chosen.any():
            return best
        exports = best.exports.copy()
        exports[:, steps] ^= chosen[:, None]
        return best.where(chosen, self._cheaper(best, self._plan(exports)))

    def _cheaper(self, best: _Plan, other: _Plan) -> _Plan:
        """Return the cheaper plan of each meter, or the first if they differ only by rounding."""
        step_cost = self.sites.hours * self._usual_price * self.sites.meter.total(self.size_kw)
        return best.where(other.cost < best.cost - _LEAST_GAIN * step_cost[:, 0], other)

    @cached_property
    def _usual_price(self) -> Floats:
        """The size of each meter's prices, in a column."""
        meter = self.sites.meter.take(self.sites.meter.owners)
        return np.asarray(np.maximum(np.abs(meter.buy), np.abs(meter.sell)).mean(axis=1, keepdims=True))

    @cached_property
    def _battery_rows(self) -> Ints:
        """The row of each meter's battery, or of its first site if it has none."""
        meter = self.sites.meter
        return np.lexsort((-self.sites.devices.battery.power_kw[:, 0], meter.of_site))[meter.owners]

    def _others_kw(self, site_kw: Floats) -> Floats:
        return self.sites.meter.total(site_kw) - site_kw[self._battery_rows]

    def _battery_exports(self, others_kw: Floats, most_kw: Floats | float) -> Bools:
        """Return the best directions for each meter's battery beside this power, within a further limit on imports."""
        meter = self.sites.meter.take(self.sites.meter.owners)
        meter = replace(meter, import_limit_kw=np.minimum(meter.import_limit_kw, most_kw))
        hosts = self.sites.take(self._battery_rows)
        hosts = replace(hosts, meter=meter, load_kw=hosts.load_kw + others_kw)
        return np.where(self.undecided, hosts.best_exports_alone(), self.only_exports)

    def _plan(self, exports: Bools) -> _Plan:
        """Return the best plan under these directions, with its true cost and the directions that it really has."""
        sites = self.sites
        meter = sites.meter
        buy, sell = one_way(meter.buy, meter.sell, exports[meter.of_site])
        solver = MeterSolver(sites, replace(meter, buy=buy, sell=sell), self.stores, self.size_kw)
        size_kw = meter.total(self.size_kw)
        rho = (_TIE_BREAK * self._usual_price / size_kw)[meter.of_site] + np.zeros_like(buy)
        answer = solver(Signal(target_kw=sites.idle_kw, target_kvar=sites.load_kvar, rho_p=rho, rho_q=rho))
        schedule = sites.kernel_schedule(answer.powers)

        battery = sites.devices.battery
        site_cost = sites.hours * battery.wear_per_hour(schedule.orders.battery_kw).sum(axis=1)
        site_cost -= sites.end_value * schedule.energy_kwh[:, -1]
        site_cost = np.where(battery.power_kw[:, 0] > 0, site_cost, solver.store_costs())
        site_cost[answer.unsettled_rows] = np.inf
        cost = meter.bills(schedule.p_kw, sites.hours) + meter.total(site_cost)
        net_kw = meter.total(schedule.p_kw)
        above_kw = net_kw - meter.contract_kw[meter.owners]
        has_power = self.undecided & (np.abs(above_kw) > _NO_POWER * size_kw)
        exports = np.where(has_power, above_kw < 0, exports)
        return _Plan(exports=exports, cost=cost, net_kw=net_kw, others_kw=self._others_kw(schedule.p_kw))
