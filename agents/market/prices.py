"""Prices per kWh, and how the others follow from the day-ahead price. Arrays span the clock."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dercosim.agents.contract import LOWEST_LOSS_PRICE
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.connection import Connections


@dataclass(frozen=True)
class Prices:
    day_ahead: Floats
    import_price: Floats
    export_price: Floats
    surplus: Floats  # earned for delivering more than the bid
    deficit: Floats  # paid for delivering less

    def during(self, steps: slice) -> "Prices":
        return Prices(*(values[steps] for values in vars(self).values()))


class Tariff(NamedTuple):
    """A price is factor·base + fixed. These two are agreed in advance, while the base is published day by day."""

    factor: Floats
    fixed: Floats
    base: Floats | None = None  # if it is not the day-ahead price


@dataclass(frozen=True)
class Pricing:
    importing: Tariff
    exporting: Tariff
    surplus: Floats | None  # if None, it lies `spread` times the day-ahead price's size off that price
    deficit: Floats | None
    spread: float
    min_loss_price: float = LOWEST_LOSS_PRICE

    def bases(self, day_ahead: Floats) -> Prices:
        """With the tariffs' bases in place of their prices."""
        off = self.spread * np.abs(day_ahead)
        given = self.importing.base, self.exporting.base, self.surplus, self.deficit
        derived = day_ahead, day_ahead, day_ahead - off, day_ahead + off
        buy, sell, surplus, deficit = (d if g is None else g for g, d in zip(given, derived, strict=True))
        return Prices(day_ahead, buy, sell, np.minimum(surplus, deficit), deficit)

    def retail(self, bases: Prices, steps: slice) -> Prices:
        """`bases` are those of these steps."""
        pairs = (self.importing, bases.import_price), (self.exporting, bases.export_price)
        buy, sell = (tariff.factor[steps] * base + tariff.fixed[steps] for tariff, base in pairs)
        return replace(bases, import_price=buy, export_price=sell)


def retail_rate(meters: Connections, prices: Prices, p_kw: Floats) -> Floats:
    """What prosumers pay an hour, with one column a step. Sites that share a meter are billed at the first of them."""
    net_kw = meters.metered(p_kw)
    tier = meters.tier_fee * np.maximum(net_kw - meters.tier_kw, 0)
    return net_kw * np.where(net_kw > 0, prices.import_price, prices.export_price) + tier
