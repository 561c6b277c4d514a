"""A day-ahead market with imbalance settlement (Tziovani 2023, section 6.2.3), and the prosumers' retail tariff.

It takes its prices from a series and accepts every bid in full, or else it clears.
"""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dercosim.agents.contract import loss_price
from dercosim.agents.market.price_swings import chased_swing
from dercosim.agents.market.prices import Prices, Pricing, retail_rate
from dercosim.models.checkpointing import Saved, Stateful
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.models.site.connection import Connections
from dercosim.models.site.plant import Reading

ONE_DAY = dt.timedelta(days=1)


class Auction(NamedTuple):
    step: int  # the last that begins before gate closure
    first: int  # the steps of delivery
    end: int


def auctions(clock: Clock, gate_closure: dt.time) -> list[Auction]:
    """One for each local day within reach whose gate closes while decisions are still being taken."""
    found, date = [], clock.date(0)
    last_decision = (clock.steps - 1) // clock.replan * clock.replan
    while (first := max(clock.step_at(date), 0)) < clock.data_end:
        step = clock.step_at(date - ONE_DAY, gate_closure) - 1
        if step >= last_decision:
            break
        date += ONE_DAY
        if first < (end := min(clock.step_at(date), clock.data_end)):
            found.append(Auction(step, first, end))
    return found


@dataclass(frozen=True)
class Rules:
    gate_closure: dt.time  # local, on the day before delivery
    publication: dt.time
    foresight: bool  # all prices are known from the start


@dataclass(frozen=True)
class Quote:
    """What the market has made public when a step begins. Its arrays start with the clock's history."""

    clock: Clock
    tariffs: Callable[[Prices, slice], Prices]  # turns bases into prices
    bases: tuple[Floats, Floats, Floats]  # the day-ahead price, and the bases of the import and export prices
    known_spreads: tuple[Floats, Floats]  # the imbalance prices less the day-ahead price
    accepted_kw: Floats  # shape (producers, steps from now): power sold, or NaN where there is no bid

    @property
    def has_prices(self) -> bool:
        return self.knows(len(self.bases[0]) - self.clock.history - 1)

    def knows(self, step: int) -> bool:
        return 0 <= (column := step + self.clock.history) < len(self.bases[0]) and not np.isnan(self.bases[0][column])

    def expected(self, first: int, end: int) -> Prices:
        """Published prices, continued by those of the last day known."""
        day_ahead, buy, sell = (self._continued(known, first, end, known[-1]) for known in self.bases)
        surplus, deficit = day_ahead + self.spreads(first, end)
        return self.tariffs(Prices(day_ahead, buy, sell, surplus, deficit), self.clock.span(first, end))

    def import_price_after(self, end: int) -> Floats:
        """The import price that is expected for a day from this step.

        Beyond the run's series it repeats their last day, and where they are shorter than that it is their mean.
        """
        clock = self.clock
        steps = clock.last_known(end, end + clock.day_steps, clock.data_end)
        first = max(int(steps.min()), 0)
        known = self.expected(first, int(steps.max()) + 1).import_price
        return np.where(steps < 0, known.mean(), known[np.maximum(steps - first, 0)])

    def spreads(self, first: int, end: int) -> Floats:
        return np.array([self._continued(known, first, end, 0) for known in self.known_spreads])

    def _continued(self, known: Floats, first: int, end: int, otherwise: float) -> Floats:
        columns = self.clock.last_known(first, end, len(known) - self.clock.history) + self.clock.history
        values = known[np.maximum(columns, 0)] if len(known) else np.zeros(len(columns))
        return np.where((columns < 0) | np.isnan(values), otherwise, values)


@dataclass(frozen=True)
class Bid:
    producer: int | None  # or the prosumers' retailer
    first: int  # step
    sold_kw: Floats
    min_price: float = -np.inf  # below which a market that clears sells none of it; purchases have no limit
    storing_kw: Floats | None = None  # of a retailer: what it expects the batteries to charge


class ClearingRule(Stateful, Protocol):
    def __call__(self, auction: Auction, bids: Sequence[Bid]) -> tuple[Floats, Sequence[Floats]]:
        """From a day's bids to its prices, and the power that each bid sold."""


@dataclass(frozen=True)
class Trades:
    """One step's settlement of some traders. Revenues are negative when the trader pays."""

    bid_kw: Floats  # NaN where there is none; all that is delivered then earns the day-ahead price
    delivered_kw: Floats
    imbalance_kw: Floats  # positive for a surplus
    day_ahead_revenue: Floats
    imbalance_revenue: Floats
    imbalance_cost: Floats  # against selling what was delivered at the day-ahead price
    curtailment_cost: Floats  # paid for the part of a deficit that curtailment caused


@dataclass(frozen=True)
class Settlement:
    prices: Prices
    bills: Floats  # of every site
    grid_bills: Floats  # the part of them that is for locational prices
    trades: Trades
    retailer: Trades  # of the one who buys for all that pay the tariff; it bids only on a market that clears


@dataclass(frozen=True)
class Accounts:
    """The rows of the sites on each kind of account. Other sites are not billed."""

    retail: Ints
    meters: Connections  # of those
    producers: Ints
    flywheels: Ints  # they buy and sell at the day-ahead price, but their losses cost what the grid's do


class DayAheadMarket:
    def __init__(
        self,
        clock: Clock,
        day_ahead: Floats,
        pricing: Pricing,
        rules: Rules,
        accounts: Accounts,
        event_log: EventLog,
        clearing: ClearingRule | None = None,
    ) -> None:
        """If it clears, `day_ahead` holds the prices without the agents' bids, until each day is cleared with them."""
        self.auctions = {auction.step: auction for auction in auctions(clock, rules.gate_closure)}
        self._clock, self._pricing, self._rules, self._accounts, self._clearing = (
            clock,
            pricing,
            rules,
            accounts,
            clearing,
        )
        self._sold_kw = np.full((len(accounts.producers), clock.data_end), np.nan)
        self._retail_sold_kw = np.full(clock.data_end, np.nan)
        self._retail_storing_kw = np.full(clock.data_end, np.nan)
        self._event_log = event_log
        self._publish(day_ahead)

    def _publish(self, day_ahead: Floats) -> None:
        self._bases = bases = self._pricing.bases(day_ahead)
        self._spreads = bases.surplus - day_ahead, bases.deficit - day_ahead

    def save(self) -> Saved:
        return {
            "sold_kw": self._sold_kw,
            "retail_sold_kw": self._retail_sold_kw,
            "retail_storing_kw": self._retail_storing_kw,
            "day_ahead": self._bases.day_ahead,
            "clearing": self._clearing and self._clearing.save(),
        }

    def restore(self, saved: Saved) -> None:
        self._sold_kw = saved["sold_kw"]
        if "retail_sold_kw" in saved:  # the first checkpoints lack the retailer's bids
            self._retail_sold_kw = saved["retail_sold_kw"]
            self._retail_storing_kw = saved["retail_storing_kw"]
        self._publish(saved["day_ahead"])
        if self._clearing:
            self._clearing.restore(saved["clearing"])

    def close(self, auction: Auction, bids: Sequence[Bid]) -> None:
        accepted_kw: Sequence[Floats] = [bid.sold_kw for bid in bids]
        if self._clearing:
            day_ahead = self._bases.day_ahead.copy()
            day_ahead[self._clock.span(auction.first, auction.end)], accepted_kw = self._clearing(auction, bids)
            self._publish(day_ahead)
        for bid, sold_kw in zip(bids, accepted_kw, strict=True):
            book = self._retail_sold_kw if bid.producer is None else self._sold_kw[bid.producer]
            book[bid.first : bid.first + len(sold_kw)] = sold_kw
            if bid.storing_kw is not None:
                self._retail_storing_kw[bid.first : bid.first + len(sold_kw)] = bid.storing_kw
        self._warn_of_swings(auction)

    def _warn_of_swings(self, auction: Auction) -> None:
        clock = self._clock
        steps = np.arange(max(auction.first, clock.day_steps), auction.end)
        if not steps.size or auction.first >= clock.steps:
            return
        days = np.array([steps - clock.day_steps, steps])
        if swing := chased_swing(self._bases.day_ahead[days + clock.history], self._retail_storing_kw[days]):
            what = (
                "the price swings from day to day because the prosumers all move to the hours that were cheap, "
                "so their bills and the retailer's imbalance depend on that model of expectations"
            )
            self._event_log.note(auction.first, "price_swing", ["market"], what, swing, "per kWh")

    def quote(self, step: int) -> Quote:
        clock, rules, pricing, today = self._clock, self._rules, self._pricing, self._clock.date(step)
        is_out = step >= clock.step_at(today, rules.publication)
        published = clock.data_end if rules.foresight else clock.step_at(today + ONE_DAY * (1 + is_out))
        # Imbalance prices that follow from day-ahead prices are known as early.
        settled = published if rules.foresight or (pricing.surplus is None and pricing.deficit is None) else step
        known, measured = (slice(max(clock.history + end, 0)) for end in (published, settled))
        bases = self._bases.day_ahead[known], self._bases.import_price[known], self._bases.export_price[known]
        accepted_kw = self._sold_kw[:, max(step, 0) : max(step + max(clock.horizon, 3 * clock.day_steps), 0)].copy()
        return Quote(
            clock, pricing.retail, bases, (self._spreads[0][measured], self._spreads[1][measured]), accepted_kw
        )

    def settle(self, step: int, meters: Reading, grid_price: Floats | None = None) -> Settlement:
        """`meters` holds every site's reading in that step, and `grid_price` what each pays on top for its place."""
        accounts, hours, span = self._accounts, self._clock.hours, self._clock.span(step, step + 1)
        prices = self._pricing.retail(self._bases.during(span), span)
        p_kw = meters.p_kw[:, 0]
        curtailed_kw = meters.curtailed_kw[accounts.producers, 0]
        trades = _traded(hours, prices, self._sold_kw[:, step].copy(), -p_kw[accounts.producers], curtailed_kw)
        retail_kw = p_kw[accounts.retail].sum(keepdims=True)
        retailer = _traded(hours, prices, self._retail_sold_kw[step : step + 1].copy(), -retail_kw, np.zeros(1))
        bills = np.zeros_like(p_kw)
        bills[accounts.retail] = hours * retail_rate(accounts.meters, prices, meters.p_kw[accounts.retail])[:, 0]
        bills[accounts.producers] = -trades.day_ahead_revenue - trades.imbalance_revenue
        lost_kw = meters.battery_loss_kw[accounts.flywheels, 0]
        kept_kw = p_kw[accounts.flywheels] - lost_kw
        lost_price = loss_price(prices.import_price, self._pricing.min_loss_price)
        bills[accounts.flywheels] = hours * (prices.day_ahead * kept_kw + lost_price * lost_kw)
        grid_bills = np.zeros_like(p_kw)
        billed = np.concatenate([accounts.retail, accounts.producers, accounts.flywheels])
        if grid_price is not None:
            grid_bills[billed] = hours * (grid_price * p_kw)[billed]
        return Settlement(prices, bills + grid_bills, grid_bills, trades, retailer)


def _traded(hours: float, prices: Prices, bid_kw: Floats, delivered_kw: Floats, curtailed_kw: Floats) -> Trades:
    """A bid earns the day-ahead price, and what is delivered above or below it is settled at the imbalance prices."""
    sold_kw = np.where(np.isnan(bid_kw), delivered_kw, bid_kw)
    imbalance_kw = delivered_kw - sold_kw
    imbalance_price = np.where(imbalance_kw > 0, prices.surplus, prices.deficit)
    # While a deficit costs money, no producer curtails into one of its own accord.
    forced_kw = np.clip(-imbalance_kw, 0, curtailed_kw)
    return Trades(
        bid_kw=bid_kw,
        delivered_kw=delivered_kw,
        imbalance_kw=imbalance_kw,
        day_ahead_revenue=hours * prices.day_ahead * sold_kw,
        imbalance_revenue=hours * imbalance_price * imbalance_kw,
        imbalance_cost=hours * (prices.day_ahead - imbalance_price) * imbalance_kw,
        curtailment_cost=hours * np.maximum(prices.deficit, 0) * forced_kw,
    )
