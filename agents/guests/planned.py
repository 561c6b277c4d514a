"""A standard site whose battery a user's planner plans. Its PV and reactive power answer the signal as usual."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from dercosim.agents.contract import Offer, Schedule, Signal, Solver, Statement
from dercosim.agents.guests.guard import Recipe, blaming, checked
from dercosim.agents.guests.household import horizon_of
from dercosim.agents.owner import Steward
from dercosim.agents.protocols import Horizon, Store
from dercosim.agents.site import Meter, SiteProblem
from dercosim.models.arrays import Bools, Floats, Ints
from dercosim.models.clock import Clock


@dataclass(frozen=True)
class PlannedProblem:
    recipe: Recipe
    horizon: Horizon
    standard: SiteProblem

    is_whole = True

    @property
    def hours(self) -> float:
        return self.standard.hours

    def __len__(self) -> int:
        return 1

    def take(self, rows: slice | Ints) -> Self:
        return self

    def offer(self) -> Offer:
        return replace(self.standard.offer(), heuristic=np.array([True]))

    def statement(self, *, cones: bool = True) -> Statement:
        """With the battery fixed at the planner's own plan."""
        own = self.standard.deciding(self._own_kw).statement(cones=cones)
        return replace(
            own, cost=own.cost + self.hours * self.standard.devices.battery.wear_per_hour(self._own_kw).sum()
        )

    def cost(self, schedule: Schedule) -> float:
        return self.standard.cost(schedule)

    def kernel(self) -> Solver:
        def answer(signal: Signal) -> Schedule:
            wanted_kw = signal.target_kw - self.standard.offer().p_kw
            battery_kw = self._own_kw if signal.breaks_ties else self._planned_kw(wanted_kw[0], signal.rho_p[0].copy())
            return self.standard.deciding(battery_kw).kernel()(signal)

        return answer

    def tightened(self, schedule: Schedule) -> Self:
        return self

    def rule(self) -> Schedule:
        return self.standard.rule()

    @cached_property
    def _own_kw(self) -> Floats:
        return self._planned_kw(*np.zeros((2, len(self.horizon))))

    def _planned_kw(self, target_kw: Floats, rho: Floats) -> Floats:
        """As far as the battery can follow it."""
        battery, energy_kwh = self.standard.devices.battery, self.standard.energy_kwh
        sizes = {each.name: getattr(battery, each.name, energy_kwh).item() for each in fields(Store)}
        with blaming(self.recipe.label, "plan", self.horizon.step):
            planned_kw = self.recipe.make().plan(self.horizon, Store(**sizes), target_kw, rho)
            battery_kw = checked(planned_kw, target_kw.shape, "powers")[None]
        for t in range(len(target_kw)):
            battery_kw[:, t : t + 1] = power_kw = battery.clip_kw(battery_kw[:, t : t + 1], energy_kwh, self.hours)
            energy_kwh = energy_kwh + self.hours * battery.stored_kw(power_kw)
        return battery_kw


@dataclass(frozen=True)
class Delegator(Steward):
    rows: slice
    clock: Clock
    recipe: Recipe

    def pose(self, step: int, standard: SiteProblem, meter: Meter, has_contract: Bools) -> PlannedProblem:
        series = {"load_kw": standard.load_kw[0], "available_kw": standard.available_kw[0]}
        return PlannedProblem(self.recipe, horizon_of(self.clock, step, meter.buy[0], meter.sell[0], series), standard)
