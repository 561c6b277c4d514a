"""Dynamic operating envelopes: each site is told a range of net power that is safe whatever the others do in theirs.

On a radial feeder voltages fall as any load rises, so two corners decide: all sites at their highest, and all at their
lowest. Each is the nearest point within the limits to all that the sites could do, so they give way in proportion to
their flexibility and their effect. Reactive power stays as offered.
"""

from dataclasses import dataclass, replace

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.coordinator.contract import Ask, Dialogue, Network, Outcome, Plans, Status, Task, Tell, site_status
from dercosim.coordinator.methods.admm.network_worker import prices_at_sites
from dercosim.coordinator.methods.admm.projection import State
from dercosim.models.network.tree import L, V
from dercosim.models.numerics.arrays import Floats

_PASSES = 4  # of the network step, each of which refines the last
_SOLVES = 200
_FITTED = 5e-4  # share of a site's flexibility
_STIFFENING, _STIFFEST = 1.15, 1e5
_ENVELOPED = "each site planned alone within its envelope, so a cheaper plan may exist"
_BROKEN = "no envelopes were found that keep the grid's limits and that every site can follow"


@dataclass(frozen=True)
class Envelopes:
    network: Network

    def coordinate(self, task: Task) -> Dialogue:
        low_kw, high_kw = self.ranges_kw(task)
        yield Tell(series=2)
        # Each site then finds its best plan within its range on its own, by the method of multipliers.
        offer, size_kw = task.offer, np.where(task.offer.flexible_kw > 0, task.offer.flexible_kw, 1.0)
        rho, price = 0.1 * task.usual_price / size_kw + 0 * low_kw, np.zeros_like(low_kw)
        within_kw, rho_q = np.clip(offer.p_kw, low_kw, high_kw), _STIFFEST * rho
        for count in range(_SOLVES):
            signal = Signal(within_kw - price / rho, offer.q_kvar, rho, rho_q)
            plans: Plans = yield Ask(signal, exact=count >= 10, series=0)
            within_kw = np.clip(plans.p_kw + price / rho, low_kw, high_kw)
            price = np.clip(price + rho * (plans.p_kw - within_kw), -task.violation_price, task.violation_price)
            if count >= 10 and plans.are_final and (np.abs(plans.p_kw - within_kw) <= _FITTED * size_kw).all():
                break
            rho = np.minimum(_STIFFENING * rho, rho_q)
        flow, (status, reason) = self.network.flow(plans.p_kw, plans.q_kvar), site_status(plans, offer)
        if status != Status.FAILED:
            status, reason = (
                (Status.FEASIBLE, _ENVELOPED) if self.network.keeps_limits(flow) else (Status.INFEASIBLE, _BROKEN)
            )
        return Outcome(status, reason)

    def ranges_kw(self, task: Task) -> tuple[Floats, Floats]:
        """The least and the most net power of each site."""
        offer, limits = task.offer, self.network.limits
        # A flexibility counts half of the generation that can be curtailed.
        high_kw, low_flow = self._corner(task, offer.p_kw + 2 * offer.flexible_kw, np.ones((1, 1)))
        low_kw, high_flow = self._corner(task, offer.p_kw - offer.flexible_kw, np.ones((1, 1)))
        # An exporting branch carries most current when the others' imports have lowered its voltage.
        sag = np.minimum(low_flow[:, limits.node, V] / high_flow[:, limits.node, V], 1)
        low_kw, _ = self._corner(task, offer.p_kw - offer.flexible_kw, np.where(limits.weights[:, L] > 0, sag, 1))
        return np.minimum(low_kw, high_kw), high_kw

    def _corner(self, task: Task, wanted_kw: Floats, derating: Floats) -> tuple[Floats, Floats]:
        network, limits = self.network, self.network.limits
        wanted, steps = np.stack([wanted_kw, task.offer.q_kvar]), wanted_kw.shape[1]
        give = np.broadcast_to(task.size * np.reshape([1, 0], (2, 1, 1)) / task.usual_price, wanted.shape)
        bounds = np.broadcast_to(derating * limits.bound - limits.tolerance, (steps, len(limits.node)))
        state, corner_kw = State.flat(network.tree, limits, steps), wanted_kw.copy()
        for t in range(steps):
            own, now = replace(network, limits=limits._replace(bound=bounds[t].copy())), slice(t, t + 1)
            for _ in range(_PASSES):
                arguments = wanted[..., now], give[..., now], np.zeros(1), task.violation_price
                price = prices_at_sites(own, *arguments, State(*(part[now] for part in state)))
            corner_kw[:, now] -= price[0] * give[0, :, now]
        return corner_kw, state.flow
