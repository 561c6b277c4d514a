"""Producers: wind or PV plants with a battery, who bid a day ahead and then answer for their imbalance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dercosim.agents.forecast.history import SiteForecasts
from dercosim.agents.market.agent import Auction, Bid, Quote
from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.problem import Problem
from dercosim.agents.producer.bid_lp import ProducerPlant
from dercosim.agents.producer.bidder import Bidder, Strategy
from dercosim.agents.site.site_agents import SiteAgents, SiteData
from dercosim.agents.site.standard import Meter
from dercosim.models.checkpointing import Saved, restore_each
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.site.plant import Reading


class Producers(SiteAgents):
    def __init__(
        self,
        clock: Clock,
        site_data: SiteData,
        forecasts: SiteForecasts,
        event_log: EventLog,
        traders: Sequence[tuple[ProducerPlant, Strategy]],
    ) -> None:
        super().__init__(clock, site_data, forecasts, event_log)
        self._bidders = [Bidder(clock, *trader, forecasts.available_kw.of(row)) for row, trader in enumerate(traders)]
        self._limit_kw = np.array([[bidder.park.limit_kw] for bidder in self._bidders])

    def observe(self, step: int, reading: Reading) -> None:
        super().observe(step, reading)
        for bidder, energy_kwh in zip(self._bidders, reading.energy_kwh[:, 0].tolist(), strict=True):
            bidder.observe(energy_kwh)

    def forget(self) -> None:
        for bidder in self._bidders:
            bidder.forget()

    def save(self) -> Saved:
        return super().save() | {"desks": [bidder.save() for bidder in self._bidders]}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        restore_each(self._bidders, saved["desks"])

    def bid(self, auction: Auction, quote: Quote) -> list[Bid]:
        bids = []
        for row, bidder in enumerate(self._bidders):
            if self._clock.date(auction.first) in bidder.strategy.no_bid:
                continue
            if not bidder.can_bid(auction, quote):
                what = "no prices or no forecast were known at gate closure, so the day had no bid"
                self._event_log.note(auction.first, "no_bid", [self.names[row]], what)
                continue
            try:
                sold_kw = bidder.bid(auction, quote)
            except SolveError as error:
                what = f"HiGHS ended with: {error}; the forecast was bid, with the battery idle"
                self._event_log.note(auction.first, "bid_failed", [self.names[row]], what)
                sold_kw = np.minimum(bidder.forecast_kw(auction), bidder.park.limit_kw)
            bids.append(Bid(row, auction.first, sold_kw, bidder.strategy.min_price))
        return bids

    def pose(self, step: int, quote: Quote) -> list[Problem]:
        """Imbalance against the accepted bid, spot revenue beyond its end, and wear at the last bid's mean rate."""
        end = self._clock.horizon_end(step)
        prices, accepted_kw = quote.expected(step, end), quote.accepted_kw[:, : end - step]
        unsold, decided_kw = np.isnan(accepted_kw), np.full(accepted_kw.shape, np.nan)
        for row, bidder in enumerate(self._bidders):
            if bidder.strategy.operation != "mpc":
                sold = np.flatnonzero(~np.isnan(quote.accepted_kw[row]))
                sold_kw = quote.accepted_kw[row, : sold.max(initial=-1) + 1]
                try:
                    decided_kw[row] = bidder.battery_kw(step, end, quote, sold_kw)
                except SolveError as error:
                    what = f"HiGHS ended with: {error}; the battery followed the bid's plan"
                    self._event_log.note(step, "mpc_failed", [self.names[row]], what)
                    decided_kw[row] = bidder.battery_kw(step, end, quote, sold_kw[:0])
        buy, sell = (np.where(unsold, prices.day_ahead, price) for price in (prices.deficit, prices.surplus))
        meter = Meter(buy, sell, np.where(unsold, 0, -accepted_kw), self._limit_kw, self._limit_kw)
        battery = replace(
            self._devices.battery, wear_per_kwh=np.array([[bidder.wear_per_kwh] for bidder in self._bidders])
        )
        return self._posed(step, replace(self._devices, battery=battery), meter, ~unsold, decided_kw)
