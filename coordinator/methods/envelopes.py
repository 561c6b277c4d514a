"""Dynamic operating envelopes: each site is told a range of net power that is safe whatever the others do in theirs.

On a radial feeder voltages fall as any load rises, so two corners decide: all sites at their highest, and all at their
lowest. Each is the nearest point within the limits to all that the sites could do, so they give way in proportion to
their flexibility and their effect. Reactive power stays as offered.
"""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.coordinator.contract import Ask, Dialogue, Outcome, Plans, Status, Task, Tell, site_status
from dercosim.coordinator.network import Network, select_steps
from dercosim.models.numerics.arrays import Floats

_PASSES = 4  # of the network step, each of which refines the last
_SOLVES = 200
_FITTED = 5e-4  # share of a site's flexibility
_RELAXED_SOLVES = 10  # before the sites must repair loose plans
_RHO_GROWTH = 1.15  # in each solve
_HIGHEST_RHO = 1e5  # times the first
_ENVELOPED = "each site planned alone within its envelope, so a cheaper plan may exist"
_BROKEN = "no envelopes were found that keep the grid's limits and that every site can follow"


@dataclass(frozen=True)
class Envelopes:
    """The coordinator that sends each site one range of net power, within which the site plans alone."""

    network: Network

    def coordinate(self, task: Task) -> Dialogue:
        """Send the ranges. Each site then finds its best plan within its own, by the method of multipliers."""
        low_kw, high_kw = self.ranges_kw(task)
        yield Tell(series=2)
        offer = task.offer
        size_kw = np.where(offer.flexible_kw > 0, offer.flexible_kw, 1.0)
        rho = 0.1 * task.usual_price / size_kw + 0 * low_kw
        highest_rho = _HIGHEST_RHO * rho
        price = np.zeros_like(low_kw)
        within_kw = np.clip(offer.p_kw, low_kw, high_kw)
        for count in range(_SOLVES):
            exact = count >= _RELAXED_SOLVES
            signal = Signal(target_kw=within_kw - price / rho, target_kvar=offer.q_kvar, rho_p=rho, rho_q=highest_rho)
            plans: Plans = yield Ask(signal, exact=exact, series=0)
            within_kw = np.clip(plans.p_kw + price / rho, low_kw, high_kw)
            price = np.clip(price + rho * (plans.p_kw - within_kw), -task.violation_price, task.violation_price)
            if exact and plans.are_final and (np.abs(plans.p_kw - within_kw) <= _FITTED * size_kw).all():
                break
            rho = np.minimum(_RHO_GROWTH * rho, highest_rho)
        status, reason = site_status(plans, offer)
        if status == Status.FAILED:
            return Outcome(status, reason)
        if self.network.keeps_limits(self.network.flow(plans.p_kw, plans.q_kvar)):
            return Outcome(Status.FEASIBLE, _ENVELOPED)
        return Outcome(Status.INFEASIBLE, _BROKEN)

    def ranges_kw(self, task: Task) -> tuple[Floats, Floats]:
        """The least and the most net power of each site."""
        offer = task.offer
        least_kw = offer.p_kw - offer.flexible_kw
        most_kw = offer.p_kw + 2 * offer.flexible_kw  # a flexibility counts half of the generation that can be cut
        no_derating = np.ones((offer.p_kw.shape[1], 1))
        high_kw, importing_flow = self._corner(task, most_kw, no_derating)
        _, exporting_flow = self._corner(task, least_kw, no_derating)
        # An exporting branch carries most current when the others' imports have lowered its voltage.
        derating = self.network.current_derating(low_flow=importing_flow, high_flow=exporting_flow)
        low_kw, _ = self._corner(task, least_kw, derating)
        return np.minimum(low_kw, high_kw), high_kw

    def _corner(self, task: Task, wanted_kw: Floats, derating: Floats) -> tuple[Floats, Floats]:
        """The net powers nearest to those wanted that keep the limits, each step's derated, and their power flow."""
        wanted = np.stack([wanted_kw, task.offer.q_kvar])
        active_size = task.size * np.reshape([1, 0], (2, 1, 1))
        inverse_rho = np.broadcast_to(active_size / task.usual_price, wanted.shape)
        steps = wanted_kw.shape[1]
        state = self.network.flat_start(steps)
        corner_kw = wanted_kw.copy()
        for step in range(steps):
            network = self.network.with_stricter_limits(derating[step])
            now = slice(step, step + 1)
            for _ in range(_PASSES):
                price = network.project(
                    wanted[..., now], inverse_rho[..., now], np.zeros(1), task.violation_price, select_steps(state, now)
                )
            corner_kw[:, now] -= price[0] * inverse_rho[0, :, now]
        return corner_kw, state.flow
