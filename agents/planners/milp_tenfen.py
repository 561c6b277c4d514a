"""The lithium-ion battery of Tenfen et al., with their microgrid's reserve and its price on excess generation.

Equation numbers are those of D. Tenfen, E. C. Finardi, B. Delinchant and F. Wurtz, "Lithium-ion battery modelling for
the energy management problem of microgrids", IET Generation, Transmission & Distribution 10(3), pp. 576–584, 2016,
doi:10.1049/iet-gtd.2015.0423.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.site.general.balance import energy_variable
from dercosim.agents.site.general.premises import BatteryState, Family, Flows, Planner, Premises, SiteConstraint
from dercosim.models.battery.ageing import TenfenWear
from dercosim.models.battery.dynamics import Taper
from dercosim.models.numerics.arrays import Floats

Wear = Literal["quadratic", "piecewise", "cycles", "none"]

_RESERVE_POWER = 2  # times the rating

# The default penalties are multiples of the horizon's mean price. At 0.10 a kWh they are the paper's.
_EXCESS_SHARE = 0.1
_PULSE_HOURS = 1e-3 / 60


@dataclass(frozen=True, kw_only=True)
class TenfenMilpPlanner(Planner):
    """The mixed-integer model of a battery whose charging tapers, and whose wear and pulses have a cost.

        eb[t + 1] = eb[t] + hours·(η_c·pbc − pbd/η_d),   ending on the target                 (4 to 6)
        pbc ≤ CB,   pbc ≤ CB·(1 − SoC)/(1 − SPC)                                              (8)
        pbc = 0 or pbd = 0                                                                    (10 to 12)
        cost = Σ (hours·wear + δ·|pbd[t] − pbd[t − 1]|)                                       (1, 18 to 20)

    eb is the energy and SoC the state of charge as a step begins. pbc is the power of charging, and pbd that of
    discharging. CB and SPC are the taper's `share` and `soc`, and δ is `pulse_per_kw`. The paper does not give the
    taper's line, so it is taken to fall from CB at SPC to nothing when the battery is full.
    """

    limit_s: float
    efficiencies: tuple[float, float]  # of charging, and of discharging
    taper: Taper
    tapers: bool  # whether the taper's falling line applies
    switch_only: bool  # the charger can only be switched on or off
    wear: Wear
    wear_model: TenfenWear
    cycles: float  # that the battery lasts, for the wear "cycles"
    segments: tuple[int, int]  # of the wear from the state of charge, and from charging
    pulse_per_kw: float | None  # None follows the prices

    @property
    def family(self) -> Family:
        return "mixed"

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        """State the battery, with its powers as shares of the rating, and return its energy."""
        rated_kw = battery.power_kw
        charge_efficiency, discharge_efficiency = self.efficiencies
        charge = model.variable(0, self.taper.share)
        discharge = model.variable(0, 1)
        path_kwh = energy_variable(model, premises, battery, ends_on=True)
        soc = path_kwh[:-1] / battery.capacity_kwh
        stored = charge_efficiency * charge - discharge / discharge_efficiency
        model.require(
            flows.battery_kw / rated_kw == charge - discharge,
            (path_kwh[1:] - path_kwh[:-1]) / rated_kw == model.times(premises.hours, stored),
        )
        self._state_charger(model, name, soc, charge, discharge)
        self._spend_on_pulses(model, premises, battery, discharge)
        self._spend_on_wear(model, premises.hours, battery, soc, charge, discharge)
        return path_kwh

    def _state_charger(self, model: Algebra, name: str, soc: Expr, charge: Expr, discharge: Expr) -> None:
        """State the taper (eq. 8), and that the battery never charges and discharges at once (eqs. 10 to 12).

        A charger that can only be switched takes all that one of its two stages gives (eqs. 13 to 17). It has one
        binary for the stage of constant current, and one for the taper.
        """
        full_charge = self.taper.share
        taper_slope = full_charge / (1 - self.taper.soc)
        tapered_charge = taper_slope * (1 - soc)
        if self.tapers:
            model.require(charge <= tapered_charge)
        if not self.switch_only:
            model.exclusive(f"{name} charging", charge, discharge, np.ones(model.steps))
            return
        is_constant = model.binary(f"{name} constant")
        is_tapering = model.binary(f"{name} tapering")
        model.require(
            charge <= full_charge * (is_constant + is_tapering),
            discharge <= 1 - is_constant - is_tapering,
            charge >= full_charge * is_constant,
            charge >= tapered_charge - taper_slope * (1 - is_tapering),
        )

    def _spend_on_pulses(self, model: Algebra, premises: Premises, battery: BatteryState, discharge: Expr) -> None:
        """Add a cost for each change in the power of discharge from one step to the next (eqs. 18 to 20)."""
        pulse_per_kw = _PULSE_HOURS * premises.usual_price if self.pulse_per_kw is None else self.pulse_per_kw
        if not pulse_per_kw:
            return
        # This is `discharge` with the last step's value in front, as a model cannot join expressions.
        last_discharge = max(-battery.last_kw, 0) / battery.power_kw
        low = np.append(last_discharge, np.zeros(model.steps))
        high = np.append(last_discharge, np.ones(model.steps))
        discharge_path = model.variable(low, high)
        rise = model.variable(0, 1)
        fall = model.variable(0, 1)
        model.require(discharge_path[1:] == discharge, rise - fall == discharge - discharge_path[:-1])
        model.spend(pulse_per_kw * battery.power_kw, rise + fall)

    def _spend_on_wear(
        self, model: Algebra, hours: Floats, battery: BatteryState, soc: Expr, charge: Expr, discharge: Expr
    ) -> None:
        """Add the cost of wear, in the form that `wear` names.

        "quadratic" is eq. 1, which `TenfenWear` writes out. Its terms in the state of charge, in charging and in
        discharging are separate, so each coefficient follows from a few of its values. "piecewise" replaces the two
        parabolas by chords (eqs. 2 and 3). "cycles" spreads the battery's price over all that it can discharge.
        """
        best_soc = self.wear_model.best_soc

        def wear_per_hour(soc: Floats | float, power: Floats | float) -> Floats:
            return self.wear_model.cost_per_hour(battery.capacity_kwh, soc, battery.power_kw * power)

        if self.wear in ("quadratic", "piecewise") and self.wear_model.discharge_cost_per_kwh:
            model.spend(hours * wear_per_hour(best_soc, -1), discharge)
        if self.wear == "quadratic":
            soc_coefficient = wear_per_hour(best_soc + 1, 0)
            # Charging costs a·x + b·x², so its values at 1 and 2 give both coefficients.
            quadratic_coefficient = np.maximum(wear_per_hour(best_soc, 2) / 2 - wear_per_hour(best_soc, 1), 0)
            linear_coefficient = wear_per_hour(best_soc, 1) - quadratic_coefficient
            model.spend(hours * soc_coefficient, model.square(soc - best_soc))
            model.spend(hours * linear_coefficient, charge)
            model.spend(hours * quadratic_coefficient, model.square(charge))
        elif self.wear == "piecewise":
            soc_segments, charge_segments = self.segments
            soc_points = np.linspace(0, 1, soc_segments + 1)
            charge_points = np.linspace(0, self.taper.share, charge_segments + 1)
            model.spend_on_chords(hours, soc, soc_points, wear_per_hour(soc_points, 0))
            model.spend_on_chords(hours, charge, charge_points, wear_per_hour(best_soc, charge_points))
        elif self.wear == "cycles":
            model.spend(hours * self.wear_model.price_per_kwh / self.cycles * battery.power_kw, discharge)


@dataclass(frozen=True)
class Excess(SiteConstraint):
    """A small price on generation that is thrown away: Σ hours·cost_per_kwh·(available − P_pv), a term of eq. 21."""

    cost_per_kwh: float | None  # None follows the prices

    def state(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        cost_per_kwh = _EXCESS_SHARE * premises.usual_price if self.cost_per_kwh is None else self.cost_per_kwh
        for asset, asset_flows in zip(premises.assets, flows, strict=True):
            model.spend(cost_per_kwh * premises.hours, asset.available_kw - asset_flows.pv_kw)


@dataclass(frozen=True)
class Reserve(SiteConstraint):
    """The reserve with which batteries carry the net load and its errors if the grid fails, until a generator starts.

        Σ over batteries of rb + deficit ≥ (1 + load_error)·load − (1 − generation_error)·available   (23)
        eb[t] − Σ over k of overlap[k]·rb[t + k]/η_d ≥ EB_min                                         (7)
        0 ≤ rb ≤ 2·rated power                                                                        (9)

    rb is a battery's reserve, and eb its energy as a step begins. overlap[k] is how much of the k-th step from then
    lies within `hours`. The deficit has the price of unserved load.
    """

    hours: float  # that the generator takes to start
    load_error: float
    generation_error: float
    efficiency: float  # of discharge

    def state(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        """State each battery's reserve, and pay for what all of them together lack."""
        load_factor = 1 + self.load_error
        generation_factor = 1 - self.generation_error
        needed_kw = sum(
            load_factor * asset.load_kw - generation_factor * asset.available_kw for asset in premises.assets
        )
        deficit_kw = model.variable(size=premises.size_kw)
        covered_kw = deficit_kw
        for asset, asset_flows in zip(premises.assets, flows, strict=True):
            if asset.battery:
                reserve_kw = self._state_battery_reserve(model, premises, asset.battery, asset_flows.path)
                covered_kw = covered_kw + reserve_kw
        model.require(covered_kw >= needed_kw)
        model.spend(premises.hours * premises.unserved_price, deficit_kw)

    def _state_battery_reserve(self, model: Algebra, premises: Premises, battery: BatteryState, path_kwh: Expr) -> Expr:
        """Return the reserve that one battery offers in each step, for which it must hold the energy (eqs. 7 and 9)."""
        steps = premises.steps
        step_h = float(premises.hours[0])
        overlap_count = min(np.ceil(self.hours / step_h - 1e-9), steps)
        overlaps_h = np.clip(self.hours - step_h * np.arange(overlap_count), 0, step_h)
        # The variable is padded with zeros, which cut the reserve at the horizon.
        is_in_horizon = np.arange(steps + len(overlaps_h)) < steps
        most_kw = _RESERVE_POWER * battery.discharge_share * battery.power_kw
        reserve_kw = model.variable(0, most_kw * is_in_horizon)
        held_kwh = sum(
            float(overlap_h) / self.efficiency * reserve_kw[k : k + steps] for k, overlap_h in enumerate(overlaps_h)
        )
        model.require(path_kwh[:-1] - held_kwh >= min(battery.min_kwh, battery.energy_kwh))
        return reserve_kw[:steps]
