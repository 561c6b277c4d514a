"""The flywheel's lexicographic model predictive controller (Tziovani 2023, section 5.4.2).

In order, it minimises the transformer's peak violation, its violated energy, the shortfall of the reserve, and last
the flywheel's losses or its distance from a plan. Each stage bounds the values of the objectives before it.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from dercosim.agents.optimisation.highs_lp import LinearProgramme, slices
from dercosim.agents.optimisation.solve import SolveError
from dercosim.models.flywheel.model import Flywheel
from dercosim.models.numerics.arrays import Floats

Objective = Literal["lexicographic", "peak", "energy"]  # which of the first two stages it has: both, or one

_SLACK = 1e-6  # of an earlier objective, in rated power
_WIDE_SLACK = 1e-4
_TIE_BREAK = 1e-3  # keeps a flywheel that tracks a plan from wasting energy for no reason
_WASTE = 1e-5  # share of the capacity that a step may lose beyond its loss planes


@dataclass(frozen=True)
class MpcInputs:
    """One value for each of the controller's steps."""

    net_load_kw: Floats
    lowest_kw: Floats  # the transformer's limits
    highest_kw: Floats
    reserve_kwh: Floats
    plan_kw: Floats | None = None  # if given, the last stage tracks it
    allowed_kw: tuple[Floats, Floats] | None = None  # bounds on the flywheel's power, which include 0


@dataclass(frozen=True)
class Trajectory:
    power_kw: Floats
    energy_kwh: Floats  # after each step


class LexicographicMpc:
    """Each stage keeps its own HiGHS model and basis. Only bounds change between solves.

    Power is in units of the rating, and energy in hours at that power.
    """

    def __init__(
        self, flywheel: Flywheel, hours: float, steps: int, *, tracking: bool, objective: Objective = "lexicographic"
    ) -> None:
        self._objective = objective
        self._flywheel, self._hours, self._steps = flywheel, hours, steps
        self._planes = [flywheel.plane(hours, charging=charging) for charging in (True, False)]
        sizes = {
            "power": steps,
            "energy": steps + 1,
            "limit": steps + 1,
            "excess": steps,
            "short": steps,
            "miss": steps,
        }
        self._columns = slices(sizes | {"peak": 1})
        identity = sparse.eye_array(self._columns["peak"].stop, format="csr")
        power, energy, limit, excess, short, miss, peak = (identity[where] for where in self._columns.values())
        intercepts_kw, slopes = flywheel.chords()
        (kept_c, gain_c), (kept_d, gain_d) = self._planes
        total = sparse.csr_array(np.ones((1, steps)))
        rows = {
            "charging": energy[1:] - kept_c * energy[:-1] - gain_c * power,  # ≤ 0, eq. 5.5b
            "discharging": energy[1:] - kept_d * energy[:-1] - gain_d * power,  # ≤ 0, eq. 5.5a
            "chords": sparse.vstack([limit - slope * energy for slope in slopes]),  # ≤ intercept, eqs. 5.5c and 5.5d
            "within": sparse.vstack([sign * power - end for sign in (1, -1) for end in (limit[:-1], limit[1:])]),
            "import": power - excess,  # ≤ highest − net load, eq. 5.1b
            "export": -power - excess,  # ≤ net load − lowest
            "peak": excess - total.T @ peak,
            "reserve": -energy[1:] - short,  # ≤ −reserve, eq. 5.1c
            "above": power - miss,  # ≤ plan
            "below": -power - miss,  # ≤ −plan
            "objectives": sparse.vstack([peak, total @ excess, total @ short]),
        }
        self._rows = slices({name: block.shape[0] for name, block in rows.items()})
        matrix = sparse.csr_array(sparse.vstack(list(rows.values())))
        self._upper = np.zeros(matrix.shape[0])
        self._upper[self._rows["chords"]] = np.repeat(intercepts_kw / flywheel.power_kw, steps + 1)
        losses = total @ power - energy[steps:] / hours  # what goes in and is not kept
        last = sparse.csr_array(total @ miss + _TIE_BREAK * losses if tracking else losses)
        self._stages = [LinearProgramme(matrix) for _ in range(4)]
        for stage, costs in zip(self._stages, sparse.vstack([rows["objectives"], last]).toarray(), strict=True):
            stage.price(costs)

    def solve(self, energy_kwh: float, inputs: MpcInputs) -> Trajectory:
        """A trajectory that the flywheel can follow. The outlook may be shorter than the horizon.

        The loss planes are only lower bounds, so a stage could burn energy to hide reverse flow. A step in which it
        does gets a direction, and that direction's plane becomes an equality.
        """
        count = len(inputs.net_load_kw)
        direction = np.zeros(self._steps)
        direction[:count] = inputs.net_load_kw < inputs.lowest_kw
        cornered = inputs.net_load_kw <= inputs.lowest_kw + _WASTE * self._flywheel.power_kw
        while True:
            try:
                power_kw, path_kwh = self._solve_relaxed(energy_kwh, inputs, direction, _SLACK)
            except SolveError:  # HiGHS's tolerance adds up over the steps, and can put an earlier optimum out of reach
                power_kw, path_kwh = self._solve_relaxed(energy_kwh, inputs, direction, _WIDE_SLACK)
            power_kw, path_kwh = power_kw[:count], path_kwh[: count + 1]
            exact_kwh = np.min([kept * path_kwh[:-1] + gain * power_kw for kept, gain in self._planes], axis=0)
            wasting = (exact_kwh - path_kwh[1:] > _WASTE * self._flywheel.capacity_kwh) & (direction[:count] == 0)
            if not wasting.any():
                # At exactly zero the plant would have the standby loss of discharging.
                return Trajectory(np.where(direction[:count] > 0, power_kw.clip(min=1e-9), power_kw), path_kwh[1:])
            # Waste would move to the steps nearby, so all that are free up to the last reverse flow are fixed at once.
            last = np.flatnonzero(wasting | (direction[:count] != 0))[-1]
            free = np.flatnonzero(direction[: last + 1] == 0)
            charging = (power_kw > _WASTE * self._flywheel.power_kw) | cornered
            direction[free] = np.where(charging[free], 1, -1)

    def _solve_relaxed(
        self, energy_kwh: float, inputs: MpcInputs, direction: Floats, slack: float
    ) -> tuple[Floats, Floats]:
        rated_kw, rows, columns = self._flywheel.power_kw, self._rows, self._columns
        upper, lower = self._upper.copy(), np.full_like(self._upper, -np.inf)

        def bound(name: str, values: Floats) -> None:
            upper[rows[name]] = np.pad(values / rated_kw, (0, self._steps - len(values)), constant_values=np.inf)

        plan_kw = np.empty(0) if inputs.plan_kw is None else inputs.plan_kw
        bound("import", inputs.highest_kw - inputs.net_load_kw)
        bound("export", inputs.net_load_kw - inputs.lowest_kw)
        bound("reserve", -inputs.reserve_kwh)
        bound("above", plan_kw)
        bound("below", -plan_kw)
        for name, sign in ("charging", 1), ("discharging", -1):
            lower[rows[name]] = np.where(direction == sign, 0, -np.inf)
            upper[rows[name]] = np.where(direction == -sign, np.inf, 0)
        low, high = np.zeros(columns["peak"].stop), np.full(columns["peak"].stop, np.inf)
        low[columns["power"]], high[columns["power"]] = np.where(direction > 0, 0, -1), np.where(direction < 0, 0, 1)
        if inputs.allowed_kw:
            (least_kw, most_kw), ahead = inputs.allowed_kw, slice(len(inputs.net_load_kw))
            low[ahead], high[ahead] = (
                np.maximum(low[ahead], least_kw / rated_kw),
                np.minimum(high[ahead], most_kw / rated_kw),
            )
        high[columns["energy"]] = self._flywheel.capacity_kwh / rated_kw
        low[columns["energy"].start] = high[columns["energy"].start] = energy_kwh / rated_kw

        # A stage whose objective is known to be zero needs no solve.
        peak, violated, short, last = self._stages
        reached = upper[rows["objectives"]]
        reached[:] = slack, np.inf, np.inf
        if min(upper[rows["import"]].min(), upper[rows["export"]].min()) < 0:
            reached[0] = np.inf
            if self._objective != "energy":
                reached[0] = peak.minimise(low, high, lower, upper)[0] + slack
        if reached[0] > 2 * slack and self._objective != "peak":
            reached[1] = violated.minimise(low, high, lower, upper)[0] + slack
        if inputs.reserve_kwh.any():
            reached[2] = short.minimise(low, high, lower, upper)[0] + slack
        _, solution = last.minimise(low, high, lower, upper)
        return rated_kw * solution[columns["power"]], rated_kw * solution[columns["energy"]]
