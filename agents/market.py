"""A day-ahead market with imbalance settlement (Tziovani 2023, section 6.2.3), and the prosumers' retail tariff.

Everyone takes the prices as they are, so bids are accepted in full. Prices are per kWh.
"""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from dercosim.agents.contract import loss_price
from dercosim.models.arrays import Floats, Ints
from dercosim.models.clock import Clock
from dercosim.models.connection import Connections
from dercosim.models.plant import Reading

ONE_DAY = dt.timedelta(days=1)


@dataclass(frozen=True)
class Prices:
    day_ahead: Floats
    import_price: Floats
    export_price: Floats
    surplus: Floats  # earned for delivering more than the bid
    deficit: Floats  # paid for delivering less

    def during(self, steps: slice) -> "Prices":
        return Prices(*(values[steps] for values in vars(self).values()))


def retail_rate(meters: Connections, prices: Prices, p_kw: Floats) -> Floats:
    """What prosumers pay an hour, with one column a step. Sites that share a meter are billed at the first of them."""
    net_kw = meters.metered(p_kw)
    tier = meters.tier_fee * np.maximum(net_kw - meters.tier_kw, 0)
    return net_kw * np.where(net_kw > 0, prices.import_price, prices.export_price) + tier


@dataclass(frozen=True)
class Rules:
    gate_closure: dt.time  # local, on the day before delivery
    publication: dt.time
    foresight: bool  # all prices are known from the start
    imbalance_is_published: bool  # imbalance prices follow from day-ahead prices, so they are known as early


@dataclass(frozen=True)
class Quote:
    """What the market has made public when a step begins. Its arrays start with the clock's history."""

    clock: Clock
    tariffs: tuple[Floats, Floats, Floats]  # the day-ahead, import and export prices
    surplus_spread: Floats  # the imbalance prices less the day-ahead price, as far as they are known
    deficit_spread: Floats
    accepted_kw: Floats  # shape (producers, horizon): power sold, or NaN where there is no bid

    def expected(self, first: int, end: int) -> Prices:
        """Published prices, continued by those of the last day known."""

        def continued(known: Floats, otherwise: float) -> Floats:
            columns = self.clock.last_known(first, end, len(known) - self.clock.history) + self.clock.history
            values = np.append(known, np.nan)[np.maximum(columns, -1)]
            return np.where(np.isnan(values), otherwise, values)

        day_ahead, buy, sell = (continued(known, known[-1]) for known in self.tariffs)
        surplus, deficit = (day_ahead + continued(known, 0) for known in (self.surplus_spread, self.deficit_spread))
        return Prices(day_ahead, buy, sell, surplus, deficit)


@dataclass(frozen=True)
class Bid:
    producer: int
    first: int  # step
    sold_kw: Floats


@dataclass(frozen=True)
class Trades:
    """One step's settlement of each producer. Revenues are negative when the producer pays."""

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
    trades: Trades


@dataclass(frozen=True)
class Accounts:
    """The rows of the sites on each kind of account. Other sites are not billed."""

    retail: Ints
    meters: Connections  # of those
    producers: Ints
    flywheels: Ints  # they buy and sell at the day-ahead price, but their losses cost what the grid's do


class Market:
    def __init__(self, clock: Clock, prices: Prices, rules: Rules, accounts: Accounts) -> None:
        self._clock, self._prices, self._rules, self._accounts = clock, prices, rules, accounts
        self._spreads = prices.surplus - prices.day_ahead, prices.deficit - prices.day_ahead
        self._sold_kw = np.full((len(accounts.producers), clock.reach), np.nan)

    def take(self, bid: Bid) -> None:
        self._sold_kw[bid.producer, bid.first : bid.first + len(bid.sold_kw)] = bid.sold_kw

    def quote(self, step: int) -> Quote:
        clock, rules = self._clock, self._rules
        tomorrow = clock.date(step) + ONE_DAY
        is_out = step >= clock.step_at(clock.date(step), rules.publication)
        published = clock.reach if rules.foresight else clock.step_at(tomorrow + ONE_DAY * is_out)
        settled = published if rules.foresight or rules.imbalance_is_published else step
        known, measured = (slice(max(clock.history + end, 0)) for end in (published, settled))
        prices = self._prices.during(known)
        tariffs = prices.day_ahead, prices.import_price, prices.export_price
        accepted_kw = self._sold_kw[:, max(step, 0) : max(clock.horizon_end(step), 0)].copy()
        return Quote(clock, tariffs, self._spreads[0][measured], self._spreads[1][measured], accepted_kw)

    def settle(self, step: int, meters: Reading) -> Settlement:
        """`meters` holds every site's reading in that step."""
        prices, accounts, hours = (
            self._prices.during(self._clock.span(step, step + 1)),
            self._accounts,
            self._clock.hours,
        )
        p_kw = meters.p_kw[:, 0]
        bid_kw, delivered_kw = self._sold_kw[:, step].copy(), -p_kw[accounts.producers]
        sold_kw = np.where(np.isnan(bid_kw), delivered_kw, bid_kw)
        imbalance_kw = delivered_kw - sold_kw
        imbalance_price = np.where(imbalance_kw > 0, prices.surplus, prices.deficit)
        # While a deficit costs money, no producer curtails into one of its own accord.
        forced_kw = np.clip(-imbalance_kw, 0, meters.curtailed_kw[accounts.producers, 0])
        trades = Trades(
            bid_kw,
            delivered_kw,
            imbalance_kw,
            day_ahead_revenue=hours * prices.day_ahead * sold_kw,
            imbalance_revenue=hours * imbalance_price * imbalance_kw,
            imbalance_cost=hours * (prices.day_ahead - imbalance_price) * imbalance_kw,
            curtailment_cost=hours * np.maximum(prices.deficit, 0) * forced_kw,
        )
        bills = np.zeros_like(p_kw)
        bills[accounts.retail] = hours * retail_rate(accounts.meters, prices, meters.p_kw[accounts.retail])[:, 0]
        bills[accounts.producers] = -trades.day_ahead_revenue - trades.imbalance_revenue
        lost_kw = meters.battery_loss_kw[accounts.flywheels, 0]
        kept_kw = p_kw[accounts.flywheels] - lost_kw
        bills[accounts.flywheels] = hours * (prices.day_ahead * kept_kw + loss_price(prices.import_price) * lost_kw)
        return Settlement(prices, bills, trades)
