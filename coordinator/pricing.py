"""Locational prices, split by their causes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dercosim.coordinator.contract import CheckedOutcome, Network, Task
from dercosim.models.network.marginal import marginal_costs
from dercosim.models.network.tree import P
from dercosim.models.numerics.arrays import Floats


class GridPrices(NamedTuple):
    """What the grid adds to the price of energy. The last axis is the nodes'."""

    loss_price: Floats
    congestion_price: Floats
    voltage_price: Floats

    @property
    def total(self) -> Floats:
        return self.loss_price + self.congestion_price + self.voltage_price


def split_prices(network: Network, task: Task, ruling: CheckedOutcome) -> GridPrices | None:
    """Of the steps that will be applied. The parts add up to the coordinator's own prices."""
    if ruling.grid_price is None or ruling.limit_prices is None:
        return None
    applied, on_voltage = slice(task.applied), network.limits.is_voltage
    flow, multipliers = ruling.flow[applied], ruling.limit_prices[applied]
    loss_price = replace(task, loss_weight=ruling.weight_choice.loss_weight).weighted_loss_price[applied]
    causes = (
        (0 * multipliers, loss_price),
        *((multipliers * kind, 0 * loss_price) for kind in (~on_voltage, on_voltage)),
    )
    parts = np.nan_to_num([marginal_costs(network.tree, network.limits, flow, *cause)[..., P] for cause in causes])
    # What the coordinator's tolerance leaves over is shared by size.
    sizes = np.abs(parts) + np.reshape([1e-300, 0, 0], (3, 1, 1))
    return GridPrices(*(parts + (ruling.grid_price[applied] - parts.sum(axis=0)) * sizes / sizes.sum(axis=0)))
