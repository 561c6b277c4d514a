"""Unit commitment with storage (Tziovani 2023, eq. 3.21)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dercosim.agents.market.generators import ThermalUnit
from dercosim.agents.optimisation.algebra.scip import ScipModel
from dercosim.agents.optimisation.trust_regions import Region
from dercosim.agents.planners.loss_models import LossFormulation
from dercosim.models.numerics.arrays import Floats
from dercosim.studies.scheduling.methods import GAP, StorageSchedule, Stores, values


@dataclass(frozen=True)
class Commitment:
    generators: Sequence[ThermalUnit]
    stores: Stores
    demand_mw: Floats
    hours: float
    limit_s: float  # for each solve

    def __call__(self, how: LossFormulation, region: Region) -> StorageSchedule:
        model = ScipModel(len(self.demand_mw), GAP)
        stated = self.stores.state(model, self.hours, how, region)
        outputs_mw = [unit.state(model, f"unit {k}", self.hours) for k, unit in enumerate(self.generators)]
        model.require(sum(outputs_mw) - sum(power_mw for power_mw, _, _ in stated) == self.demand_mw)
        gap = model.minimise(1, self.limit_s)
        generation_mw = np.array([model.value(power) for power in outputs_mw])
        return StorageSchedule(model.value(model.cost).item(), *values(model, stated), generation_mw, gap)
