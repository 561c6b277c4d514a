"""Batteries with the loss models of Tziovani 2023, section 3.3, and their repair by section 3.4.

Powers are shares of the rating.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from dercosim.agents.optimisation.algebra.model import NEGLIGIBLE, Algebra, Expr
from dercosim.agents.optimisation.trust_regions import WHOLE, Region
from dercosim.agents.site.general.balance import energy_variable
from dercosim.agents.site.general.premises import BatteryState, Family, Flows, Planner, Premises
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Floats

Form = Literal["hull", "exact", "segments"]

TIE_BREAK = 1e-4  # share of the usual price that losses cost besides, so that curtailing goes before wasting


class LossFormulation(NamedTuple):
    form: Form = "hull"
    segments: int = 20


def state_losses(
    model: Algebra, name: str, losses: Losses, power: Expr, how: LossFormulation, region: Region = WHOLE
) -> Expr:
    """The losses at a power. Only the hull takes a trust region."""
    charge, discharge, quadratic = losses.charge.item(), losses.discharge.item(), losses.quadratic.item()
    if not (charge or discharge or quadratic):
        return 0 * power
    if how.form == "hull":
        return _hull(model, losses, power, region)
    if not quadratic:  # eqs. 3.12 and 3.13
        charging, discharging = model.variable(0, 1), model.variable(0, 1)
        model.require(power == charging - discharging)
        model.exclusive(f"{name} charging", charging, discharging, np.ones(model.steps))
        return charge * charging + discharge * discharging
    if how.form == "exact":  # eq. 3.16
        return quadratic * model.parabola(f"{name} power", power)
    points = np.linspace(-1, 1, how.segments + 1)
    return model.polyline(f"{name} power", power, points, losses.at(points))


def _hull(model: Algebra, losses: Losses, power: Expr, region: Region) -> Expr:
    """Eqs. 3.15 and 3.18, with the chord drawn between the region's own two ends."""
    low, high, loss = region.low + np.zeros(model.steps), region.high + np.zeros(model.steps), model.variable(size=1)
    if quadratic := losses.quadratic.item():
        model.require(loss >= quadratic * model.square(power))
    else:
        model.require(loss >= losses.charge.item() * power, loss >= -losses.discharge.item() * power)
    intercept, slope = losses.chord(low, high)
    model.require(loss <= model.times(slope, power) + intercept)
    if not region.is_whole:
        model.require(power >= low, power <= high)
    model.checks.append(lambda: bool((model.value(loss) - losses.at(model.value(power))).max() <= NEGLIGIBLE))  # 3.19
    return loss


def realisable(losses: Losses, battery: BatteryState, hours: Floats, path_kwh: Floats) -> Floats:
    """The powers under which a real store follows a path of energy."""
    kept, gain = losses.decay(hours)
    return losses.terminal((path_kwh[1:] - kept * path_kwh[:-1]) / gain / battery.power_kw)


@dataclass(frozen=True, kw_only=True)
class LossModelPlanner(Planner):
    limit_s: float
    losses: Losses
    how: LossFormulation
    region: Region = WHOLE

    @property
    def family(self) -> Family:
        return "convex" if self.how.form == "hull" else "mixed"

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        """Eqs. 3.1 and 3.2."""
        (kept, gain), power = self.losses.decay(premises.hours), flows.battery_kw / battery.power_kw
        path_kwh = energy_variable(model, premises, battery, kept)
        loss, path = state_losses(model, name, self.losses, power, self.how, self.region), path_kwh / battery.power_kw
        model.require(path[1:] == model.times(kept, path[:-1]) + model.times(gain, power - loss))
        model.spend(TIE_BREAK * premises.usual_price * battery.power_kw * premises.hours, loss)
        return path_kwh

    def narrowed(self, battery: BatteryState, hours: Floats, path_kwh: Floats, pv_kw: Floats) -> Self:
        centre = realisable(self.losses, battery, hours, path_kwh)
        return replace(self, region=self.region.repaired(centre, linear=not self.losses.quadratic.any()))
