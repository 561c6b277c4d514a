"""Prosumers: loads with optional PV and battery, who pay an import price and earn an export price."""

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.forecast import Outlook
from dercosim.agents.journal import Journal
from dercosim.agents.market import Auction, Bid, Quote
from dercosim.agents.owner import Estate, Owners
from dercosim.agents.prices import Prices
from dercosim.agents.problem import Problem
from dercosim.agents.site import Meter
from dercosim.models.arrays import Bools
from dercosim.models.clock import Clock

_TIE_BREAK = 1e-5  # per kWh, at a site's full flexibility


class Prosumers(Owners):
    def __init__(self, clock: Clock, estate: Estate, outlook: Outlook, journal: Journal, bidding: Bools) -> None:
        """`bidding` marks the sites for which a retailer buys on a market that clears."""
        super().__init__(clock, estate, outlook, journal)
        self._bidding = bidding

    def pose(self, step: int, quote: Quote) -> list[Problem]:
        """Tziovani 2023, eq. 4.2, plus wear."""
        meter = self._meter(quote.expected(step, self._clock.horizon_end(step)))
        return self._posed(step, self._devices, meter, has_contract=meter.contract_kw > 0)

    def bid(self, auction: Auction, quote: Quote) -> list[Bid]:
        """Their retailer bids what they would draw at the prices that it expects, with the standard planner."""
        if not self._bidding.any():
            return []
        meter, battery = self._meter(quote.expected(auction.first, auction.end)), self._devices.battery
        opening_kwh = battery.final_kwh if auction.first else battery.initial_kwh
        problem = self._standard(self._devices, meter, self._outlook.predict(*auction), opening_kwh)
        offer = problem.offer()
        rho = _TIE_BREAK / np.maximum(offer.flexible_kw, 1e-3) + 0 * offer.p_kw
        schedule = problem.kernel()(Signal(offer.p_kw, offer.q_kvar, rho, rho))
        return [Bid(None, auction.first, -schedule.p_kw[self._bidding].sum(axis=0))]

    def _meter(self, prices: Prices) -> Meter:
        zero = np.zeros((len(self.names), len(prices.import_price)))
        return Meter(zero + prices.import_price, zero + prices.export_price, zero, zero[:, :1] + np.inf)
