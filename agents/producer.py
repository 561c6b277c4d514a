"""Producers: wind or PV plants with a battery, who bid a day ahead and then answer for their imbalance."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dercosim.agents.bidding import Outcome, Park, deterministic_bid, stochastic_bid
from dercosim.agents.forecast import Outlook
from dercosim.agents.journal import Journal
from dercosim.agents.market import ONE_DAY, Bid, Quote
from dercosim.agents.owner import Estate, Owners, Posed
from dercosim.agents.proximal import SolveError
from dercosim.agents.site import Meter
from dercosim.models.clock import Clock


@dataclass(frozen=True)
class Bidder:
    park: Park
    past_days: int  # how many outcomes a stochastic bid draws from history; 0 bids the forecast


class Auction(NamedTuple):
    step: int  # the last that begins before gate closure
    first: int  # the steps of delivery
    end: int

    def days_back(self, clock: Clock, count: int) -> range:
        """Shifts, in steps, to the last `count` days that are over by the time of the bid. The oldest is first."""
        nearest = math.ceil((self.end - self.step) / clock.day_steps)
        return range((nearest + count - 1) * clock.day_steps, (nearest - 1) * clock.day_steps, -clock.day_steps)


def auctions(clock: Clock, gate_closure: dt.time) -> list[Auction]:
    """One for each local day within reach whose gate closes while decisions are still being taken."""
    found, date = [], clock.date(0)
    last_decision = (clock.steps - 1) // clock.replan * clock.replan
    while (first := max(clock.step_at(date), 0)) < clock.reach:
        step = clock.step_at(date - ONE_DAY, gate_closure) - 1
        if step >= last_decision:
            break
        date += ONE_DAY
        if first < (end := min(clock.step_at(date), clock.reach)):
            found.append(Auction(step, first, end))
    return found


class Producers(Owners):
    def __init__(
        self,
        clock: Clock,
        estate: Estate,
        outlook: Outlook,
        journal: Journal,
        bidders: Sequence[Bidder],
        gate_closure: dt.time,
    ) -> None:
        super().__init__(clock, estate, outlook, journal)
        self.auctions = {auction.step: auction for auction in auctions(clock, gate_closure)}
        self._bidders = bidders
        self._limit_kw = np.array([[bidder.park.limit_kw] for bidder in bidders])
        # Each bid starts from the stored energy with which the one before it ends.
        self._held_kwh = [bidder.park.wear.fill(bidder.park.battery.initial_kwh.item()) for bidder in bidders]
        self._wear_per_kwh = np.array([[bidder.park.wear.cost_per_kwh.mean()] for bidder in bidders])
        self._wear_per_kwh /= estate.devices.battery.discharge_efficiency

    def bid(self, step: int, quote: Quote) -> list[Bid]:
        """The bids that are due before the next step."""
        if step not in self.auctions:
            return []
        auction, hours, bids = self.auctions[step], self._clock.hours, []
        for row, bidder in enumerate(self._bidders):
            outcomes = self._outcomes(row, auction, quote)
            try:
                if bidder.past_days:
                    plan = stochastic_bid(bidder.park, self._held_kwh[row], hours, outcomes)
                else:
                    plan = deterministic_bid(bidder.park, self._held_kwh[row], hours, outcomes[0])
            except SolveError as error:
                what = f"HiGHS ended with: {error}; the forecast was bid, with the battery idle"
                self._journal.note(auction.first, "bid_failed", [self.names[row]], what)
                bids.append(Bid(row, auction.first, np.minimum(outcomes[0].available_kw, bidder.park.limit_kw)))
                continue
            self._held_kwh[row] = plan.held_kwh
            if (discharged_kwh := hours * plan.discharge_kw.sum()) > bidder.park.wear.size_kwh / 100:
                self._wear_per_kwh[row] = plan.wear_cost / discharged_kwh
            bids.append(Bid(row, auction.first, plan.sold_kw))
        return bids

    def _outcomes(self, row: int, auction: Auction, quote: Quote) -> list[Outcome]:
        """The forecast, then the forecast plus each past day's error with that day's prices.

        Recent days weigh more, as in Tziovani 2023, section 6.5, and the forecast as much as the latest.
        """
        now, first, end = auction
        bidder, forecaster = self._bidders[row], self._outlook.available_kw
        forecast_kw = forecaster.predict(now, first, end)[row]
        outcomes = [Outcome(max(bidder.past_days, 1), forecast_kw, quote.expected(first, end))]
        for weight, shift in enumerate(auction.days_back(self._clock, bidder.past_days), start=1):
            if first - shift >= -self._clock.history:
                error_kw = forecaster.error(now - shift, first - shift, end - shift)[row]
                outcomes.append(Outcome(weight, forecast_kw + error_kw, quote.expected(first - shift, end - shift)))
        return [
            replace(outcome, available_kw=np.clip(outcome.available_kw, 0, bidder.park.rating_kw))
            for outcome in outcomes
            if not np.isnan(outcome.available_kw).any()
        ]

    def pose(self, step: int, quote: Quote) -> Posed:
        """Imbalance against the accepted bid, spot revenue beyond its end, and wear at the last bid's mean rate."""
        prices, unsold = quote.expected(step, self._clock.horizon_end(step)), np.isnan(quote.accepted_kw)
        buy, sell = (np.where(unsold, prices.day_ahead, price) for price in (prices.deficit, prices.surplus))
        meter = Meter(buy, sell, np.where(unsold, 0, -quote.accepted_kw), self._limit_kw)
        battery = replace(self._devices.battery, wear_per_kwh=self._wear_per_kwh.copy())
        return self._posed(step, replace(self._devices, battery=battery), meter, has_contract=~unsold)
