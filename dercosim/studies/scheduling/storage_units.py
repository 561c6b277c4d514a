"""The stores that a schedule is made for: their equations in a problem, and their behaviour as plants."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.optimisation.trust_regions import TrustRegion
from dercosim.agents.planners.loss_models import LossFormulation, state_losses
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Floats, Rows


class StoreExpressions(NamedTuple):
    """One store's part of a problem. Each expression has one entry a step."""

    power_mw: Expr
    loss_mw: Expr
    energy_mwh: Expr  # after the step


@dataclass(frozen=True)
class StorageUnits(Rows):
    """Several stores. A field has one entry a store, and a method's arrays have the shape (stores, steps)."""

    min_mwh: Floats
    max_mwh: Floats
    initial_mwh: Floats
    power_mw: Floats
    losses: Losses  # per unit of each store's power rating

    def loss_mw(self, power_mw: Floats) -> Floats:
        """Return the losses that real stores have at these powers."""
        return (self.power_mw * self.losses.at(power_mw.T / self.power_mw)).T

    def follow(self, wanted_mw: Floats, hours: float) -> tuple[Floats, Floats]:
        """Return the power that real stores' primary controllers allow in each step, and the energy after it."""
        energy_h = self.initial_mwh / self.power_mw
        min_h = self.min_mwh / self.power_mw
        max_h = self.max_mwh / self.power_mw
        powers_mw = []
        energies_mwh = []
        for wanted_pu in wanted_mw.T / self.power_mw:
            power_pu, energy_h = self.losses.follow(wanted_pu, energy_h, min_h, max_h, hours)
            powers_mw.append(self.power_mw * power_pu)
            energies_mwh.append(self.power_mw * energy_h)
        return np.array(powers_mw).T, np.array(energies_mwh).T

    def add_to(
        self, model: Algebra, hours: float, formulation: LossFormulation, region: TrustRegion
    ) -> list[StoreExpressions]:
        """Add each store's energy balance and limits to a model (Tziovani 2023, eqs. 3.1 and 3.2).

            E[t + 1] = E[t] + hours·(P[t] − loss[t]),   E[0] = initial,   min ≤ E[t] ≤ max,   |P[t]| ≤ rating

        Self-discharge scales both terms of the balance by the factors of `Losses.decay`.
        """
        expressions = []
        for k, rated_mw in enumerate(self.power_mw.tolist()):
            losses = self.losses.take(slice(k, k + 1))
            power_pu = model.variable(-1, 1)
            loss_pu = state_losses(model, str(k), losses, power_pu, formulation, _region_of_store(region, k))
            kept, gain_h = losses.decay(hours)
            low_mwh = np.append(self.initial_mwh[k], np.full(model.steps, self.min_mwh[k]))
            high_mwh = np.append(self.initial_mwh[k], np.full(model.steps, self.max_mwh[k]))
            path_mwh = model.variable(low_mwh, high_mwh)
            model.require(path_mwh[1:] == kept.item() * path_mwh[:-1] + gain_h.item() * rated_mw * (power_pu - loss_pu))
            expressions.append(
                StoreExpressions(power_mw=rated_mw * power_pu, loss_mw=rated_mw * loss_pu, energy_mwh=path_mwh[1:])
            )
        return expressions


def solved_values(model: Algebra, expressions: Sequence[Expr]) -> Floats:
    """Return the values of some expressions in a solved model, with one row for each."""
    return np.array([model.value(expression) for expression in expressions])


def _region_of_store(region: TrustRegion, row: int) -> TrustRegion:
    if region.is_whole:
        return region
    return TrustRegion(low=np.asarray(region.low)[row], high=np.asarray(region.high)[row], width=region.width)
