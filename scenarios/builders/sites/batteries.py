"""From a battery's keys to its planner and its plant."""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.planners.milp_silva import SilvaMilpPlanner
from dercosim.agents.site.general.premises import Planner, SiteConstraint
from dercosim.models.battery.plants import BatteryPlantSpec
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.battery_physics import BatteryPhysics
from dercosim.scenarios.builders.sites.battery_planners import make_planner
from dercosim.scenarios.builders.sites.fit_cache import FitCache
from dercosim.scenarios.keys.batteries import ProducerBattery, SizedStorage
from dercosim.scenarios.loading import kinds


@dataclass(frozen=True, kw_only=True)
class BatteryModels:
    """One battery's planner, the constraints that this puts on the site, and the models of its plant."""

    planner: Planner
    site_constraints: tuple[SiteConstraint, ...]
    build: BatteryPlantSpec
    is_standard: bool  # the standard site's problem and kernel describe it

    @property
    def daily_drain_kwh(self) -> float:
        """The most energy that the planner takes from the store in one local day."""
        if isinstance(self.planner, SilvaMilpPlanner):
            return self.planner.daily_drain_kwh
        return np.inf


class ModelCache(FitCache):
    """Builds the models of a scenario's batteries, which share what is fitted to the same data sheet."""

    def __init__(self, inputs: Inputs, carbon_kg_per_kwh: Floats) -> None:
        super().__init__(inputs)
        self._carbon_kg_per_kwh = carbon_kg_per_kwh

    def battery_models(self, key: str, battery: SizedStorage) -> BatteryModels:
        """Check the battery whose table is at this dotted key, and build its planner and its plant's models."""
        issues = self.inputs.issues
        for name, soc in ("min_soc", battery.min_soc), ("final_soc", battery.final_soc):
            if soc is not None and soc > battery.max_soc:
                issues.add(f"{key}.{name}", f"is above max_soc, {battery.max_soc:g}; lower it")

        physics = BatteryPhysics(self, key, battery)
        self._check_powers(physics)
        planner, site_constraints = make_planner(physics, self._carbon_kg_per_kwh)
        plant_spec = physics.plant_spec()

        kind = battery.planner.kind
        for name in physics.unused_keys():
            models = f"the {kinds.label(kind)} planner nor the {battery.plant} plant"
            self.note(key, f"{name} has no effect, as neither {models} reads it")
        is_convex = planner.family == "convex"
        if isinstance(battery, ProducerBattery) and not is_convex and kind != "silva":
            cure = "a producer takes silva, or a convex one such as aaslid's energy model or a loss model's hull"
            issues.add(f"{key}.planner", f"is not convex; {cure}")
        return BatteryModels(
            planner=planner,
            site_constraints=site_constraints,
            build=plant_spec,
            is_standard=is_convex and kind in ("linear", "lossless", "self-discharging"),
        )

    def _check_powers(self, physics: BatteryPhysics) -> None:
        """Refuse limits on a battery's power that contradict each other, and note one that its models cannot use."""
        battery = physics.battery
        issues = self.inputs.issues
        for direction, limit_kw, share in (
            ("charge", battery.charge_kw, battery.charge_share),
            ("discharge", battery.discharge_kw, battery.discharge_share),
        ):
            key = physics.key_of(f"{direction}_kw")
            if limit_kw and share < 1:
                issues.add(key, f"sets the same limit as {direction}_share; leave one of the two out")
            elif limit_kw and limit_kw > battery.power_kw:
                issues.add(
                    key, f"is above power_kw, {battery.power_kw:g}; set power_kw to the larger of the two powers"
                )
        if battery.dc_coupled and physics.full_power_kw < battery.power_kw:
            cure = "only loss models, as both planner and plant, let PV charge it faster"
            self.note(physics.key, f"the battery charges at no more than inverter_kva; {cure}")
