"""Prosumers: loads with optional PV and battery, who pay an import price and earn an export price."""

import numpy as np

from dercosim.agents.market import Quote
from dercosim.agents.owner import Owners, Posed
from dercosim.agents.site import Meter


class Prosumers(Owners):
    def pose(self, step: int, quote: Quote) -> Posed:
        """Tziovani 2023, eq. 4.2, plus wear."""
        prices = quote.expected(step, self._clock.horizon_end(step))
        zero = np.zeros((len(self.names), len(prices.import_price)))
        meter = Meter(zero + prices.import_price, zero + prices.export_price, zero, zero[:, :1] + np.inf)
        return self._posed(step, self._devices, meter, has_contract=zero > 0)
