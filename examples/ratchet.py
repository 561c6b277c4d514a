"""A new coordinator: wherever a limit is broken it moves the sites' prices against that, until none is."""

from collections.abc import Generator

import numpy as np

from dercosim.plugins import Ask, Network, Plans, Signal, Status, Task


class Ratchet:
    def __init__(self, network: Network, pace: float = 0.3) -> None:
        self.network, self.pace = network, pace

    def coordinate(self, task: Task) -> Generator[Ask, Plans, Status]:
        network, offer = self.network, task.offer
        # The pull toward idle makes each site give way smoothly as its price moves.
        rho = np.broadcast_to(0.2 * task.usual_price / np.maximum(offer.flexible_kw, 0.1), offer.p_kw.shape)
        step = self.pace / (1 / rho).sum(axis=0)[:, None]
        price = np.zeros_like(rho)
        while True:
            plans = yield Ask(Signal(offer.p_kw - price / rho, offer.q_kvar, rho, rho))
            flow = network.flow(plans.p_kw, plans.q_kvar)
            if plans.are_final and network.keeps_limits(flow):
                return Status.FEASIBLE
            excess_kw = network.excess_kw(flow)
            pushes = np.where(excess_kw > 0, step * (excess_kw + 0.01 * offer.flexible_kw.sum()), 0)
            price += network.prices(flow, pushes, 0 * task.import_price)[0]
