"""Prosumers: loads with optional PV and battery, who pay an import price and earn an export price."""

from dataclasses import replace

import numpy as np

from dercosim.agents.contract import Schedule, Signal, usual_price
from dercosim.agents.devices.stores import Stores
from dercosim.agents.forecast.history import SiteForecasts
from dercosim.agents.market.auction import Auction, Bid
from dercosim.agents.market.peaks import PeakPeriod, PeakRegister
from dercosim.agents.market.quote import Quote
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.plugin_api import NO_PRICES
from dercosim.agents.problem import Problem
from dercosim.agents.site.meter import Meter
from dercosim.agents.site.site_agents import SiteAgents, SiteData
from dercosim.agents.site.standard import SiteProblem
from dercosim.agents.site.unmet_load import without_unmet_load
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.connection import Connections
from dercosim.models.site.plant import Reading

_TIE_BREAK = 1e-4  # share of the usual price, at a site's full flexibility
_LEAST_FLEXIBLE_KW = 1e-3


class Prosumers(SiteAgents):
    """The agent of a group of prosumers, and of the retailer that bids for them on a market that clears."""

    def __init__(
        self,
        clock: Clock,
        site_data: SiteData,
        forecasts: SiteForecasts,
        event_log: EventLog,
        meters: Connections,
        bidding: Bools,
        peak_period: PeakPeriod,
    ) -> None:
        """`bidding` marks the sites for which a retailer buys on a market that clears."""
        super().__init__(clock, site_data, forecasts, event_log)
        self._bidding = bidding
        self._meters = meters
        self._peaks = PeakRegister(clock, peak_period, meters)
        self._import_limit_kw = np.where(meters.behind, np.inf, meters.import_kw)
        self._export_limit_kw = np.where(meters.behind, np.inf, meters.export_kw)

    def observe(self, step: int, reading: Reading) -> None:
        super().observe(step, reading)
        self._peaks.record(step, reading.p_kw)

    def save(self) -> Saved:
        return super().save() | {"peaks": self._peaks.save()}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self._peaks.restore(saved.get("peaks"))

    def pose(self, step: int, quote: Quote) -> list[Problem]:
        """Return the prosumers' problems over the horizon that begins with this step.

        A prosumer's cost is its wear plus its bill for the net power p (Tziovani 2023, eqs. 4.1a and 4.2):

            bill = Σ hours·(import price·p⁺ − export price·(−p)⁺)

        `Meter` adds the fees for a tier and for a rise in the peak.
        """
        end = self._clock.horizon_end(step)
        meter = self._meter(quote, step, end)
        later_price = quote.import_price_after(end) if self._builders or self._device_batches else NO_PRICES
        return self._pose_problems(
            step, self._devices, meter, has_contract=meter.contract_kw > 0, later_price=later_price
        )

    def bid(self, auction: Auction, quote: Quote) -> list[Bid]:
        """Return the retailer's bid: what the sites would draw under the standard planner, at the expected prices."""
        if not self._bidding.any():
            return []
        meter = self._meter(quote, auction.first, auction.end)
        expected = self._predict(auction.step, auction.first, auction.end)
        if self._device_batches:
            expected = replace(expected, load_kw=expected.load_kw + self._expected_device_kw(auction, quote))
        battery = self._devices.battery
        start_kwh = battery.final_kwh if auction.first else battery.initial_kwh
        problem = self._standard_problem(self._devices, meter, expected, start_kwh)
        schedule = _cheapest_schedule(_without_unmeetable_limits(problem))
        bought_kw = schedule.p_kw[self._bidding].sum(axis=0)
        storing_kw = schedule.orders.battery_kw[self._bidding].sum(axis=0)
        return [Bid(producer=None, first=auction.first, sold_kw=-bought_kw, storing_kw=storing_kw)]

    def _expected_device_kw(self, auction: Auction, quote: Quote) -> Floats:
        """Return what the built-in devices are expected to draw on the day of delivery, with 0 for other sites.

        Their states as that day begins are not yet known, so they are planned from now until it ends.
        """
        now = max(auction.step, 0)
        meter = self._meter(quote, now, auction.end)
        later_price = quote.import_price_after(auction.end)
        stores = Stores.stack([batch.stores(now, meter.buy[0], later_price) for batch in self._device_batches])
        expected = self._predict(auction.step, now, auction.end)
        problem = self._standard_problem(self._devices, meter, expected, self._energy_kwh)
        p_kw = _cheapest_schedule(_without_unmeetable_limits(problem).with_stores(stores)).p_kw
        device_kw = np.zeros_like(p_kw)
        device_kw[stores.site] = p_kw[stores.site]
        return device_kw[:, auction.first - now :]

    def _meter(self, quote: Quote, first: int, end: int) -> Meter:
        """Return the sites' meters over these steps. All have the expected retail prices, and no contract."""
        prices = quote.expected(first, end)
        zero = np.zeros((len(self.names), len(prices.import_price)))
        return Meter(
            buy=zero + prices.import_price,
            sell=zero + prices.export_price,
            contract_kw=zero,
            import_limit_kw=self._import_limit_kw,
            export_limit_kw=self._export_limit_kw,
            unserved_per_kwh=self._meters.unserved_per_kwh,
            behind=self._meters.behind,
            tier_kw=self._meters.tier_kw,
            tier_fee=self._meters.tier_fee,
            peak_fee_per_kw=self._meters.peak_fee_per_kw,
            paid_peak_kw=self._peaks.paid_kw(first),
            new_periods=self._peaks.new_periods(first, end),
        )


def _without_unmeetable_limits(problem: SiteProblem) -> SiteProblem:
    """Return the problem without its unmet load, in which a meter that may still have no plan ignores its limits."""
    problem, _ = without_unmet_load(problem)
    fits = problem.reach.fits_limits()[:, None]
    meter = replace(
        problem.meter,
        import_limit_kw=np.where(fits, problem.meter.import_limit_kw, np.inf),
        export_limit_kw=np.where(fits, problem.meter.export_limit_kw, np.inf),
    )
    return replace(problem, meter=meter)


def _cheapest_schedule(problem: SiteProblem) -> Schedule:
    """Return the sites' own optimum. A faint pull toward their idle power breaks ties."""
    offer = problem.offer()
    site_rho = _TIE_BREAK * usual_price(problem.meter.buy) / np.maximum(offer.flexible_kw, _LEAST_FLEXIBLE_KW)
    rho = site_rho + np.zeros_like(offer.p_kw)
    solver = problem.kernel() or ProximalSolver(problem, "clarabel")
    return solver(Signal(target_kw=offer.p_kw, target_kvar=offer.q_kvar, rho_p=rho, rho_q=rho))
