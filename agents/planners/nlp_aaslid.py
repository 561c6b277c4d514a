"""The charge-based battery of Aaslid et al., its power-energy counterpart, and their exchange that is held per hour.

Section and equation numbers are those of P. Aaslid, F. Geth, M. Korpås, M. M. Belsnes and O. B. Fosso, "Non-linear
charge-based battery storage optimization model with bi-variate cubic spline constraints", Journal of Energy Storage 32,
101979, 2020. Charging is positive here, and negative in the paper's equations.
"""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from dercosim.agents.optimisation.algebra.ipopt import IpoptModel
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.optimisation.trust_regions import WHOLE_REGION, TrustRegion
from dercosim.agents.planners.loss_models import TIE_BREAK, LossFormulation, realisable_power, state_losses
from dercosim.agents.site.general.balance import energy_variable, net_power_kw
from dercosim.agents.site.general.premises import BatteryState, Family, Flows, Planner, Premises, SiteConstraint
from dercosim.models.battery.cell import CellModel
from dercosim.models.battery.converter import ConverterModel
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Bools, Floats, Ints

Rule = Literal["forward", "trapezoidal", "backward"]

# Eqs. 27 to 29 move the charge alike. They differ in how far through a step they read the voltage.
READ_AT: dict[Rule, float] = {"forward": 0.0, "trapezoidal": 0.5, "backward": 1.0}


def end_value(highest_per_kwh: float, capacity_kwh: float, soc: Expr, soc_squared: Expr) -> Expr:
    """Return the value of what is stored at the horizon's end.

        value = highest_per_kwh·capacity·(SoC − SoC²/2)                                       (37, 39)

    So one more kWh is worth the highest price when the battery is empty, and nothing when it is full.
    """
    return highest_per_kwh * capacity_kwh * (soc - soc_squared / 2)


def quadratic_converter(converter: ConverterModel) -> tuple[float, Losses]:
    """Return the standby loss P₀, and the losses P₂·p² that make up the rest of a converter's loss at its rating.

        P₀ = loss(0),   P₂ = loss(1) − P₀                                                     (41, 42)

    Powers and losses are shares of the converter's rating.
    """
    standby_loss, rated_loss = converter.loss(np.array([0.0, 1.0])).tolist()
    losses = Losses.of("quadratic", efficiencies=(1, 1), quadratic=rated_loss - standby_loss, self_discharge_per_h=0)
    return standby_loss, losses


def converter_efficiencies(converter: ConverterModel, power: float) -> tuple[float, float]:
    """Return the quadratic converter's efficiencies of charging and discharging, at a share of its AC rating."""
    standby_loss, converter_losses = quadratic_converter(converter)
    loss = standby_loss + converter_losses.quadratic.item() * power**2
    return (power - loss) / power, power / (power + loss)


@dataclass(frozen=True, kw_only=True)
class _ConverterPlanner(Planner):
    """What the paper's two models share: cells behind a converter, any PV on its DC side, and the end value."""

    limit_s: float
    cell: CellModel
    converter: ConverterModel
    dc_coupled: bool  # the site's PV shares the battery's converter
    end_per_kwh: float  # the value of the first kWh that is stored at the end

    def standby_kw(self, battery: BatteryState) -> float:
        standby_loss, _ = quadratic_converter(self.converter)
        return battery.kva * standby_loss

    def _state_converter_power(self, model: Algebra, battery: BatteryState, flows: Flows) -> tuple[Expr, Expr]:
        """Return what the converter draws from the AC side, and the PV on its DC side, as shares of its rating."""
        pv = flows.pv_kw / battery.kva if self.dc_coupled else np.zeros(model.steps)
        ac = model.variable(-1, 1)
        model.require(ac == flows.battery_kw / battery.kva - pv)
        return ac, pv

    def _earn_end_value(self, model: Algebra, battery: BatteryState, path_kwh: Expr) -> None:
        """Subtract the value of what is stored at the horizon's end from the cost (eq. 20)."""
        if self.end_per_kwh:
            soc = path_kwh[model.steps :] / battery.capacity_kwh
            value = end_value(self.end_per_kwh, battery.capacity_kwh, soc, model.square(soc))
            model.spend(1, -value)


@dataclass(frozen=True, kw_only=True)
class ChargePlanner(_ConverterPlanner):
    """The IVQ model: a non-linear programme in the cells' current i, voltage v and charge q.

        q[t + 1] = q[t] + hours·i                                                             (7, 27 to 29)
        v = f(q, i)                                                                           (8)
        q_min ≤ q ≤ q_max,   i_min ≤ i ≤ i_max,   v_min ≤ v ≤ v_max                           (9 to 11)
        P_dc = capacity·i·v/v_mean                                                            (12)
        P_dc = P_ac − loss(P_ac) + P_pv                                                       (13, 15, 18)

    q is a share of the full charge and i is a C-rate. f and the converter's loss are splines, and P_pv is the PV on the
    DC side. `rule` says where in a step f is read. The path that `state` returns is q times the capacity.
    """

    rule: Rule = "trapezoidal"
    fine_steps: int = 0  # after which control steps are merged
    merged_steps: int = 1  # how many control steps then make one

    @property
    def family(self) -> Family:
        return "smooth"

    def starts(self, premises: Premises) -> Ints:
        """Return the first steps one by one, and then those at which the run's merged steps begin."""
        steps = np.arange(premises.steps)
        is_fine = steps <= self.fine_steps
        begins_merged_step = (premises.first + steps) % self.merged_steps == 0
        return np.flatnonzero(is_fine | begins_merged_step)

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        """State the battery, with its powers as shares of the converter's rating, and return its charge's path."""
        assert isinstance(model, IpoptModel)
        cell = self.cell
        capacity_kwh = battery.capacity_kwh
        battery_in_charge = self._in_terms_of_charge(battery)
        path = energy_variable(model, premises, battery_in_charge)
        charge_before = path[:-1] / capacity_kwh
        charge_after = path[1:] / capacity_kwh
        current = model.variable(cell.min_c, cell.max_c)
        model.require(charge_after == charge_before + model.times(premises.hours, current))

        charge_within_step = charge_before + READ_AT[self.rule] * (charge_after - charge_before)
        voltage = cell.voltages(charge_within_step, model.maximum)(current)
        ac, pv = self._state_converter_power(model, battery, flows)
        dc = capacity_kwh / battery.kva * current * voltage / cell.mean_v
        model.require(dc == ac - self.converter.loss(ac, model.maximum) + pv)

        # The voltage is at its most extreme as a step ends. A cell that rests beyond a limit may stay there.
        start_charge = np.asarray(battery_in_charge.energy_kwh / capacity_kwh)
        resting_v = float(cell.voltages(start_charge)(0.0))
        end_voltage = cell.voltages(charge_after, model.maximum)(current)
        model.between(min(cell.min_v, resting_v), end_voltage, max(cell.max_v, resting_v))
        self._earn_end_value(model, battery, path)
        return path

    def _in_terms_of_charge(self, battery: BatteryState) -> BatteryState:
        """Return the battery with each of its energies replaced by the charge that holds it, times the capacity."""

        def scaled_charge(energy_kwh: float) -> float:
            return battery.capacity_kwh * float(self.cell.charge(energy_kwh / battery.capacity_kwh))

        return battery._replace(
            min_kwh=scaled_charge(battery.min_kwh),
            max_kwh=scaled_charge(battery.max_kwh),
            final_kwh=scaled_charge(battery.final_kwh),
            energy_kwh=scaled_charge(battery.energy_kwh),
        )

    def energy_kwh(self, battery: BatteryState, path: Floats) -> Floats:
        return battery.capacity_kwh * self.cell.energy(path / battery.capacity_kwh)


@dataclass(frozen=True, kw_only=True)
class EnergyPlanner(_ConverterPlanner):
    """The PE model: a battery in terms of its DC power and its energy e, behind a converter with quadratic losses.

        e[t + 1] = e[t] + hours·(P_dc − L_cells),   e_min ≤ e ≤ e_max                         (1, 4)
        capacity·i_min ≤ P_dc ≤ capacity·i_max                                                (2, 3, 5, 6)
        L_converter ≥ P₀ + P₂·P_ac²                                                           (14)
        P_dc = P_ac − L_converter + P_pv                                                      (15, 18)

    The cells' losses L_cells are linear, i_min and i_max are their C-rates, and P_pv is the PV on the DC side. Both
    losses are relaxed to their convex hulls, so the model is convex.
    """

    losses: Losses  # of the cells alone, without the converter's
    dc_region: TrustRegion = WHOLE_REGION  # the trust region of the cells' power
    ac_region: TrustRegion = WHOLE_REGION  # that of the converter's

    def _with_dc_rating(self, battery: BatteryState) -> BatteryState:
        """Return the battery with the rated power that its cells' largest current gives (eqs. 2 and 3)."""
        return battery._replace(power_kw=battery.capacity_kwh * max(self.cell.max_c, -self.cell.min_c))

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        """State the battery, with each power as a share of its own rating, and return its energy."""
        standby_loss, converter_losses = quadratic_converter(self.converter)
        dc_rated_kw = self._with_dc_rating(battery).power_kw
        dc_per_c_rate = battery.capacity_kwh / dc_rated_kw
        dc = model.variable(dc_per_c_rate * self.cell.min_c, dc_per_c_rate * self.cell.max_c)
        ac, pv = self._state_converter_power(model, battery, flows)
        hull = LossFormulation(form="hull")
        cell_loss = state_losses(model, name, self.losses, dc, hull, self.dc_region)
        converter_loss = state_losses(model, name, converter_losses, ac, hull, self.ac_region)
        path_kwh = energy_variable(model, premises, battery)
        model.require(
            dc_rated_kw / battery.kva * dc == ac - standby_loss - converter_loss + pv,
            (path_kwh[1:] - path_kwh[:-1]) / dc_rated_kw == model.times(premises.hours, dc - cell_loss),
        )
        loss_kw = dc_rated_kw * cell_loss + battery.kva * converter_loss
        model.spend(TIE_BREAK * premises.usual_price * premises.hours, loss_kw)
        self._earn_end_value(model, battery, path_kwh)
        return path_kwh

    def narrowed(self, battery: BatteryState, hours: Floats, path_kwh: Floats, pv_kw: Floats) -> Self:
        """Return the planner with both trust regions narrowed around the powers that realise a path of energy."""
        standby_loss, converter_losses = quadratic_converter(self.converter)
        dc_battery = self._with_dc_rating(battery)
        dc = realisable_power(self.losses, dc_battery, hours, path_kwh)
        from_converter_kw = dc_battery.power_kw * dc
        if self.dc_coupled:
            from_converter_kw = from_converter_kw - pv_kw
        ac = converter_losses.terminal(from_converter_kw / battery.kva + standby_loss)
        return replace(
            self,
            dc_region=self.dc_region.repair_region(dc, linear=True),
            ac_region=self.ac_region.repair_region(ac, linear=False),
        )


@dataclass(frozen=True)
class HeldExchange(SiteConstraint):
    """The constraint that the site's net power P may change only as a block of steps begins (section 4.4).

        P[t] = level[block of t] + over[t] − under[t]

    A block that is under way goes on at the power that was last measured. Leaving the level has a high price.
    """

    begins: Bools  # the steps with which a block begins

    def state(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        """State one level for each block, and pay for the energy by which the net power leaves it."""
        size_kw = premises.size_kw
        begins = self.begins.copy()
        if not np.isfinite(premises.last_kw):  # nothing has been measured that a block could go on at
            begins[0] = True
        block = np.cumsum(begins)  # of each step; the block under way is 0
        level_count = block[-1] + 2  # one to spare, as casadi would take a single one for a row
        is_under_way = np.arange(level_count) == 0
        last_kw = float(np.nan_to_num(premises.last_kw))
        level_kw = model.variable(np.where(is_under_way, last_kw, -size_kw), np.where(is_under_way, last_kw, size_kw))
        over_kw = model.variable(size=size_kw)
        under_kw = model.variable(size=size_kw)
        model.require((level_kw[block.tolist()] + over_kw - under_kw) / size_kw == net_power_kw(flows) / size_kw)
        # Leaving the level in one step can raise it in all of a block's steps, so the price grows with their number.
        longest_block = np.bincount(block).max()
        price = premises.miss_price / 2 * max(1, longest_block / 10)
        model.miss("level", price, model.times(premises.hours, over_kw + under_kw))
