"""Prosumers: loads with optional PV and battery, who pay an import price and earn an export price."""

from dataclasses import replace

import numpy as np

from dercosim.agents.contract import Signal, usual_price
from dercosim.agents.forecast.history import SiteForecasts
from dercosim.agents.market.agent import Auction, Bid, Quote
from dercosim.agents.market.prices import Prices
from dercosim.agents.plugin_api import NO_PRICES
from dercosim.agents.problem import Problem
from dercosim.agents.site.site_agents import SiteAgents, SiteData
from dercosim.agents.site.standard import Meter
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Bools
from dercosim.models.site.connection import Connections

_TIE_BREAK = 1e-4  # share of the usual price, at a site's full flexibility


class Prosumers(SiteAgents):
    def __init__(
        self,
        clock: Clock,
        site_data: SiteData,
        forecasts: SiteForecasts,
        event_log: EventLog,
        meters: Connections,
        bidding: Bools,
    ) -> None:
        """`bidding` marks the sites for which a retailer buys on a market that clears."""
        super().__init__(clock, site_data, forecasts, event_log)
        self._bidding = bidding
        # The limits of a shared meter hold for its sites together, which only their steward can state.
        is_shared = meters.total(np.ones_like(meters.import_kw)) > 1
        self._import_limit_kw = np.where(is_shared, np.inf, meters.import_kw)
        self._export_limit_kw = np.where(is_shared, np.inf, meters.export_kw)

    def pose(self, step: int, quote: Quote) -> list[Problem]:
        """Tziovani 2023, eq. 4.2, plus wear."""
        end = self._clock.horizon_end(step)
        meter = self._meter(quote.expected(step, end))
        later_price = quote.import_price_after(end) if self._builders else NO_PRICES
        return self._posed(step, self._devices, meter, has_contract=meter.contract_kw > 0, later_price=later_price)

    def bid(self, auction: Auction, quote: Quote) -> list[Bid]:
        """Their retailer bids what they would draw at the prices that it expects, with the standard planner."""
        if not self._bidding.any():
            return []
        meter, battery = self._meter(quote.expected(auction.first, auction.end)), self._devices.battery
        opening_kwh = battery.final_kwh if auction.first else battery.initial_kwh
        problem = self._standard(self._devices, meter, self._forecasts.predict(*auction), opening_kwh)
        # A site whose load alone passes a limit is expected to ignore its limits.
        fits = problem.fits_limits()[:, None]
        import_kw = np.where(fits, meter.import_limit_kw, np.inf)
        export_kw = np.where(fits, meter.export_limit_kw, np.inf)
        problem = replace(problem, meter=replace(meter, import_limit_kw=import_kw, export_limit_kw=export_kw))
        offer = problem.offer()
        rho = _TIE_BREAK * usual_price(meter.buy) / np.maximum(offer.flexible_kw, 1e-3) + 0 * offer.p_kw
        schedule = problem.kernel()(Signal(offer.p_kw, offer.q_kvar, rho, rho))
        bought_kw = schedule.p_kw[self._bidding].sum(axis=0)
        storing_kw = schedule.orders.battery_kw[self._bidding].sum(axis=0)
        return [Bid(producer=None, first=auction.first, sold_kw=-bought_kw, storing_kw=storing_kw)]

    def _meter(self, prices: Prices) -> Meter:
        zero = np.zeros((len(self.names), len(prices.import_price)))
        return Meter(
            zero + prices.import_price, zero + prices.export_price, zero, self._import_limit_kw, self._export_limit_kw
        )
