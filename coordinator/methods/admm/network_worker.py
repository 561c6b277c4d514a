"""The network's side of ADMM in some time steps. Steps are independent, so each worker takes a share of them.

Arrays of the shape (2, sites, steps) hold active power, then reactive power.
"""

from typing import NamedTuple

import numpy as np

from dercosim.coordinator.network import Network, ProjectionState, select_steps
from dercosim.models.numerics.arrays import Bools, Floats, Ints, compiled

GIVEN_UP = 0.99  # share of the violation price, above which a limit's multiplier says that it cannot be kept


class Iterate(NamedTuple):
    """The powers that the network proposes to the sites, their prices, and the projection that gave both."""

    proposal: Floats
    price: Floats
    state: ProjectionState

    def during(self, steps: Ints) -> "Iterate":
        """A copy of the iterate in some of its steps."""
        return Iterate(
            proposal=self.proposal[..., steps], price=self.price[..., steps], state=select_steps(self.state, steps)
        )


class NetworkTerms(NamedTuple):
    """What stays the same through a coordination."""

    size: Floats  # shape (2, sites, 1): each site's flexibility
    usual_inverse_rho: Floats  # of the same shape: 1/ρ before each step's scale
    loss_price: Floats
    violation_price: float

    @property
    def usual_rho(self) -> Floats:
        return 1 / np.where(self.usual_inverse_rho > 0, self.usual_inverse_rho, 1)


class RoundProgress(NamedTuple):
    """What one round achieved, with one value a step. Sums are over the sites."""

    farthest_kw: Floats  # the largest difference between a plan and its proposal
    apart_kw: Floats  # the sum of those differences
    apart_value: Floats  # their worth at the prices
    dual_residual: Floats  # how far the prices that sites acted on are from the network's, times their flexibility
    price_change: Floats  # how far prices moved, times the same
    moved_kw: Floats  # how far proposals moved
    highest_price: Floats


class LimitCheck(NamedTuple):
    """How the sites' own plans fare in the power flow, with one value a step."""

    avoidable: Floats  # by how many tolerances they break limits that the network step could keep
    violation_kw: Floats  # by how much they break any
    given_up: Bools  # they break a limit that the network step cannot keep


class NetworkWorker:
    """One worker's time steps of the network step, with their iterate kept between rounds."""

    def pose(self, network: Network, terms: NetworkTerms, start: Iterate) -> None:
        """Begin a coordination from an iterate."""
        self._network = network
        self._terms = terms
        self._iterate = Iterate(
            proposal=_writable(start.proposal),
            price=_writable(start.price),
            state=ProjectionState._make(map(_writable, start.state)),
        )

    def targets(self, rho_scale: Floats) -> Floats:
        """Begin a round with this scale of ρ in each step, and return the targets of its signal."""
        self._inverse_rho = self._terms.usual_inverse_rho / rho_scale
        self._rho = self._terms.usual_rho * rho_scale
        self._target = self._iterate.proposal - self._iterate.price * self._inverse_rho
        return self._target

    def answer(self, planned: Floats, weight: Floats | float, acted_on: Floats | None, silent: Bools) -> RoundProgress:
        """Move toward the plans by their weights, and take the network step.

        `acted_on` has the prices on which the sites acted, if their plans may answer an older signal than the last.
        """
        terms = self._terms
        size = terms.size
        inverse_rho = self._inverse_rho
        old = self._iterate
        self._planned = planned
        if acted_on is None:
            acted_on = (planned - self._target) * self._rho
        # In this form, Douglas and Rachford's, a plan and its price tell of the site whichever signal they answer.
        before = old.proposal + old.price * inverse_rho
        wanted = before + weight / 2 * (planned + acted_on * inverse_rho - before)
        if silent.any():  # they count as loads
            wanted = np.where(silent, planned, wanted)
            inverse_rho = inverse_rho * ~silent
            size = size * ~silent
        price = self._network.project(wanted, inverse_rho, terms.loss_price, terms.violation_price, old.state)
        proposal = wanted - price * inverse_rho
        self._iterate = Iterate(proposal=proposal, price=price, state=old.state)
        return _progress(
            _writable(planned),
            _writable(acted_on),
            _writable(size),
            _writable(old.proposal),
            _writable(old.price),
            _writable(proposal),
            _writable(price),
        )

    def check(self) -> LimitCheck:
        """Put the last plans through the power flow."""
        network = self._network
        state = self._iterate.state
        tolerance_kw = network.tolerance_kw
        violation_kw = network.violation_kw(network.flow(self._planned[0], self._planned[1]))
        given_up = state.multipliers > GIVEN_UP * self._terms.violation_price
        avoidable_kw = violation_kw
        if given_up.any():
            avoidable_kw = violation_kw - np.where(given_up, network.violation_kw(state.flow), 0)
        return LimitCheck(
            avoidable=(avoidable_kw / tolerance_kw).max(axis=1, initial=0),
            violation_kw=np.maximum(violation_kw - tolerance_kw, 0).sum(axis=1),
            given_up=np.asarray((given_up & (violation_kw > tolerance_kw)).any(axis=1)),
        )

    def finish(self) -> tuple[Iterate, bool]:
        """Return the last iterate, and whether the cone relaxation is tight there."""
        return self._iterate, self._network.is_relaxation_tight(self._terms.loss_price, self._iterate.state)


def _writable(values: Floats) -> Floats:
    """A writable array in C order. Those from Ray are read-only, and a kernel is compiled anew for each layout."""
    return np.require(values, requirements=["C", "W"])


@compiled
def _progress(
    planned: Floats,
    acted_on: Floats,
    size: Floats,
    old_proposal: Floats,
    old_price: Floats,
    proposal: Floats,
    price: Floats,
) -> RoundProgress:
    """Sum a round's residuals and movements over the sites, in one pass."""
    kinds, sites, steps = planned.shape
    farthest_kw, apart_kw, apart_value, dual_residual, price_change, moved_kw, highest_price = np.zeros((7, steps))
    for k, i in np.ndindex(kinds, sites):
        for t in range(steps):
            apart = planned[k, i, t] - proposal[k, i, t]
            new_price = price[k, i, t]
            farthest_kw[t] = np.maximum(farthest_kw[t], abs(apart))
            apart_kw[t] += abs(apart)
            apart_value[t] += new_price * apart
            dual_residual[t] += abs(acted_on[k, i, t] - new_price) * size[k, i, 0]
            price_change[t] += abs(new_price - old_price[k, i, t]) * size[k, i, 0]
            moved_kw[t] += abs(proposal[k, i, t] - old_proposal[k, i, t])
            highest_price[t] = np.maximum(highest_price[t], abs(new_price))
    return RoundProgress(
        farthest_kw, apart_kw, np.abs(apart_value), dual_residual, price_change, moved_kw, highest_price
    )
