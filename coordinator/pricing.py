"""Locational prices, split by their causes."""

from typing import NamedTuple

import numpy as np

from dercosim.coordinator.network import Network
from dercosim.models.numerics.arrays import Floats


class GridPrices(NamedTuple):
    """What the grid adds to the price of energy. The last axis is the nodes'."""

    loss_price: Floats
    congestion_price: Floats
    voltage_price: Floats

    @property
    def total(self) -> Floats:
        return self.loss_price + self.congestion_price + self.voltage_price

    def at_step(self, index: int) -> "GridPrices":
        """The prices in one of the steps, counted from the first."""
        return GridPrices._make(prices[index] for prices in self)


def split_prices(
    network: Network, flow: Floats, *, grid_price: Floats, limit_prices: Floats, loss_price: Floats
) -> GridPrices:
    """Split a coordinator's `grid_price` into the parts that losses, ratings and voltages cause, which add up to it."""
    is_voltage = network.is_voltage_limit
    by_losses = network.node_prices(flow, 0 * limit_prices, loss_price)
    by_congestion = network.node_prices(flow, limit_prices * ~is_voltage, 0 * loss_price)
    by_voltage = network.node_prices(flow, limit_prices * is_voltage, 0 * loss_price)
    parts = np.nan_to_num([by_losses, by_congestion, by_voltage])
    # What the coordinator's tolerance leaves over is shared by size. If all parts are 0, it goes to the losses.
    remainder = grid_price - parts.sum(axis=0)
    sizes = np.abs(parts) + np.reshape([1e-300, 0, 0], (3, 1, 1))
    parts = parts + remainder * sizes / sizes.sum(axis=0)
    return GridPrices(loss_price=parts[0], congestion_price=parts[1], voltage_price=parts[2])
