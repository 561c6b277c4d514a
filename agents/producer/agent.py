"""Producers: wind or PV plants with a battery, who bid a day ahead and then answer for their imbalance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dercosim.agents.forecast.history import SiteForecasts
from dercosim.agents.market.auction import Auction, Bid
from dercosim.agents.market.quote import Quote
from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.problem import Problem
from dercosim.agents.producer.bid_lp import ProducerPlant
from dercosim.agents.producer.bidder import Bidder
from dercosim.agents.producer.strategy import Strategy
from dercosim.agents.site.meter import Meter
from dercosim.agents.site.site_agents import SiteAgents, SiteData
from dercosim.models.checkpointing import Saved, restore_each
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.plant import Devices, Reading


class Producers(SiteAgents):
    """The agent of a group of producers, with one bidder for each site."""

    def __init__(
        self,
        clock: Clock,
        site_data: SiteData,
        forecasts: SiteForecasts,
        event_log: EventLog,
        traders: Sequence[tuple[ProducerPlant, Strategy]],
    ) -> None:
        super().__init__(clock, site_data, forecasts, event_log)
        self._bidders = [
            Bidder(clock, _within_joint_limits(plant, site_data.devices, row), strategy, forecasts.available_kw.of(row))
            for row, (plant, strategy) in enumerate(traders)
        ]
        self._limit_kw = np.array([[bidder.plant.limit_kw] for bidder in self._bidders])

    def observe(self, step: int, reading: Reading) -> None:
        super().observe(step, reading)
        for bidder, energy_kwh in zip(self._bidders, reading.energy_kwh[:, 0].tolist(), strict=True):
            bidder.observe(energy_kwh)

    def drop_warm_starts(self) -> None:
        for bidder in self._bidders:
            bidder.drop_warm_starts()

    def save(self) -> Saved:
        return super().save() | {"desks": [bidder.save() for bidder in self._bidders]}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        restore_each(self._bidders, saved["desks"])

    def bid(self, auction: Auction, quote: Quote) -> list[Bid]:
        """Return the bids of the producers that take part in this auction."""
        bids = []
        for row, bidder in enumerate(self._bidders):
            if self._clock.date(auction.first) in bidder.strategy.no_bid:
                continue
            if not bidder.can_bid(auction, quote):
                message = "no prices or no forecast were known at gate closure, so the day had no bid"
                self._event_log.note(auction.first, "no_bid", [self.names[row]], message)
                continue
            try:
                sold_kw = bidder.bid(auction, quote)
            except SolveError as error:
                message = f"HiGHS ended with: {error}; the forecast was bid, with the battery idle"
                self._event_log.note(auction.first, "bid_failed", [self.names[row]], message)
                sold_kw = np.minimum(bidder.forecast_kw(auction), bidder.plant.limit_kw)
            bids.append(Bid(producer=row, first=auction.first, sold_kw=sold_kw, min_price=bidder.strategy.min_price))
        return bids

    def pose(self, step: int, quote: Quote) -> list[Problem]:
        """Return the producers' problems over the horizon that begins with this step.

        A producer's cost is its imbalance against the accepted bid, less its day-ahead revenue where it has no bid,
        plus wear at its last bid's mean rate.
        """
        end = self._clock.horizon_end(step)
        prices = quote.expected(step, end)
        accepted_kw = quote.accepted_kw[:, : end - step]
        has_bid = ~np.isnan(accepted_kw)
        meter = Meter.plain(
            buy=np.where(has_bid, prices.deficit, prices.day_ahead),
            sell=np.where(has_bid, prices.surplus, prices.day_ahead),
            contract_kw=np.where(has_bid, -accepted_kw, 0),
            import_limit_kw=self._limit_kw,
            export_limit_kw=self._limit_kw,
        )
        decided_kw = np.full(accepted_kw.shape, np.nan)
        for row, bidder in enumerate(self._bidders):
            if bidder.strategy.operation != "mpc":
                decided_kw[row] = self._uncoordinated_battery_kw(row, step, end, quote)
        wear_per_kwh = np.array([[bidder.wear_per_kwh] for bidder in self._bidders])
        battery = replace(self._devices.battery, wear_per_kwh=wear_per_kwh)
        devices = replace(self._devices, battery=battery)
        return self._pose_problems(step, devices, meter, has_bid, decided_kw)

    def _uncoordinated_battery_kw(self, row: int, step: int, end: int, quote: Quote) -> Floats:
        """Return the power of a battery that its bidder runs. If the bidder's solve fails, that is the bid's plan."""
        bidder = self._bidders[row]
        steps_with_bid = np.flatnonzero(~np.isnan(quote.accepted_kw[row]))
        bids_end = steps_with_bid.max(initial=-1) + 1
        try:
            return bidder.battery_kw(step, end, quote, sold_kw=quote.accepted_kw[row, :bids_end])
        except SolveError as error:
            message = f"HiGHS ended with: {error}; the battery followed the bid's plan"
            self._event_log.note(step, "mpc_failed", [self.names[row]], message)
            return bidder.battery_kw(step, end, quote, sold_kw=np.empty(0))


def _within_joint_limits(plant: ProducerPlant, devices: Devices, row: int) -> ProducerPlant:
    """Return the plant with the limits on its generator and battery together. It has no load, so they limit trade."""
    limit_kw = min(plant.limit_kw, devices.output_limit_kw[row].item())
    return replace(plant, limit_kw=limit_kw, grid_charging=devices.intake_limit_kw[row].item() > 0)
