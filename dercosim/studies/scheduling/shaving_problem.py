"""Peak shaving and arbitrage with one store at a transformer (Tziovani 2023, eq. 3.22)."""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.contract import usual_price
from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.optimisation.algebra.scip import ScipModel
from dercosim.agents.optimisation.trust_regions import TrustRegion
from dercosim.agents.planners.loss_models import LossFormulation
from dercosim.models.numerics.arrays import Floats
from dercosim.studies.scheduling.methods import MIP_GAP, StorageSchedule
from dercosim.studies.scheduling.storage_units import StorageUnits, solved_values


@dataclass(frozen=True, kw_only=True)
class PeakShavingProblem:
    """One store trades, and pays a penalty on the square of the flow beyond the transformer's limits.

        minimise    hours·Σ (price·P + penalty·excess²)
        subject to  lowest − excess ≤ net load + P ≤ highest + excess, in every step

    P is the store's charging power, which also keeps its energy balance.
    """

    store: StorageUnits
    net_load_mw: Floats
    price_per_mwh: Floats
    lowest_mw: float  # the transformer's limits
    highest_mw: float
    penalty_per_mw2h: float
    hours: float
    time_limit_s: float  # for each solve

    def solve(self, formulation: LossFormulation, region: TrustRegion) -> StorageSchedule:
        """Solve it with the store's losses in this formulation and its power in this trust region."""
        steps = len(self.net_load_mw)
        # The hull is convex, which Clarabel solves far faster than SCIP.
        model = CvxpyModel(steps) if formulation.form == "hull" else ScipModel(steps, MIP_GAP)
        (store,) = self.store.add_to(model, self.hours, formulation, region)
        excess_mw = model.variable()
        flow_mw = store.power_mw + self.net_load_mw
        model.require(flow_mw - excess_mw <= self.highest_mw, flow_mw + excess_mw >= self.lowest_mw)
        model.spend(self.hours * self.price_per_mwh, store.power_mw)
        model.spend(self.hours * self.penalty_per_mw2h, model.square(excess_mw))
        # Solvers' tolerances are absolute, so costs are measured against the prices, whatever their currency.
        gap = model.minimise(usual_price(self.price_per_mwh) / 100, self.time_limit_s)
        power_mw = solved_values(model, [store.power_mw])
        return StorageSchedule(
            cost=self.cost(power_mw[0]),
            power_mw=power_mw,
            loss_mw=solved_values(model, [store.loss_mw]),
            energy_mwh=solved_values(model, [store.energy_mwh]),
            generation_mw=np.empty((0, steps)),
            gap=gap,
        )

    def excess_mw(self, power_mw: Floats) -> Floats:
        """Return by how much the transformer passes either limit in each step, at these charging powers."""
        flow_mw = self.net_load_mw + power_mw
        return np.maximum(np.maximum(flow_mw - self.highest_mw, self.lowest_mw - flow_mw), 0)

    def cost(self, power_mw: Floats) -> float:
        """Return the objective's value for these charging powers."""
        cost_per_h = self.price_per_mwh * power_mw + self.penalty_per_mw2h * self.excess_mw(power_mw) ** 2
        return self.hours * float(cost_per_h.sum())
