"""A user's planner, held to the contract. It is called on copies, so no plan depends on where it is made."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from types import MethodType
from typing import Any, Self, get_args

import numpy as np

from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.plugins.guard import ContractViolation, blame_plugin, check_convex, checked
from dercosim.agents.site.general.premises import PLANNING, BatteryState, Family, Flows, Planner, Premises, SiteHorizon
from dercosim.models.numerics.arrays import Floats, Ints

_ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True)
class PluginPlanner(Planner):
    label: str
    own: Any  # which need not inherit from Planner
    limit_s: float

    @property
    def family(self) -> Family:
        with blame_plugin(self.label, "family", None):
            family: Family = getattr(self.own, "family", "own" if hasattr(self.own, "plan") else "convex")
            if family not in get_args(Family):
                raise ContractViolation(f"is {family!r:.60}; it must be one of {', '.join(get_args(Family))}")
            if getattr(type(self.own), name := "plan" if family in PLANNING else "state", None) in (
                None,
                vars(Planner)[name],
            ):
                raise ContractViolation(f"is {family!r}, so it needs the method {name}")
        return family

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        choices, is_convex = model.choice_count, self.family == "convex"
        with blame_plugin(self.label, "state", premises.first):
            path = self._method("state")(model, premises, name, battery, flows)
            if np.prod(getattr(path, "shape", ())) != premises.steps + 1:
                raise ContractViolation(
                    f"gave {path!r:.60}; it must give the state before the first step and after each"
                )
            if is_convex and model.choice_count > choices:
                raise ContractViolation('made a discrete choice, for which its class must set family = "mixed"')
            if isinstance(model, CvxpyModel):
                check_convex(model.cost, model.constraints, integers=True)
            return path

    def plan(self, horizon: SiteHorizon, battery: BatteryState, target_kw: Floats, rho: Floats) -> Floats:
        with blame_plugin(self.label, "plan", horizon.step):
            planned = self._method("plan")(horizon, battery, target_kw, rho)
            if np.shape(planned) != (2, len(horizon)):
                return checked(planned, (len(horizon),), "powers")
            planned = checked(planned, (2, len(horizon)), "powers and energies")
            if np.abs(planned[0]).max() > (1 + _ROUNDING) * battery.power_kw:
                raise ContractViolation("gave energies, so its powers must be within the battery's power_kw")
            return planned

    def starts(self, premises: Premises) -> Ints:
        with blame_plugin(self.label, "starts", premises.first):
            starts = np.asarray(self._method("starts")(premises))
            if not np.array_equal(starts, np.intersect1d([0, *starts], np.arange(premises.steps))):
                raise ContractViolation("must give steps of the horizon that rise from 0")
            return starts.astype(np.int64)

    def energy_kwh(self, battery: BatteryState, path: Floats) -> Floats:
        with blame_plugin(self.label, "energy_kwh", None):
            return checked(self._method("energy_kwh")(battery, path), path.shape, "energies")

    def fitted(self, battery: BatteryState, hours: float) -> Self:
        return self._successor("fitted", battery, hours)

    def narrowed(self, battery: BatteryState, hours: Floats, path_kwh: Floats, pv_kw: Floats) -> Self:
        return self._successor("narrowed", battery, hours, path_kwh, pv_kw)

    def _successor(self, name: str, *arguments: Any) -> Self:
        with blame_plugin(self.label, name, None):
            if not isinstance(own := self._method(name)(*arguments), type(self.own)):
                raise ContractViolation(f"gave {own!r:.60}; it must give a planner of its own class")
        return replace(self, own=own)

    def _method(self, name: str) -> Callable[..., Any]:
        own = deepcopy(self.own)
        return getattr(own, name, None) or MethodType(getattr(Planner, name), own)
