"""Prosumers: loads with optional PV and battery, who pay an import price and earn an export price."""

import numpy as np

from dercosim.agents.market import Quote
from dercosim.agents.owner import Owners
from dercosim.agents.site import Meter, SiteProblem


class Prosumers(Owners):
    def pose(self, step: int, quote: Quote) -> SiteProblem:
        """Tziovani 2023, eq. 4.2, plus wear."""
        expected = self._expected(step)
        prices = quote.expected(step, self._clock.horizon_end(step))
        net_kw = expected.load_kw - expected.available_kw
        # Where exporting earns more than importing costs, the bill is concave. It is then priced as if the meter
        # ran in the direction that it would with the devices left alone. That price never understates the bill.
        concave = prices.export_price > prices.import_price
        one_way = np.where(net_kw > 0, prices.import_price, prices.export_price)
        buy, sell = (np.where(concave, one_way, price) for price in (prices.import_price, prices.export_price))
        flexible = (self._devices.battery.power_kw + self._devices.pv_inverter.kva)[:, 0] > 0
        meter = Meter(buy, sell, np.zeros_like(net_kw), np.full((len(net_kw), 1), np.inf))
        return self._problem(step, self._devices, meter, expected, convex=~(flexible & concave.any()))
