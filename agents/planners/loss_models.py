"""Batteries with lossless, linear, self-discharging or quadratic loss models, and the repair of their relaxation.

    E[t + 1] = E[t] + hours·(P − L),   E_min ≤ E ≤ E_max,   −1 ≤ P ≤ 1                       (3.1, 3.2)
    L = max(e_c·P, −e_d·P)   or   L = e_q·P²                                                 (3.11, 3.6)

P is the power and L the losses, both as shares of the rating, and E is the stored energy in hours at the rating.
Charging is positive here, and negative in the source. The losses' equality is not convex, so it is either relaxed to
its convex hull or searched exactly.

The source is sections 3.3 (the models) and 3.4 (their repair) of L. Tziovani, "Optimization and Management of
Distributed Energy Resources in Power Systems", PhD dissertation, University of Cyprus, 2023.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from dercosim.agents.optimisation.algebra.model import NEGLIGIBLE, Algebra, Expr
from dercosim.agents.optimisation.trust_regions import WHOLE_REGION, TrustRegion
from dercosim.agents.site.general.balance import energy_variable
from dercosim.agents.site.general.premises import BatteryState, Family, Flows, Planner, Premises
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Floats

Form = Literal["hull", "exact", "segments"]

TIE_BREAK = 1e-4  # share of the usual price that losses cost besides, so that curtailing goes before wasting


class LossFormulation(NamedTuple):
    """How a model states the loss curve: as its convex hull, exactly, or exactly on a number of linear segments."""

    form: Form = "hull"
    segments: int = 20


def state_losses(
    model: Algebra, name: str, losses: Losses, power: Expr, how: LossFormulation, region: TrustRegion = WHOLE_REGION
) -> Expr:
    """Return the losses L at a power P, in the formulation `how`. Only the hull takes a trust region.

    Unless they are relaxed to the hull, the losses are

        linear:      P = c − d,   L = e_c·c + e_d·d,   with c = 0 or d = 0                    (3.12, 3.13)
        quadratic:   L = e_q·P²                                                               (3.16)
        segments:    L on the piecewise-linear curve through even points of e_q·P²            (3.17)
    """
    charge_loss = losses.charge.item()
    discharge_loss = losses.discharge.item()
    quadratic_loss = losses.quadratic.item()
    if not (charge_loss or discharge_loss or quadratic_loss):
        return 0 * power
    if how.form == "hull":
        return _state_hull(model, losses, power, region)
    if not quadratic_loss:
        charge = model.variable(0, 1)
        discharge = model.variable(0, 1)
        model.require(power == charge - discharge)
        model.exclusive(f"{name} charging", charge, discharge, np.ones(model.steps))
        return charge_loss * charge + discharge_loss * discharge
    if how.form == "exact":
        return quadratic_loss * model.parabola(f"{name} power", power)
    points = np.linspace(-1, 1, how.segments + 1)
    return model.polyline(f"{name} power", power, points, losses.at(points))


def _state_hull(model: Algebra, losses: Losses, power: Expr, region: TrustRegion) -> Expr:
    """Return losses L that lie between the loss curve g and its chord over the trust region (eqs. 3.15 and 3.18).

        g(P) ≤ L ≤ g(low) + (g(high) − g(low))·(P − low)/(high − low),   low ≤ P ≤ high

    The relaxation is exact if L = g(P) in the solution (eq. 3.19).
    """
    low = region.low + np.zeros(model.steps)
    high = region.high + np.zeros(model.steps)
    loss = model.variable(size=1)
    quadratic_loss = losses.quadratic.item()
    if quadratic_loss:
        model.require(loss >= quadratic_loss * model.square(power))
    else:
        model.require(loss >= losses.charge.item() * power, loss >= -losses.discharge.item() * power)
    intercept, slope = losses.chord(low, high)
    model.require(loss <= model.times(slope, power) + intercept)
    if not region.is_whole:
        model.require(power >= low, power <= high)

    def is_exact() -> bool:
        waste = model.value(loss) - losses.at(model.value(power))
        return bool(waste.max() <= NEGLIGIBLE)

    model.checks.append(is_exact)
    return loss


def realisable_power(losses: Losses, battery: BatteryState, hours: Floats, path_kwh: Floats) -> Floats:
    """Return the powers, as shares of the rating, under which a real store follows a path of energy."""
    kept, effective_hours = losses.decay(hours)
    stored_kw = (path_kwh[1:] - kept * path_kwh[:-1]) / effective_hours
    return losses.terminal(stored_kw / battery.power_kw)


@dataclass(frozen=True, kw_only=True)
class LossModelPlanner(Planner):
    """The planner of a battery with one of the loss models. It is convex if its losses are relaxed to their hull."""

    limit_s: float
    losses: Losses
    how: LossFormulation
    region: TrustRegion = WHOLE_REGION

    @property
    def family(self) -> Family:
        return "convex" if self.how.form == "hull" else "mixed"

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        """State the energy balance (eqs. 3.1 and 3.2), with any self-discharge integrated exactly over each step.

            E[t + 1] = kept·E[t] + effective_hours·(P − L)

        Without self-discharge, `kept` is 1 and `effective_hours` is the step's length.
        """
        kept, effective_hours = self.losses.decay(premises.hours)
        power = flows.battery_kw / battery.power_kw
        path_kwh = energy_variable(model, premises, battery, kept)
        loss = state_losses(model, name, self.losses, power, self.how, self.region)
        energy = path_kwh / battery.power_kw
        model.require(energy[1:] == model.times(kept, energy[:-1]) + model.times(effective_hours, power - loss))
        model.spend(TIE_BREAK * premises.usual_price * battery.power_kw * premises.hours, loss)
        return path_kwh

    def narrowed(self, battery: BatteryState, hours: Floats, path_kwh: Floats, pv_kw: Floats) -> Self:
        """Return the planner with its trust region narrowed around the powers that realise a path of energy."""
        # The hull spans the full power both ways, so a wasteful plan may drain more than the battery's limit can.
        lowest_kw, _ = battery.range_kw(pv_kw)
        power = np.maximum(realisable_power(self.losses, battery, hours, path_kwh), lowest_kw / battery.power_kw)
        is_linear = not self.losses.quadratic.any()
        return replace(self, region=self.region.repair_region(power, linear=is_linear))
