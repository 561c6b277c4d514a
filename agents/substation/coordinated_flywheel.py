"""The flywheel as a site that offers its storage to the coordination."""

from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.problem import Problem
from dercosim.models.flywheel.model import Flywheel
from dercosim.models.numerics.arrays import Floats

_NEGLIGIBLE = 1e-4  # share of the capacity


@dataclass(frozen=True)
class FlywheelProblem(Problem):
    """Minimise the cost of energy at the day-ahead price, with losses priced as the grid's are. It is one site."""

    hours: float
    flywheel: Flywheel
    energy_kwh: float
    price: Floats
    loss_price: Floats
    direction: Floats  # 1 where it may only charge, −1 where it may only discharge or idle, else 0

    is_whole = False

    def offer(self) -> Offer:
        idle = np.zeros((1, len(self.price)))
        # Over a long step its capacity limits it more than its rating.
        flexible_kw = min(self.flywheel.power_kw, self.flywheel.capacity_kwh / self.hours)
        return Offer(idle, idle, np.array([[flexible_kw]]), np.zeros((1, 1)), np.array([True]), np.array([False]))

    def statement(self, *, cones: bool = True) -> Statement:
        """Eqs. 5.1e to 5.1g and 5.5, in shares of the rating, with a chord that bounds the losses from above."""
        flywheel, steps, rated_kw = self.flywheel, len(self.price), self.flywheel.power_kw
        power = cp.Variable(steps, bounds=[np.where(self.direction > 0, 0, -1), np.where(self.direction < 0, 0, 1)])
        after = cp.Variable(steps, bounds=[0, flywheel.capacity_kwh / rated_kw])
        energy, limit = cp.hstack([self.energy_kwh / rated_kw, after]), cp.Variable(steps + 1)
        before = energy[:-1]
        intercepts_kw, slopes = flywheel.chords()
        constraints = [limit[None] <= intercepts_kw[:, None] / rated_kw + slopes[:, None] @ energy[None]]
        constraints += [sign * power <= end for sign in (1, -1) for end in (limit[:-1], limit[1:])]
        (kept_c, gain_c), (kept_d, gain_d) = (flywheel.plane(self.hours, charging=side) for side in (True, False))
        charging, discharging = kept_c * before + gain_c * power, kept_d * before + gain_d * power
        if self.direction.any():
            constraints.append(after == cp.multiply(self.direction > 0, charging - discharging) + discharging)
        else:
            chord = min(kept_c, kept_d) * before + ((gain_c + gain_d) * power - abs(gain_c - gain_d)) / 2
            constraints += [after <= charging, after <= discharging, after >= chord]
        losses = self.hours * power - (after - before)
        cost = rated_kw * (self.hours * self.price @ power + (self.loss_price - self.price) @ losses)

        def schedule() -> Schedule:
            power_kw, path_kwh = rated_kw * np.asarray(power.value), rated_kw * np.asarray(after.value)
            loose = np.abs(self._path_kwh(power_kw) - path_kwh).max() > _NEGLIGIBLE * flywheel.capacity_kwh
            return Schedule.of_storage(power_kw[None], path_kwh[None], np.array([loose and not self.direction.any()]))

        return Statement(
            self.hours, cost, constraints, rated_kw * power[None], cp.Constant(np.zeros((1, steps))), schedule
        )

    def cost(self, schedule: Schedule) -> float:
        drawn_kwh = self.hours * schedule.p_kw[0]
        lost_kwh = drawn_kwh - np.diff(schedule.energy_kwh[0], prepend=self.energy_kwh)
        return float(self.price @ drawn_kwh + (self.loss_price - self.price) @ lost_kwh)

    def tightened(self, schedule: Schedule) -> Self:
        """It may charge only where the plan both draws power and loses less than it would idle."""
        if not schedule.loose.any():
            return self
        path_kwh, (kept, _) = schedule.energy_kwh[0], self.flywheel.plane(self.hours, charging=False)
        gained_kwh = path_kwh - kept * np.append(self.energy_kwh, path_kwh[:-1])
        return replace(self, direction=np.where(gained_kwh > _NEGLIGIBLE * self.flywheel.capacity_kwh, 1.0, -1.0))

    def rule(self) -> Schedule:
        idle = np.zeros(len(self.price))
        return Schedule.of_storage(idle[None], self._path_kwh(idle)[None], np.zeros(1, dtype=bool))

    def _path_kwh(self, power_kw: Floats) -> Floats:
        """The energy that the plant would hold after each step."""
        energy_kwh = self.energy_kwh
        return np.array([energy_kwh := self.flywheel.after_kwh(energy_kwh, kw, self.hours) for kw in power_kw])
