"""A new coordinator: wherever a limit is broken it moves the sites' prices against that, until none is."""

from collections.abc import Generator

import numpy as np

from dercosim.plugins import Ask, Network, Plans, Signal, Status, Task


class Ratchet:
    """A coordinator whose prices only ever move further against the limits that are broken."""

    def __init__(self, network: Network, pace: float = 0.3) -> None:
        self.network = network
        self.pace = pace

    def coordinate(self, task: Task) -> Generator[Ask, Plans, Status]:
        """Send prices until the sites' plans keep the limits."""
        network = self.network
        offer = task.offer
        # The pull toward idle makes each site give way smoothly as its price moves.
        rho = np.broadcast_to(0.2 * task.usual_price / np.maximum(offer.flexible_kw, 0.1), offer.p_kw.shape)
        step = self.pace / (1 / rho).sum(axis=0)[:, None]
        price = np.zeros_like(rho)
        while True:
            signal = Signal(target_kw=offer.p_kw - price / rho, target_kvar=offer.q_kvar, rho_p=rho, rho_q=rho)
            plans = yield Ask(signal)
            flow = network.flow(plans.p_kw, plans.q_kvar)
            if plans.are_final and network.keeps_limits(flow):
                return Status.FEASIBLE
            excess_kw = network.excess_kw(flow)
            limit_prices = np.where(excess_kw > 0, step * (excess_kw + 0.01 * offer.flexible_kw.sum()), 0)
            price_change, _ = network.prices(flow, limit_prices, loss_price=0 * task.import_price)
            price += price_change
