"""A day-ahead market with imbalance settlement (Tziovani 2023, section 6.2.3), and the prosumers' retail tariff."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dercosim.agents.market.auction import ONE_DAY, Auction, Bid, ClearingRule, auctions
from dercosim.agents.market.peaks import PeakPeriod, PeakRegister
from dercosim.agents.market.price_swings import chased_swing
from dercosim.agents.market.prices import Pricing
from dercosim.agents.market.quote import Quote
from dercosim.agents.market.settlement import Accounts, Settlement, settle_step
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.plant import Reading

_QUOTED_DAYS = 3  # a quote shows the accepted bids for so many days ahead, or for the horizon if that is longer


@dataclass(frozen=True)
class MarketRules:
    """When the market takes bids, when it publishes its prices, and over which period it bills a peak."""

    gate_closure: dt.time  # local, on the day before delivery
    publication: dt.time
    foresight: bool  # all prices are known from the start
    peak_period: PeakPeriod = "month"


class DayAheadMarket:
    """The market agent, which takes bids, publishes prices and settles each step.

    Without a clearing rule, it takes its prices from a series and accepts every bid in full.
    """

    def __init__(
        self,
        clock: Clock,
        day_ahead: Floats,
        pricing: Pricing,
        rules: MarketRules,
        accounts: Accounts,
        event_log: EventLog,
        clearing: ClearingRule | None = None,
    ) -> None:
        """With `clearing`, `day_ahead` holds the prices without the agents' bids, until each day is cleared."""
        self.auctions = {auction.step: auction for auction in auctions(clock, rules.gate_closure)}
        self._clock = clock
        self._pricing = pricing
        self._rules = rules
        self._accounts = accounts
        self._event_log = event_log
        self._clearing = clearing
        self._sold_kw = np.full((len(accounts.producers), clock.data_end), np.nan)
        self._retail_sold_kw = np.full(clock.data_end, np.nan)
        self._retail_storing_kw = np.full(clock.data_end, np.nan)
        self._peaks = PeakRegister(clock, rules.peak_period, accounts.meters)
        self._set_prices(day_ahead)

    def _set_prices(self, day_ahead: Floats) -> None:
        self._bases = self._pricing.bases(day_ahead)
        self._surplus_spread = self._bases.surplus - day_ahead
        self._deficit_spread = self._bases.deficit - day_ahead

    def save(self) -> Saved:
        return {
            "sold_kw": self._sold_kw,
            "retail_sold_kw": self._retail_sold_kw,
            "retail_storing_kw": self._retail_storing_kw,
            "day_ahead": self._bases.day_ahead,
            "clearing": self._clearing.save() if self._clearing else None,
            "peaks": self._peaks.save(),
        }

    def restore(self, saved: Saved) -> None:
        self._sold_kw = saved["sold_kw"]
        if "retail_sold_kw" in saved:  # the first checkpoints lack the retailer's bids
            self._retail_sold_kw = saved["retail_sold_kw"]
            self._retail_storing_kw = saved["retail_storing_kw"]
        self._set_prices(saved["day_ahead"])
        self._peaks.restore(saved.get("peaks"))
        if self._clearing:
            self._clearing.restore(saved["clearing"])

    def close(self, auction: Auction, bids: Sequence[Bid]) -> None:
        """Close an auction: clear it if there is a clearing rule, and record what each bid sold."""
        accepted_kw: Sequence[Floats] = [bid.sold_kw for bid in bids]
        if self._clearing:
            cleared_prices, accepted_kw = self._clearing(auction, bids)
            day_ahead = self._bases.day_ahead.copy()
            day_ahead[self._clock.span(auction.first, auction.end)] = cleared_prices
            self._set_prices(day_ahead)
        for bid, sold_kw in zip(bids, accepted_kw, strict=True):
            delivery = slice(bid.first, bid.first + len(sold_kw))
            if bid.producer is None:
                self._retail_sold_kw[delivery] = sold_kw
            else:
                self._sold_kw[bid.producer, delivery] = sold_kw
            if bid.storing_kw is not None:
                self._retail_storing_kw[delivery] = bid.storing_kw
        self._warn_of_swings(auction)

    def _warn_of_swings(self, auction: Auction) -> None:
        """Log an event if this day's price moved against the last day's because the prosumers chased it."""
        clock = self._clock
        steps = np.arange(max(auction.first, clock.day_steps), auction.end)
        if not steps.size or auction.first >= clock.steps:
            return
        both_days = np.array([steps - clock.day_steps, steps])
        swing = chased_swing(self._bases.day_ahead[both_days + clock.history], self._retail_storing_kw[both_days])
        if swing:
            message = (
                "the price swings from day to day because the prosumers all move to the hours that were cheap, "
                "so their bills and the retailer's imbalance depend on that model of expectations"
            )
            self._event_log.note(auction.first, "price_swing", ["market"], message, swing, "per kWh")

    def quote(self, step: int) -> Quote:
        """Return what the market has made public when this step begins."""
        clock = self._clock
        pricing = self._pricing
        prices_end = self._published_end(step)
        # Imbalance prices that follow from day-ahead prices are known as early. Series are known only afterwards.
        spreads_are_derived = pricing.surplus is None and pricing.deficit is None
        spreads_end = prices_end if self._rules.foresight or spreads_are_derived else step
        published = slice(max(clock.history + prices_end, 0))
        settled = slice(max(clock.history + spreads_end, 0))
        bids_end = step + max(clock.horizon, _QUOTED_DAYS * clock.day_steps)
        bases = self._bases
        return Quote(
            clock=clock,
            tariffs=pricing.retail,
            bases=(bases.day_ahead[published], bases.import_price[published], bases.export_price[published]),
            known_spreads=(self._surplus_spread[settled], self._deficit_spread[settled]),
            accepted_kw=self._sold_kw[:, max(step, 0) : max(bids_end, 0)].copy(),
        )

    def _published_end(self, step: int) -> int:
        """Return the first step whose day-ahead price is not yet known when this step begins."""
        clock = self._clock
        if self._rules.foresight:
            return clock.data_end
        today = clock.date(step)
        knows_tomorrow = step >= clock.step_at(today, self._rules.publication)
        last_day_known = today + ONE_DAY if knows_tomorrow else today
        return clock.step_at(last_day_known + ONE_DAY)

    def settle(self, step: int, meters: Reading, grid_price: Floats | None = None) -> Settlement:
        """Settle a step that is over. Steps must be settled in order, as each raises the meters' peaks.

        `meters` holds every site's reading in that step, and `grid_price` what each site pays on top for its place.
        """
        span = self._clock.span(step, step + 1)
        return settle_step(
            hours=self._clock.hours,
            accounts=self._accounts,
            prices=self._pricing.retail(self._bases.during(span), span),
            reading=meters,
            peak_fees=self._peaks.record(step, meters.p_kw[self._accounts.retail])[:, 0],
            producer_bids_kw=self._sold_kw[:, step].copy(),
            retailer_bid_kw=self._retail_sold_kw[step : step + 1].copy(),
            min_loss_price=self._pricing.min_loss_price,
            grid_price=grid_price,
        )
