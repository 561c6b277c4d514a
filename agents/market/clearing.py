"""A uniform price from generators, demand and the agents' bids.

A unit commitment (after Tziovani 2023, eq. 3.21) decides which generators run. Over a day's steps of h hours it solves

    minimise   Σ h·(Σ_generators cost(P) + Σ_bids min_price·sold + cap·unmet − floor·dumped)
    subject to Σ_generators P + Σ_bids sold + unmet − dumped = demand
               each generator's limits and ramps
               0 ≤ sold ≤ offered for a sale with a minimum price, and sold = offered for any other bid

With the commitment fixed, the price of each step is the cost of one more kWh in it: the multiplier of the balance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dercosim.agents.market.auction import ONE_DAY, Auction, Bid
from dercosim.agents.market.generators import ThermalUnit
from dercosim.agents.optimisation.algebra.convex import FixedChoiceModel
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.optimisation.algebra.scip import ScipModel
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats

_GAP = 1e-6  # at which the search for a commitment counts as finished
_KW_PER_MW = 1e3


class _ClearingModel(NamedTuple):
    """The parts of a formulated day that are read after the solve."""

    outputs_mw: list[Expr]  # of each generator
    sold_mw: list[Expr]  # by each bid
    balance: Any  # the constraint whose multiplier gives the prices


class _ClearedDay(NamedTuple):
    """The result of clearing one day."""

    prices: Floats  # per kWh
    sold_kw: list[Floats]  # by each bid
    gap: float  # the optimality gap that the time limit left, or 0


@dataclass
class UnitCommitmentClearing:
    """The clearing rule that sets a uniform price by unit commitment.

    Inside its models, power is in MW and prices are per MWh, as the generators have them.
    """

    clock: Clock
    generators: Sequence[ThermalUnit]
    demand_kw: Floats
    floor: float  # the price per kWh at which a surplus that no one takes is dumped
    cap: float  # the price per kWh at which demand goes unmet
    limit_s: float
    event_log: EventLog
    _outputs_before_mw: dict[int, list[float]] = field(default_factory=dict)  # the generators' power before a step

    def without_bids(self) -> Floats:
        """Return the prices that the demand alone gives, and NaN on the days that it does not cover."""
        clock = self.clock
        prices = np.full(len(self.demand_kw), np.nan)
        date = clock.date(-clock.history)
        while (day_first := max(clock.step_at(date), -clock.history)) < clock.data_end:
            date += ONE_DAY
            day_end = min(clock.step_at(date), clock.data_end)
            # The first auction begins with the run, so the day on which the run starts is cleared in two pieces.
            before_start = day_first, min(day_end, 0)
            after_start = max(day_first, 0), day_end
            for first, end in before_start, after_start:
                span = clock.span(first, end)
                if first < end and not np.isnan(self.demand_kw[span]).any():
                    prices[span] = self._clear(first, end, bids=[]).prices
        return prices

    def __call__(self, auction: Auction, bids: Sequence[Bid]) -> tuple[Floats, Sequence[Floats]]:
        """Return the price in each step of the day, and the power that each bid sold."""
        day = self._clear(auction.first, auction.end, bids)
        if day.gap:
            message = "the unit commitment reached its time_limit, so its generators may not be the cheapest"
            self.event_log.note(auction.first, "time_limit", ["market"], message, 100 * day.gap, "%")
        self._log_price_limit(auction, day.prices, self.cap, "the generators could not meet the demand")
        self._log_price_limit(auction, day.prices, self.floor, "no one took the surplus")
        return day.prices, day.sold_kw

    def _log_price_limit(self, auction: Auction, prices: Floats, price_limit: float, reason: str) -> None:
        is_at_limit = np.isclose(prices, price_limit, atol=1e-6)
        for step in auction.first + np.flatnonzero(is_at_limit):
            self.event_log.note(int(step), "price_limit", ["market"], f"{reason}, so the price is at its limit")

    def save(self) -> Saved:
        return {str(step): outputs_mw for step, outputs_mw in self._outputs_before_mw.items()}

    def restore(self, saved: Saved) -> None:
        self._outputs_before_mw = {int(step): outputs_mw for step, outputs_mw in saved.items()}

    def _clear(self, first: int, end: int, bids: Sequence[Bid]) -> _ClearedDay:
        """Search for the cheapest commitment, and then price the dispatch with that commitment fixed."""
        commitment = ScipModel(end - first, _GAP)
        self._formulate(commitment, first, bids)
        gap = commitment.minimise(1, self.limit_s)

        with MODELLING:
            dispatch = FixedChoiceModel(end - first, commitment.choices())
            outputs_mw, sold_mw, balance = self._formulate(dispatch, first, bids)
        dispatch.minimise(1, self.limit_s)

        self._outputs_before_mw[end] = [dispatch.value(output_mw)[-1] for output_mw in outputs_mw]
        marginal_cost = balance.dual_value / self.clock.hours / _KW_PER_MW
        return _ClearedDay(
            prices=np.clip(marginal_cost, self.floor, self.cap),
            sold_kw=[_KW_PER_MW * dispatch.value(power_mw) for power_mw in sold_mw],
            gap=gap,
        )

    def _formulate(self, model: Algebra, first: int, bids: Sequence[Bid]) -> _ClearingModel:
        """Add the unit commitment of the steps from `first` on to the model."""
        hours = self.clock.hours
        last_mw = self._outputs_before_mw.get(first, [None] * len(self.generators))
        outputs_mw = [unit.state(model, str(k), hours, last_mw[k]) for k, unit in enumerate(self.generators)]
        sold_mw = [self._formulate_bid(model, bid) for bid in bids]

        unmet_mw = model.variable()
        dumped_mw = model.variable()
        model.spend(_KW_PER_MW * hours, self.cap * unmet_mw - self.floor * dumped_mw)

        demand_mw = self.demand_kw[self.clock.span(first, first + model.steps)] / _KW_PER_MW
        supply_mw = sum([*outputs_mw, *sold_mw], unmet_mw)
        balance = dumped_mw - supply_mw + demand_mw == 0
        model.require(balance)
        return _ClearingModel(outputs_mw=outputs_mw, sold_mw=sold_mw, balance=balance)

    def _formulate_bid(self, model: Algebra, bid: Bid) -> Expr:
        """Return the power in MW that a bid sells. It is a variable only if its minimum price is above the floor."""
        offered_mw = bid.sold_kw / _KW_PER_MW
        if bid.min_price > self.floor:
            sold_mw = model.variable(np.minimum(offered_mw, 0), offered_mw, size=1)
            model.spend(_KW_PER_MW * self.clock.hours * bid.min_price, sold_mw)
            return sold_mw
        return offered_mw
