"""Thermal generators, as a unit commitment models them (Tziovani 2023, eq. 3.21)."""

from typing import NamedTuple

from dercosim.agents.optimisation.algebra.model import Algebra, Expr


class ThermalUnit(NamedTuple):
    """A thermal generator. While it runs at the power P, it costs α + β·P + γ·P² an hour."""

    min_mw: float
    max_mw: float
    cost_per_h: float  # α
    cost_per_mwh: float  # β
    cost_per_mw2h: float  # γ
    ramp_mw_per_h: float  # up, down, at start-up and at shut-down alike

    def state(self, model: Algebra, name: str, hours: float, last_mw: float | None = None) -> Expr:
        """Add the generator to a model, and return its power P in MW. With z = 1 while it runs:

            cost = Σ h·(α·z + β·P + γ·P²)                   eq. 3.21a
            z·min ≤ P ≤ z·max                               eq. 3.21b
            P(t) − P(t − 1) ≤ S·z(t) − (S − R)·y(t)         eq. 3.21c
            P(t − 1) − P(t) ≤ S·z(t − 1) − (S − R)·y(t)     eq. 3.21d

        The last two are what the thesis's ramps come to with one rate for all four. R is the ramp over one step, and
        y(t) = z(t) + z(t − 1) − 1. The ramp S at start-up and shut-down is R, but no less than the minimum power, as
        a short step must still allow a start.

        `last_mw` is the power before the first step. Without it, the first step has no ramp limit.
        """
        power_mw = model.variable(0, self.max_mw, size=1)
        is_on = model.binary(name)
        model.require(power_mw >= self.min_mw * is_on, power_mw <= self.max_mw * is_on)

        ramp_mw = hours * self.ramp_mw_per_h
        start_ramp_mw = max(ramp_mw, self.min_mw)
        if model.steps > 1:
            rise_mw = power_mw[1:] - power_mw[:-1]
            stays_on = is_on[1:] + is_on[:-1] - 1
            model.require(rise_mw <= start_ramp_mw * is_on[1:] - (start_ramp_mw - ramp_mw) * stays_on)
            model.require(-rise_mw <= start_ramp_mw * is_on[:-1] - (start_ramp_mw - ramp_mw) * stays_on)
        if last_mw is not None:
            model.require(power_mw[:1] <= last_mw + start_ramp_mw, power_mw[:1] >= last_mw - start_ramp_mw)

        cost_per_h = (
            self.cost_per_h * is_on + self.cost_per_mwh * power_mw + self.cost_per_mw2h * model.square(power_mw)
        )
        model.spend(hours, cost_per_h)
        return power_mw


# The two generators of Tziovani 2023, table 3.1.
TABLE_3_1 = (
    ThermalUnit(min_mw=2.4, max_mw=50, cost_per_h=0.5, cost_per_mwh=3.0, cost_per_mw2h=0.02, ramp_mw_per_h=15),
    ThermalUnit(min_mw=2.4, max_mw=50, cost_per_h=5.0, cost_per_mwh=19.9, cost_per_mw2h=0.04, ramp_mw_per_h=15),
)
