"""Thermal generators, as a unit commitment models them (Tziovani 2023, eq. 3.21)."""

from typing import NamedTuple

from dercosim.agents.optimisation.algebra.model import Algebra, Expr


class ThermalUnit(NamedTuple):
    """One that runs costs α + β·P + γ·P² an hour."""

    min_mw: float
    max_mw: float
    cost_per_h: float
    cost_per_mwh: float
    cost_per_mw2h: float
    ramp_mw_per_h: float  # up, down, at start-up and at shut-down alike

    def state(self, model: Algebra, name: str, hours: float, last_mw: float | None = None) -> Expr:
        """Its power. Without `last_mw`, the first step has no ramp."""
        power, on, ramp_mw = model.variable(0, self.max_mw, size=1), model.binary(name), hours * self.ramp_mw_per_h
        model.require(power >= self.min_mw * on, power <= self.max_mw * on)
        # With one rate for all four ramps, eqs. 3.21c and 3.21d come to this. A short step must still allow a start.
        edge_mw = max(ramp_mw, self.min_mw)
        if model.steps > 1:
            rise = power[1:] - power[:-1]
            model.require(rise <= edge_mw * on[1:] - (edge_mw - ramp_mw) * (on[1:] + on[:-1] - 1))
            model.require(-rise <= edge_mw * on[:-1] - (edge_mw - ramp_mw) * (on[1:] + on[:-1] - 1))
        if last_mw is not None:
            model.require(power[:1] <= last_mw + edge_mw, power[:1] >= last_mw - edge_mw)
        model.spend(hours, self.cost_per_h * on + self.cost_per_mwh * power + self.cost_per_mw2h * model.square(power))
        return power


TABLE_3_1 = ThermalUnit(2.4, 50, 0.5, 3.0, 0.02, 15), ThermalUnit(2.4, 50, 5.0, 19.9, 0.04, 15)
