"""The charge-based battery of Aaslid et al. 2020, its power-energy counterpart, and their exchange held per hour."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from dercosim.agents.optimisation.algebra.ipopt import IpoptModel
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.optimisation.trust_regions import WHOLE, Region
from dercosim.agents.planners.loss_models import TIE_BREAK, LossFormulation, realisable, state_losses
from dercosim.agents.site.general.balance import energy_variable
from dercosim.agents.site.general.premises import BatteryState, Family, Flows, Planner, Premises, SiteConstraint
from dercosim.models.battery.cell import CellModel
from dercosim.models.battery.converter import ConverterModel
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Bools, Floats, Ints

Rule = Literal["forward", "trapezoidal", "backward"]

# Eqs. 27 to 29 move the charge alike. They differ in how far through a step they read the voltage.
READ_AT: dict[Rule, float] = {"forward": 0.0, "trapezoidal": 0.5, "backward": 1.0}


def end_value(highest_per_kwh: float, capacity_kwh: float, soc: Expr, soc_squared: Expr) -> Expr:
    """Eqs. 37 and 39: one more kWh is worth the highest price when empty, and nothing when full."""
    return highest_per_kwh * capacity_kwh * (soc - soc_squared / 2)


def quadratic_converter(converter: ConverterModel) -> tuple[float, Losses]:
    """Eqs. 41 and 42: the standby loss, and the square of the power that makes up the loss at the rating."""
    standby, rated = converter.loss(np.array([0.0, 1.0])).tolist()
    return standby, Losses.of("quadratic", (1, 1), rated - standby, 0)


def converter_efficiencies(converter: ConverterModel, power: float) -> tuple[float, float]:
    """Of the quadratic converter while charging and discharging, at an AC power that is a share of its rating."""
    standby, converting = quadratic_converter(converter)
    loss = standby + converting.quadratic.item() * power**2
    return (power - loss) / power, power / (power + loss)


@dataclass(frozen=True, kw_only=True)
class _Aaslid(Planner):
    limit_s: float
    cell: CellModel
    converter: ConverterModel
    dc_coupled: bool
    end_per_kwh: float

    def standby_kw(self, battery: BatteryState) -> float:
        return battery.kva * quadratic_converter(self.converter)[0]

    def _converter_power(self, model: Algebra, battery: BatteryState, flows: Flows) -> tuple[Expr, Expr]:
        """What the converter draws from the AC side, and the PV on its DC side, as shares of its rating."""
        pv = flows.pv_kw / battery.kva if self.dc_coupled else np.zeros(model.steps)
        model.require((ac := model.variable(-1, 1)) == flows.battery_kw / battery.kva - pv)
        return ac, pv

    def _value_the_end(self, model: Algebra, battery: BatteryState, path_kwh: Expr) -> None:
        if self.end_per_kwh:
            soc = path_kwh[model.steps :] / battery.capacity_kwh
            model.spend(1, -end_value(self.end_per_kwh, battery.capacity_kwh, soc, model.square(soc)))


@dataclass(frozen=True, kw_only=True)
class ChargePlanner(_Aaslid):
    """The IVQ model, eqs. 7 to 13, 15 and 18. Its path is the charge, as a share, times the capacity."""

    rule: Rule = "trapezoidal"
    fine_steps: int = 0  # after which steps are merged
    merged_steps: int = 1

    @property
    def family(self) -> Family:
        return "smooth"

    def starts(self, premises: Premises) -> Ints:
        steps = np.arange(premises.steps)
        return np.flatnonzero((steps <= self.fine_steps) | ((premises.first + steps) % self.merged_steps == 0))

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        assert isinstance(model, IpoptModel)
        cell, capacity_kwh = self.cell, battery.capacity_kwh
        names = "min_kwh", "max_kwh", "final_kwh", "energy_kwh"
        in_charge = {name: capacity_kwh * float(cell.charge(getattr(battery, name) / capacity_kwh)) for name in names}
        path = energy_variable(model, premises, battery._replace(**in_charge))
        before = path[:-1] / capacity_kwh
        after = path[1:] / capacity_kwh
        current = model.variable(cell.min_c, cell.max_c)
        model.require(after == before + model.times(premises.hours, current))

        voltage = cell.voltages(before + READ_AT[self.rule] * (after - before), model.maximum)(current)
        ac, pv = self._converter_power(model, battery, flows)
        dc = capacity_kwh / battery.kva * current * voltage / cell.mean_v
        model.require(dc == ac - self.converter.loss(ac, model.maximum) + pv)
        # The voltage is at its most extreme as a step ends. A cell that rests beyond a limit may stay there.
        resting_v = float(cell.voltages(np.asarray(in_charge["energy_kwh"] / capacity_kwh))(0.0))
        model.between(
            min(cell.min_v, resting_v), cell.voltages(after, model.maximum)(current), max(cell.max_v, resting_v)
        )
        self._value_the_end(model, battery, path)
        return path

    def energy_kwh(self, battery: BatteryState, path: Floats) -> Floats:
        return battery.capacity_kwh * self.cell.energy(path / battery.capacity_kwh)


@dataclass(frozen=True, kw_only=True)
class EnergyPlanner(_Aaslid):
    """The PE model, eqs. 1 to 6, 14, 15 and 18. Both its losses are relaxed, so it is convex."""

    losses: Losses  # of the cells alone, without the converter's
    regions: tuple[Region, Region] = WHOLE, WHOLE  # of the battery's DC power, and of the converter's AC power

    def _in_dc(self, battery: BatteryState) -> BatteryState:
        """Rated by its cells' current (eqs. 2 and 3)."""
        return battery._replace(power_kw=battery.capacity_kwh * max(self.cell.max_c, -self.cell.min_c))

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        standby, converting = quadratic_converter(self.converter)
        rated_kw = self._in_dc(battery).power_kw
        dc = model.variable(*(battery.capacity_kwh / rated_kw * rate for rate in (self.cell.min_c, self.cell.max_c)))
        ac, pv = self._converter_power(model, battery, flows)
        in_battery = state_losses(model, name, self.losses, dc, LossFormulation(), self.regions[0])
        in_converter = state_losses(model, name, converting, ac, LossFormulation(), self.regions[1])
        path_kwh = energy_variable(model, premises, battery)
        model.require(
            rated_kw / battery.kva * dc == ac - standby - in_converter + pv,
            (path_kwh[1:] - path_kwh[:-1]) / rated_kw == model.times(premises.hours, dc - in_battery),
        )
        model.spend(
            TIE_BREAK * premises.usual_price * premises.hours, rated_kw * in_battery + battery.kva * in_converter
        )
        self._value_the_end(model, battery, path_kwh)
        return path_kwh

    def narrowed(self, battery: BatteryState, hours: Floats, path_kwh: Floats, pv_kw: Floats) -> Self:
        standby, converting = quadratic_converter(self.converter)
        rated = self._in_dc(battery)
        dc = realisable(self.losses, rated, hours, path_kwh)
        ac = converting.terminal((rated.power_kw * dc - self.dc_coupled * pv_kw) / battery.kva + standby)
        return replace(
            self, regions=(self.regions[0].repaired(dc, linear=True), self.regions[1].repaired(ac, linear=False))
        )


@dataclass(frozen=True)
class HeldExchange(SiteConstraint):
    """Section 4.4: net power may change only as a block begins. One under way goes on at what was last measured."""

    begins: Bools

    def state(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        steps, size_kw = premises.steps, premises.size_kw
        held = ~self.begins
        held[0] &= np.isfinite(premises.last_kw)
        block = np.cumsum(~held)  # the one under way is 0
        fixed = np.arange(block[-1] + 2) == 0  # one to spare, as casadi would take a single one for a row
        last_kw = float(np.nan_to_num(premises.last_kw))
        level_kw = model.variable(np.where(fixed, last_kw, -size_kw), np.where(fixed, last_kw, size_kw))
        over_kw, under_kw = model.variable(np.zeros(steps), size=size_kw), model.variable(size=size_kw)
        model.require((level_kw[block.tolist()] + over_kw - under_kw) / size_kw == sum(f.p_kw for f in flows) / size_kw)
        # Leaving the level in one step can raise it in all of a block's, so the price grows with their number.
        price = premises.miss_price / 2 * max(1, np.bincount(block).max() / 10)
        model.miss("level", price, model.times(premises.hours, over_kw + under_kw))
