"""The lithium-ion battery of Tenfen et al. 2016, with their microgrid's reserve and its price on excess."""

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
    limit_s: float
    efficiencies: tuple[float, float]
    taper: Taper
    tapers: bool
    switch_only: bool
    wear: Wear
    wear_model: TenfenWear
    cycles: float
    segments: tuple[int, int]  # of the wear from the state of charge, and from charging
    pulse_per_kw: float | None  # None follows the prices

    @property
    def family(self) -> Family:
        return "mixed"

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        """Powers are shares of the rating."""
        rated_kw, (gain, drain) = battery.power_kw, self.efficiencies
        charge, discharge = model.variable(0, self.taper.share), model.variable(0, 1)
        path_kwh = energy_variable(model, premises, battery, ends_on=True)
        soc = path_kwh[:-1] / battery.capacity_kwh
        model.require(
            flows.battery_kw / rated_kw == charge - discharge,
            (path_kwh[1:] - path_kwh[:-1]) / rated_kw == model.times(premises.hours, gain * charge - discharge / drain),
        )  # eqs. 4 to 6
        tapered = self.taper.share / (1 - self.taper.soc) * (1 - soc)
        if self.tapers:
            model.require(charge <= tapered)  # eq. 8
        if self.switch_only:  # eqs. 13 to 17: switched on, it takes all that one of its two stages gives
            constant, tapering = model.binary(f"{name} constant"), model.binary(f"{name} tapering")
            model.require(
                charge <= self.taper.share * (constant + tapering),
                discharge <= 1 - constant - tapering,
                charge >= self.taper.share * constant,
                charge >= tapered - self.taper.share / (1 - self.taper.soc) * (1 - tapering),
            )
        else:  # eqs. 10 to 12
            model.exclusive(f"{name} charging", charge, discharge, np.ones(model.steps))
        pulse_per_kw = _PULSE_HOURS * premises.usual_price if self.pulse_per_kw is None else self.pulse_per_kw
        if pulse_per_kw:  # eqs. 18 to 20
            before = model.variable(
                np.append(last := max(-battery.last_kw, 0) / rated_kw, np.zeros(model.steps)),
                np.append(last, np.ones(model.steps)),
            )
            rise, fall = model.variable(0, 1), model.variable(0, 1)
            model.require(before[1:] == discharge, rise - fall == discharge - before[:-1])
            model.spend(pulse_per_kw * rated_kw, rise + fall)
        self._spend_on_wear(model, premises.hours, battery, soc, charge, discharge)
        return path_kwh

    def _spend_on_wear(
        self, model: Algebra, hours: Floats, battery: BatteryState, soc: Expr, charge: Expr, discharge: Expr
    ) -> None:
        best_soc = self.wear_model.best_soc

        def wear(soc: Floats | float, power: Floats | float) -> Floats:
            return self.wear_model.cost_per_hour(battery.capacity_kwh, soc, battery.power_kw * power)

        if self.wear in ("quadratic", "piecewise") and self.wear_model.discharge_cost_per_kwh:
            model.spend(hours * wear(best_soc, -1), discharge)
        if self.wear == "quadratic":
            # Charging costs a·x + b·x², so its values at 1 and 2 give both coefficients.
            quadratic = np.maximum(wear(best_soc, 2) / 2 - wear(best_soc, 1), 0)
            model.spend(hours * wear(best_soc + 1, 0), model.square(soc - best_soc))
            model.spend(hours * (wear(best_soc, 1) - quadratic), charge)
            model.spend(hours * quadratic, model.square(charge))
        elif self.wear == "piecewise":  # eqs. 2 and 3
            socs = np.linspace(0, 1, self.segments[0] + 1)
            charges = np.linspace(0, self.taper.share, self.segments[1] + 1)
            model.spend_on_chords(hours, soc, socs, wear(socs, 0))
            model.spend_on_chords(hours, charge, charges, wear(best_soc, charges))
        elif self.wear == "cycles":
            model.spend(hours * self.wear_model.price_per_kwh / self.cycles * battery.power_kw, discharge)


@dataclass(frozen=True)
class Excess(SiteConstraint):
    """Eq. 21: generation that is thrown away has a small price."""

    cost_per_kwh: float | None  # None follows the prices

    def state(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        cost_per_kwh = _EXCESS_SHARE * premises.usual_price if self.cost_per_kwh is None else self.cost_per_kwh
        for asset, own in zip(premises.assets, flows, strict=True):
            model.spend(cost_per_kwh * premises.hours, asset.available_kw - own.pv_kw)


@dataclass(frozen=True)
class Reserve(SiteConstraint):
    """Eqs. 7, 9 and 23: should the grid fail, batteries carry the net load and its errors until a generator starts."""

    hours: float
    load_error: float
    generation_error: float
    efficiency: float  # of discharge

    def state(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        load, generation = 1 + self.load_error, 1 - self.generation_error
        needed_kw = sum(load * asset.load_kw - generation * asset.available_kw for asset in premises.assets)
        step_h, steps = float(premises.hours[0]), premises.steps
        overlaps_h = np.clip(
            self.hours - step_h * np.arange(min(np.ceil(self.hours / step_h - 1e-9), steps)), 0, step_h
        )
        offered_kw = lacking_kw = model.variable(size=premises.size_kw)
        for asset, own in zip(premises.assets, flows, strict=True):
            if asset.storage:
                battery = asset.storage[0]
                # It is padded with zeros, which cut the reserve at the horizon.
                reserve_kw = model.variable(
                    0, _RESERVE_POWER * battery.power_kw * (np.arange(steps + len(overlaps_h)) < steps)
                )
                held_kwh = sum(float(h) / self.efficiency * reserve_kw[k : k + steps] for k, h in enumerate(overlaps_h))
                model.require(own.path[:-1] - held_kwh >= min(battery.min_kwh, battery.energy_kwh))
                offered_kw = offered_kw + reserve_kw[:steps]
        model.require(offered_kw >= needed_kw)
        model.spend(premises.hours * premises.unserved_price, lacking_kw)
