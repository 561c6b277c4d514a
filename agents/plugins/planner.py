"""A user's planner, held to the contract. It is called on copies, so no plan depends on where it is made."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from types import MethodType
from typing import Any, Self, get_args

import numpy as np

from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.plugins.guard import ContractViolation, blame_plugin, check_convex, finite_array
from dercosim.agents.site.general.premises import (
    FAMILIES_WITH_PLAN,
    BatteryState,
    Family,
    Flows,
    Planner,
    Premises,
    SiteHorizon,
)
from dercosim.models.numerics.arrays import Floats, Ints

_ROUNDING = 1e-6  # share of the battery's rating


@dataclass(frozen=True, kw_only=True)
class PluginPlanner(Planner):
    """A wrapper around a user's planner, which checks all that the planner's methods return."""

    label: str
    own: Any  # the user's planner, which need not inherit from Planner
    limit_s: float

    @property
    def family(self) -> Family:
        """The family that the user's planner declares, or else that its methods imply."""
        with blame_plugin(self.label, "family", None):
            default: Family = "own" if hasattr(self.own, "plan") else "convex"
            family: Family = getattr(self.own, "family", default)
            if family not in get_args(Family):
                raise ContractViolation(f"is {family!r:.60}; it must be one of {', '.join(get_args(Family))}")
            required = "plan" if family in FAMILIES_WITH_PLAN else "state"
            method = getattr(type(self.own), required, None)
            if method is None or method is vars(Planner)[required]:
                raise ContractViolation(f"is {family!r}, so it needs the method {required}")
        return family

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        """Add the user's battery to the model, and return its state before the first step and after each."""
        choices_before = model.choice_count
        is_convex = self.family == "convex"
        with blame_plugin(self.label, "state", premises.first):
            path = self._method("state")(model, premises, name, battery, flows)
            if np.prod(getattr(path, "shape", ())) != premises.steps + 1:
                raise ContractViolation(
                    f"gave {path!r:.60}; it must give the state before the first step and after each"
                )
            if is_convex and model.choice_count > choices_before:
                raise ContractViolation('made a discrete choice, for which its class must set family = "mixed"')
            if isinstance(model, CvxpyModel):
                check_convex(model.cost, model.constraints, integers=True)
            return path

    def plan(self, horizon: SiteHorizon, battery: BatteryState, target_kw: Floats, rho: Floats) -> Floats:
        """Return the battery's power in each step, or two rows: that power, and the energy after each step."""
        with blame_plugin(self.label, "plan", horizon.step):
            plan = self._method("plan")(horizon, battery, target_kw, rho)
            if np.shape(plan) != (2, len(horizon)):
                return finite_array(plan, (len(horizon),), "powers")
            powers_and_energies = finite_array(plan, (2, len(horizon)), "powers and energies")
            if np.abs(powers_and_energies[0]).max() > (1 + _ROUNDING) * battery.power_kw:
                raise ContractViolation("gave energies, so its powers must be within the battery's power_kw")
            return powers_and_energies

    def starts(self, premises: Premises) -> Ints:
        with blame_plugin(self.label, "starts", premises.first):
            starts = np.asarray(self._method("starts")(premises))
            valid_starts = np.intersect1d([0, *starts], np.arange(premises.steps))
            if not np.array_equal(starts, valid_starts):
                raise ContractViolation("must give steps of the horizon that rise from 0")
            return starts.astype(np.int64)

    def energy_kwh(self, battery: BatteryState, path: Floats) -> Floats:
        with blame_plugin(self.label, "energy_kwh", None):
            energy_kwh = self._method("energy_kwh")(battery, path)
            return finite_array(energy_kwh, path.shape, "energies")

    def fitted(self, battery: BatteryState, hours: float) -> Self:
        return self._successor("fitted", battery, hours)

    def narrowed(self, battery: BatteryState, hours: Floats, path_kwh: Floats, pv_kw: Floats) -> Self:
        return self._successor("narrowed", battery, hours, path_kwh, pv_kw)

    def _successor(self, name: str, *arguments: Any) -> Self:
        """Call a method that returns a new planner, and return that planner wrapped as this one is."""
        with blame_plugin(self.label, name, None):
            planner = self._method(name)(*arguments)
            if not isinstance(planner, type(self.own)):
                raise ContractViolation(f"gave {planner!r:.60}; it must give a planner of its own class")
        return replace(self, own=planner)

    def _method(self, name: str) -> Callable[..., Any]:
        """Return a method bound to a copy of the user's planner. If the planner lacks it, it is that of `Planner`."""
        planner = deepcopy(self.own)
        return getattr(planner, name, None) or MethodType(getattr(Planner, name), planner)
