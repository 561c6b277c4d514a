"""The network's side of ADMM in some time steps. Steps are independent, so each worker takes a share of them.

Arrays of the shape (2, sites, steps) hold active power, then reactive power. A site's give is 1/ρ.
"""

from typing import NamedTuple

import numpy as np

from dercosim.coordinator.contract import Network
from dercosim.coordinator.methods.admm.projection import PRICE_P, PRICE_Q, State, losses_would_pay, project
from dercosim.models.numerics.arrays import Bools, Floats, compiled

GIVEN_UP = 0.99  # share of the violation price, above which a limit's multiplier says that it cannot be kept


class Iterate(NamedTuple):
    proposal: Floats
    price: Floats
    state: State

    def during(self, steps: np.ndarray) -> "Iterate":
        return Iterate(self.proposal[..., steps], self.price[..., steps], State(*(part[steps] for part in self.state)))


class NetworkTerms(NamedTuple):
    """What stays the same through a coordination."""

    size: Floats  # shape (2, sites, 1): each site's flexibility, as is the next
    usual_give: Floats
    loss_price: Floats
    violation_price: float

    @property
    def usual_rho(self) -> Floats:
        return 1 / np.where(self.usual_give > 0, self.usual_give, 1)


class Progress(NamedTuple):
    """Of one round, with one value a step. Sums are over the sites."""

    farthest_kw: Floats  # of any plan from its proposal
    apart_kw: Floats
    unsettled: Floats  # the worth of those differences
    dual_residual: Floats  # how far the prices that sites acted on are from the network's, times their flexibility
    repriced: Floats  # how far prices moved, times the same
    moved_kw: Floats  # how far proposals moved
    highest_price: Floats  # the largest price


class Safety(NamedTuple):
    """Of the sites' own plans, with one value a step."""

    avoidable: Floats  # by how many tolerances they break limits that the network step could keep
    harm_kw: Floats  # by how much they break any
    given_up: Bools  # they break a limit that the network step cannot keep


def prices_at_sites(
    network: Network, wanted: Floats, give: Floats, loss_price: Floats, violation_price: float, state: State
) -> Floats:
    """Take the network step, which moves `state`."""
    tree, nodes = network.tree, network.nodes
    node_targets = tree.gather_each(nodes, np.concatenate([wanted, give]))
    project(tree, network.limits, loss_price, violation_price, node_targets, state)
    return np.stack([state.prices[..., PRICE_P].T[nodes], state.prices[..., PRICE_Q].T[nodes]])


class NetworkWorker:
    def pose(self, network: Network, terms: NetworkTerms, start: Iterate) -> None:
        self._network, self._terms = network, terms
        self._now = Iterate(_plain(start.proposal), _plain(start.price), State(*map(_plain, start.state)))

    def targets(self, rho_scale: Floats) -> Floats:
        self._give = give = self._terms.usual_give / rho_scale
        self._target, self._rho = self._now.proposal - self._now.price * give, self._terms.usual_rho * rho_scale
        return self._target

    def answer(self, planned: Floats, weight: Floats | float, acted_on: Floats | None, silent: Bools) -> Progress:
        """Move toward the plans by their weights. `acted_on` is for plans that answer an older signal than the last."""
        (size, _, loss_price, violation_price), old, give = self._terms, self._now, self._give
        self._planned = planned
        if acted_on is None:
            acted_on = (planned - self._target) * self._rho
        # In this form, Douglas and Rachford's, a plan and its price tell of the site whichever signal they answer.
        before = old.proposal + old.price * give
        wanted = before + weight / 2 * (planned + acted_on * give - before)
        if silent.any():  # they count as loads
            wanted, give, size = np.where(silent, planned, wanted), give * ~silent, size * ~silent
        price = prices_at_sites(self._network, wanted, give, loss_price, violation_price, old.state)
        self._now = new = Iterate(wanted - price * give, price, old.state)
        return _progress(*map(_plain, (planned, acted_on, size, old.proposal, old.price, new.proposal, price)))

    def check(self) -> Safety:
        """Put the last plans through the power flow."""
        limits, state = self._network.limits, self._now.state
        excess, lost = (
            limits.excess(self._network.flow(*self._planned)),
            state.multipliers > GIVEN_UP * self._terms.violation_price,
        )
        avoidable = excess - np.where(lost, limits.excess(state.flow), 0) if lost.any() else excess
        return Safety(
            (avoidable / limits.tolerance).max(axis=1, initial=0),
            np.maximum(excess - limits.tolerance, 0).sum(axis=1),
            np.asarray((lost & (excess > limits.tolerance)).any(axis=1)),
        )

    def finish(self) -> tuple[Iterate, bool]:
        """The last iterate, and whether the cone relaxation is tight there."""
        network = self._network
        return self._now, not losses_would_pay(network.tree, network.limits, self._terms.loss_price, self._now.state)


def _plain(values: Floats) -> Floats:
    """Arrays that come through Ray are read-only, and a kernel is compiled anew for each layout."""
    return np.require(values, requirements=["C", "W"])


@compiled
def _progress(
    planned: Floats, acted_on: Floats, size: Floats, proposed: Floats, priced: Floats, proposal: Floats, price: Floats
) -> Progress:
    """`proposed` and `priced` are those of the round before."""
    kinds, sites, steps = planned.shape
    farthest_kw, apart_kw, unsettled, dual_residual, repriced, moved_kw, highest_price = np.zeros((7, steps))
    for k, i in np.ndindex(kinds, sites):
        for t in range(steps):
            apart, now = planned[k, i, t] - proposal[k, i, t], price[k, i, t]
            farthest_kw[t] = np.maximum(farthest_kw[t], abs(apart))
            apart_kw[t] += abs(apart)
            unsettled[t] += now * apart
            dual_residual[t] += abs(acted_on[k, i, t] - now) * size[k, i, 0]
            repriced[t] += abs(now - priced[k, i, t]) * size[k, i, 0]
            moved_kw[t] += abs(proposal[k, i, t] - proposed[k, i, t])
            highest_price[t] = np.maximum(highest_price[t], abs(now))
    return Progress(farthest_kw, apart_kw, np.abs(unsettled), dual_residual, repriced, moved_kw, highest_price)
