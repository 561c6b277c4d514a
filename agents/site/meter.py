"""The meters of sites over a horizon: their prices, fees and limits. With the net power P at a meter,

bill = Σ hours·(buy·(P − contract)⁺ − sell·(P − contract)⁻ + tier_fee·(P − tier)⁺)
       + Σ_periods peak_fee·(max P − the peak that the period has paid for)⁺
−export limit ≤ P ≤ import limit
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows


@dataclass(frozen=True)
class Meter(Rows):
    """The prices, fees and limits at each site's meter. The site that owns a meter has those of all behind it."""

    buy: Floats
    sell: Floats
    contract_kw: Floats
    import_limit_kw: Floats  # this and the rest have the shape (sites, 1)
    export_limit_kw: Floats
    unserved_per_kwh: Floats
    behind: Bools  # whether the site shares the meter of the one before it
    tier_kw: Floats
    tier_fee: Floats
    peak_fee_per_kw: Floats
    paid_peak_kw: Floats  # in the period in which the horizon begins
    new_periods: tuple[int, ...] = ()  # the steps, after the first, with which a period of the peak fee begins

    @classmethod
    def plain(
        cls, buy: Floats, sell: Floats, contract_kw: Floats, import_limit_kw: Floats, export_limit_kw: Floats
    ) -> Self:
        """Return a meter for each site, with no tier and no peak fee."""
        zero = np.zeros((len(buy), 1))
        return cls(
            buy=buy,
            sell=sell,
            contract_kw=contract_kw,
            import_limit_kw=import_limit_kw,
            export_limit_kw=export_limit_kw,
            unserved_per_kwh=zero,
            behind=zero > 0,
            tier_kw=zero,
            tier_fee=zero,
            peak_fee_per_kw=zero,
            paid_peak_kw=zero,
        )

    @cached_property
    def owners(self) -> Ints:
        """The row of each meter's first site."""
        owns_meter = ~self.behind[:, 0]
        owns_meter[:1] = True
        return np.flatnonzero(owns_meter)

    @cached_property
    def of_site(self) -> Ints:
        """The number of each site's meter."""
        return np.repeat(np.arange(len(self.owners)), np.diff(self.owners, append=len(self.behind)))

    @property
    def periods(self) -> list[slice]:
        """The steps of each period of the peak fee."""
        return [slice(first, end) for first, end in pairwise([0, *self.new_periods, self.buy.shape[1]])]

    def total(self, values: Floats) -> Floats:
        """Return the sum over the sites behind each meter, with one row a meter."""
        return np.add.reduceat(values, self.owners) if self.behind.any() else values

    def any(self, values: Floats | Bools) -> Bools:
        """Mark the sites behind each meter at which any site has a value other than 0 in any step."""
        return np.asarray(np.bincount(self.of_site, values.any(axis=1))[self.of_site] > 0)

    def share(self, amount: Floats, room: Floats) -> Floats:
        """Split each meter's amount, as far as it is positive and fits, among its sites in proportion to their room."""
        if not self.behind.any():
            return np.clip(amount, 0, room)
        all_room = self.total(room)
        used = np.divide(np.clip(amount, 0, all_room), all_room, out=np.zeros_like(all_room), where=all_room > 0)
        return used[self.of_site] * room

    def bill(self, site_kw: Floats, hours: float) -> float:
        """Return the bill of all meters for the sites' net powers."""
        meter = self.take(self.owners)
        net_kw = self.total(site_kw)
        above_kw = net_kw - meter.contract_kw
        per_hour = np.where(above_kw > 0, meter.buy, meter.sell) * above_kw
        per_hour += meter.tier_fee * np.maximum(net_kw - meter.tier_kw, 0)
        bill = hours * per_hour.sum()
        for steps in self.periods:
            paid_kw = meter.paid_peak_kw if steps.start == 0 else 0
            rise_kw = np.maximum(net_kw[:, steps].max(axis=1, keepdims=True) - paid_kw, 0)
            bill += (meter.peak_fee_per_kw * rise_kw).sum()
        return float(bill)

    def state(
        self, site_kw: cp.Expression, site_size_kw: Floats, hours: float
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Return the bill of all meters and their limits in cvxpy. Selling may not pay more than buying costs.

        Solvers' tolerances are absolute, so each variable and constraint is in the size of its meter's sites.
        """
        meter = self.take(self.owners)
        size_kw = self.total(site_size_kw)
        net_kw = site_kw
        if self.behind.any():
            sites = np.arange(len(self.behind))
            net_kw = cp.Constant(sparse.csr_array((np.ones(len(sites)), (self.of_site, sites)))) @ site_kw

        def excess_kw(power_kw: cp.Expression, unit_kw: Floats) -> cp.Expression:
            return cp.multiply(unit_kw, cp.pos(power_kw / unit_kw))

        above_kw = net_kw - meter.contract_kw
        per_hour = cp.multiply(meter.sell, above_kw) + cp.multiply(meter.buy - meter.sell, excess_kw(above_kw, size_kw))
        bill = hours * cp.sum(per_hour)
        rows = np.flatnonzero(meter.tier_fee)
        if rows.size:
            above_tier_kw = excess_kw(net_kw[rows] - meter.tier_kw[rows], size_kw[rows])
            bill += hours * cp.sum(cp.multiply(meter.tier_fee[rows], above_tier_kw))

        constraints: list[cp.Constraint] = []
        rows = np.flatnonzero(meter.peak_fee_per_kw)
        for steps in self.periods if rows.size else ():
            paid_kw = meter.paid_peak_kw[rows] if steps.start == 0 else 0
            rise = cp.Variable((rows.size, 1), nonneg=True)
            constraints.append((net_kw[rows, steps] - paid_kw) / size_kw[rows] <= rise)
            bill += cp.sum(cp.multiply((meter.peak_fee_per_kw * size_kw)[rows], rise))
        for sign, limit_kw in (1, meter.import_limit_kw), (-1, meter.export_limit_kw):
            rows = np.flatnonzero(np.isfinite(limit_kw))
            if rows.size:
                constraints.append((sign * net_kw[rows] - limit_kw[rows]) / size_kw[rows] <= 0)
        return bill, constraints
