"""A uniform price from generators, demand and the agents' bids.

A unit commitment (Tziovani 2023, eq. 3.21) decides which generators run. With that fixed, the price of each step is
the cost of one more kWh in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dercosim.agents.market.agent import ONE_DAY, Auction, Bid
from dercosim.agents.market.generators import ThermalUnit
from dercosim.agents.optimisation.algebra.convex import Decided
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.optimisation.algebra.scip import ScipModel
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats

_GAP = 1e-6


@dataclass
class Exchange:
    """Inside, power is in MW and prices are per MWh, as the generators have them."""

    clock: Clock
    generators: Sequence[ThermalUnit]
    demand_kw: Floats
    floor: float  # per kWh, at which a surplus that no one takes is dumped
    cap: float  # at which demand goes unmet
    limit_s: float
    event_log: EventLog
    _ends_mw: dict[int, list[float]] = field(default_factory=dict)  # the generators' power before a step

    def without_bids(self) -> Floats:
        """The price of each day that the demand covers."""
        clock, prices = self.clock, np.full(len(self.demand_kw), np.nan)
        date = clock.date(-clock.history)
        while (first := max(clock.step_at(date), -clock.history)) < clock.data_end:
            date += ONE_DAY
            end = min(clock.step_at(date), clock.data_end)
            for part in (first, min(end, 0)), (max(first, 0), end):  # the first auction begins with the run
                if part[0] < part[1] and not np.isnan(self.demand_kw[clock.span(*part)]).any():
                    prices[clock.span(*part)] = self._clear(*part, [])[0]
        return prices

    def __call__(self, auction: Auction, bids: Sequence[Bid]) -> tuple[Floats, Sequence[Floats]]:
        prices, sold_kw, gap = self._clear(auction.first, auction.end, bids)
        if gap:
            what = "the unit commitment reached its time_limit, so its generators may not be the cheapest"
            self.event_log.note(auction.first, "time_limit", ["market"], what, 100 * gap, "%")
        for bound, what in (
            (self.cap, "the generators could not meet the demand"),
            (self.floor, "no one took the surplus"),
        ):
            for step in auction.first + np.flatnonzero(np.isclose(prices, bound, atol=1e-6)):
                self.event_log.note(int(step), "price_limit", ["market"], f"{what}, so the price is at its limit")
        return prices, sold_kw

    def save(self) -> Saved:
        return {str(step): powers_mw for step, powers_mw in self._ends_mw.items()}

    def restore(self, saved: Saved) -> None:
        self._ends_mw = {int(step): powers_mw for step, powers_mw in saved.items()}

    def _clear(self, first: int, end: int, bids: Sequence[Bid]) -> tuple[Floats, list[Floats], float]:
        search = ScipModel(end - first, _GAP)
        self._state(search, first, bids)
        gap = search.minimise(1, self.limit_s)
        with MODELLING:
            outputs_mw, sold_mw, balance = self._state(model := Decided(end - first, search.choices()), first, bids)
        model.minimise(1, self.limit_s)
        self._ends_mw[end] = [model.value(power)[-1] for power in outputs_mw]
        prices = np.clip(balance.dual_value / self.clock.hours / 1e3, self.floor, self.cap)
        return prices, [1e3 * model.value(power) for power in sold_mw], gap

    def _state(self, model: Algebra, first: int, bids: Sequence[Bid]) -> tuple[list[Expr], list[Expr], Any]:
        hours, last_mw = self.clock.hours, self._ends_mw.get(first, [None] * len(self.generators))
        outputs_mw = [unit.state(model, str(k), hours, last_mw[k]) for k, unit in enumerate(self.generators)]
        sold_mw = []
        for bid in bids:
            offered_mw, sells = bid.sold_kw / 1e3, bid.min_price > self.floor
            sold_mw.append(model.variable(np.minimum(offered_mw, 0), offered_mw, size=1) if sells else offered_mw)
            if sells:
                model.spend(1e3 * hours * bid.min_price, sold_mw[-1])
        unmet_mw, dumped_mw = model.variable(), model.variable()
        model.spend(1e3 * hours, self.cap * unmet_mw - self.floor * dumped_mw)
        demand_mw = self.demand_kw[self.clock.span(first, first + model.steps)] / 1e3
        model.require(balance := dumped_mw - sum([*outputs_mw, *sold_mw], unmet_mw) + demand_mw == 0)
        return outputs_mw, sold_mw, balance
