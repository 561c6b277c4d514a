"""Unit commitment with storage (Tziovani 2023, eq. 3.21)."""

from collections.abc import Sequence
from dataclasses import dataclass

from dercosim.agents.market.generators import ThermalUnit
from dercosim.agents.optimisation.algebra.scip import ScipModel
from dercosim.agents.optimisation.trust_regions import TrustRegion
from dercosim.agents.planners.loss_models import LossFormulation
from dercosim.models.numerics.arrays import Floats
from dercosim.studies.scheduling.methods import MIP_GAP, StorageSchedule
from dercosim.studies.scheduling.storage_units import StorageUnits, solved_values


@dataclass(frozen=True, kw_only=True)
class UnitCommitmentProblem:
    """Generators and stores meet a demand at least cost.

        minimise    hours·Σ (α·on + β·P_generator + γ·P_generator²)
        subject to  Σ P_generator − Σ P_store = demand, in every step

    Each generator also keeps its limits on power and ramps, and each store its energy balance.
    """

    generators: Sequence[ThermalUnit]
    stores: StorageUnits
    demand_mw: Floats
    hours: float
    time_limit_s: float  # for each solve

    def solve(self, formulation: LossFormulation, region: TrustRegion) -> StorageSchedule:
        """Solve it with SCIP, with the stores' losses in this formulation and their powers in this trust region."""
        model = ScipModel(len(self.demand_mw), MIP_GAP)
        stores = self.stores.add_to(model, self.hours, formulation, region)
        outputs_mw = [unit.state(model, f"unit {k}", self.hours) for k, unit in enumerate(self.generators)]
        model.require(sum(outputs_mw) - sum(store.power_mw for store in stores) == self.demand_mw)
        gap = model.minimise(1, self.time_limit_s)
        return StorageSchedule(
            cost=model.value(model.cost).item(),
            power_mw=solved_values(model, [store.power_mw for store in stores]),
            loss_mw=solved_values(model, [store.loss_mw for store in stores]),
            energy_mwh=solved_values(model, [store.energy_mwh for store in stores]),
            generation_mw=solved_values(model, outputs_mw),
            gap=gap,
        )
