"""Prices per kWh, and how the others follow from the day-ahead price. Arrays span the clock."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dercosim.agents.contract import LOWEST_LOSS_PRICE
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.connection import Connections


@dataclass(frozen=True)
class Prices:
    """The wholesale, retail and imbalance prices per kWh, with one value a step."""

    day_ahead: Floats
    import_price: Floats
    export_price: Floats
    surplus: Floats  # earned for delivering more than the bid
    deficit: Floats  # paid for delivering less

    def during(self, steps: slice) -> "Prices":
        return Prices(**{name: values[steps] for name, values in vars(self).items()})


class Tariff(NamedTuple):
    """A retail price, which is factor·base + fixed.

    The factor and the fixed part are agreed in advance, while the base is published day by day.
    """

    factor: Floats
    fixed: Floats
    base: Floats | None = None  # None if the base is the day-ahead price

    def price(self, base: Floats, steps: slice) -> Floats:
        """Return the price in these steps, from the base in them."""
        return self.factor[steps] * base + self.fixed[steps]


@dataclass(frozen=True)
class Pricing:
    """The rules by which the retail and imbalance prices follow from the day-ahead price λ."""

    importing: Tariff
    exporting: Tariff
    surplus: Floats | None  # if None, it is λ − spread·|λ|
    deficit: Floats | None  # if None, it is λ + spread·|λ|
    spread: float
    min_loss_price: float = LOWEST_LOSS_PRICE

    def bases(self, day_ahead: Floats) -> Prices:
        """Return all prices, but with the tariffs' bases in place of the import and export prices."""
        margin = self.spread * np.abs(day_ahead)
        surplus = day_ahead - margin if self.surplus is None else self.surplus
        deficit = day_ahead + margin if self.deficit is None else self.deficit
        return Prices(
            day_ahead=day_ahead,
            import_price=day_ahead if self.importing.base is None else self.importing.base,
            export_price=day_ahead if self.exporting.base is None else self.exporting.base,
            surplus=np.minimum(surplus, deficit),
            deficit=deficit,
        )

    def retail(self, bases: Prices, steps: slice) -> Prices:
        """Return the prices of these steps, by applying the tariffs to the `bases` of the same steps."""
        return replace(
            bases,
            import_price=self.importing.price(bases.import_price, steps),
            export_price=self.exporting.price(bases.export_price, steps),
        )


def retail_rate(meters: Connections, prices: Prices, p_kw: Floats) -> Floats:
    """Return what prosumers pay an hour, with one column a step. With p the net power at a meter:

        rate = import price·p⁺ − export price·(−p)⁺ + tier fee·(p − tier)⁺

    Sites that share a meter are billed at the first of them.
    """
    net_kw = meters.metered(p_kw)
    energy_price = np.where(net_kw > 0, prices.import_price, prices.export_price)
    tier_charge = meters.tier_fee * np.maximum(net_kw - meters.tier_kw, 0)
    return net_kw * energy_price + tier_charge
