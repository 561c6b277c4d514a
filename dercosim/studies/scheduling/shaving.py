"""Peak shaving and arbitrage with one store at a transformer (Tziovani 2023, eq. 3.22)."""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.contract import usual_price
from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.optimisation.algebra.scip import ScipModel
from dercosim.agents.optimisation.trust_regions import Region
from dercosim.agents.planners.loss_models import LossFormulation
from dercosim.models.numerics.arrays import Floats
from dercosim.studies.scheduling.methods import GAP, StorageSchedule, Stores, values


@dataclass(frozen=True)
class Shaving:
    store: Stores
    net_load_mw: Floats
    price_per_mwh: Floats
    lowest_mw: float  # the transformer's limits
    highest_mw: float
    penalty_per_mw2h: float
    hours: float
    limit_s: float  # for each solve

    def __call__(self, how: LossFormulation, region: Region) -> StorageSchedule:
        """The hull is convex, which Clarabel solves far faster than SCIP."""
        steps = len(self.net_load_mw)
        model = CvxpyModel(steps) if how.form == "hull" else ScipModel(steps, GAP)
        stated, excess_mw = self.store.state(model, self.hours, how, region), model.variable()
        flow_mw = stated[0][0] + self.net_load_mw
        model.require(flow_mw - excess_mw <= self.highest_mw, flow_mw + excess_mw >= self.lowest_mw)
        model.spend(self.hours * self.price_per_mwh, stated[0][0])
        model.spend(self.hours * self.penalty_per_mw2h, model.square(excess_mw))
        # Solvers' tolerances are absolute, so costs are measured against the prices, whatever their currency.
        gap = model.minimise(usual_price(self.price_per_mwh) / 100, self.limit_s)
        power_mw, loss_mw, energy_mwh = values(model, stated)
        return StorageSchedule(self.cost(power_mw[0]), power_mw, loss_mw, energy_mwh, power_mw[:0], gap)

    def excess_mw(self, power_mw: Floats) -> Floats:
        flow_mw = self.net_load_mw + power_mw
        return np.maximum(np.maximum(flow_mw - self.highest_mw, self.lowest_mw - flow_mw), 0)

    def cost(self, power_mw: Floats) -> float:
        rate = self.price_per_mwh * power_mw + self.penalty_per_mw2h * self.excess_mw(power_mw) ** 2
        return self.hours * float(rate.sum())
