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
    """The problem of one flywheel that trades at the day-ahead price, with its losses priced as the grid's are.

    Over steps of h hours, with the charging power P and the energy C before a step and C' after it, it solves

        minimise   Σ price·h·P + (loss price − price)·(h·P − (C' − C))
        subject to 0 ≤ C' ≤ capacity,   |P| ≤ rating                          eqs. 5.1f and 5.1g
                   C' ≤ kept·C + gain·P, for charging and for discharging     eqs. 5.1e, 5.5a and 5.5b
                   |P| ≤ each chord of the power limit, at C and at C'        eqs. 5.5c and 5.5d

    The equations are those of Tziovani 2023. A further chord bounds the losses from above. Once the steps have
    directions, the loss plane of each step's direction is an equality instead.
    """

    hours: float
    flywheel: Flywheel
    energy_kwh: float
    price: Floats
    loss_price: Floats
    direction: Floats  # 1 where the flywheel may only charge, −1 where it may only discharge or idle, else 0

    is_whole = False

    def offer(self) -> Offer:
        """Return an offer of no idle power, and of as much flexibility as the flywheel has for a whole step."""
        idle = np.zeros((1, len(self.price)))
        # Over a long step its capacity limits it more than its rating.
        flexible_kw = min(self.flywheel.power_kw, self.flywheel.capacity_kwh / self.hours)
        return Offer(
            p_kw=idle,
            q_kvar=idle,
            flexible_kw=np.array([[flexible_kw]]),
            flexible_kvar=np.zeros((1, 1)),
            convex=np.array([True]),
            heuristic=np.array([False]),
        )

    def statement(self, *, cones: bool = True) -> Statement:
        """Return the linear programme, with power in units of the rating and energy in hours at that power."""
        steps = len(self.price)
        rated_kw = self.flywheel.power_kw
        least_power = np.where(self.direction > 0, 0, -1)
        most_power = np.where(self.direction < 0, 0, 1)
        power = cp.Variable(steps, bounds=[least_power, most_power])
        energy_after = cp.Variable(steps, bounds=[0, self.flywheel.capacity_kwh / rated_kw])
        energy = cp.hstack([self.energy_kwh / rated_kw, energy_after])
        energy_before = energy[:-1]

        constraints = self._power_limits(power, energy)
        constraints += self._energy_balance(power, energy_before, energy_after)
        losses = self.hours * power - (energy_after - energy_before)
        cost = rated_kw * (self.hours * self.price @ power + (self.loss_price - self.price) @ losses)

        def schedule() -> Schedule:
            power_kw = rated_kw * np.asarray(power.value)
            planned_kwh = rated_kw * np.asarray(energy_after.value)
            error_kwh = np.abs(self._simulate_kwh(power_kw) - planned_kwh).max()
            is_loose = error_kwh > _NEGLIGIBLE * self.flywheel.capacity_kwh and not self.direction.any()
            return Schedule.of_storage(power_kw[None], planned_kwh[None], loose=np.array([is_loose]))

        return Statement(
            hours=self.hours,
            cost=cost,
            constraints=constraints,
            p_kw=rated_kw * power[None],
            q_kvar=cp.Constant(np.zeros((1, steps))),
            schedule=schedule,
        )

    def _power_limits(self, power: cp.Expression, energy: cp.Expression) -> list[cp.Constraint]:
        """Return the constraints that keep the power within the chords of its limit, at both ends of each step."""
        limit = cp.Variable(len(self.price) + 1)
        intercepts_kw, slopes = self.flywheel.chords()
        chords = intercepts_kw[:, None] / self.flywheel.power_kw + slopes[:, None] @ energy[None]
        constraints = [limit[None] <= chords]
        for sign in 1, -1:
            constraints.append(sign * power <= limit[:-1])
            constraints.append(sign * power <= limit[1:])
        return constraints

    def _energy_balance(self, power: cp.Expression, before: cp.Expression, after: cp.Expression) -> list[cp.Constraint]:
        """Return the constraints that tie the energy after each step to the power and to the energy before it."""
        charge_kept, charge_gain = self.flywheel.plane(self.hours, charging=True)
        discharge_kept, discharge_gain = self.flywheel.plane(self.hours, charging=False)
        if_charging = charge_kept * before + charge_gain * power
        if_discharging = discharge_kept * before + discharge_gain * power
        if self.direction.any():
            return [after == cp.multiply(self.direction > 0, if_charging - if_discharging) + if_discharging]
        # The chord joins what the planes gain at full power in either direction.
        chord_gain = ((charge_gain + discharge_gain) * power - abs(charge_gain - discharge_gain)) / 2
        chord = min(charge_kept, discharge_kept) * before + chord_gain
        return [after <= if_charging, after <= if_discharging, after >= chord]

    def cost(self, schedule: Schedule) -> float:
        drawn_kwh = self.hours * schedule.p_kw[0]
        lost_kwh = drawn_kwh - np.diff(schedule.energy_kwh[0], prepend=self.energy_kwh)
        return float(self.price @ drawn_kwh + (self.loss_price - self.price) @ lost_kwh)

    def tightened(self, schedule: Schedule) -> Self:
        """Return the problem with a direction for every step, if the schedule is loose.

        The flywheel may charge only where the schedule both draws power and loses less energy than it would idle.
        """
        if not schedule.loose.any():
            return self
        after_kwh = schedule.energy_kwh[0]
        before_kwh = np.append(self.energy_kwh, after_kwh[:-1])
        idle_kept, _ = self.flywheel.plane(self.hours, charging=False)
        gained_kwh = after_kwh - idle_kept * before_kwh
        may_charge = gained_kwh > _NEGLIGIBLE * self.flywheel.capacity_kwh
        return replace(self, direction=np.where(may_charge, 1.0, -1.0))

    def rule(self) -> Schedule:
        """Return the schedule of an idle flywheel, which runs down by its standby losses."""
        idle_kw = np.zeros(len(self.price))
        return Schedule.of_storage(idle_kw[None], self._simulate_kwh(idle_kw)[None], loose=np.zeros(1, dtype=bool))

    def _simulate_kwh(self, power_kw: Floats) -> Floats:
        """Return the energy that the plant would hold after each step at these powers."""
        energy_kwh = self.energy_kwh
        path_kwh = []
        for step_kw in power_kw:
            energy_kwh = self.flywheel.after_kwh(energy_kwh, step_kw, self.hours)
            path_kwh.append(energy_kwh)
        return np.array(path_kwh)
