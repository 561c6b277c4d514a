"""The flywheel's lexicographic model predictive controller (Tziovani 2023, section 5.4.2).

With the charging power P, and the energy C before a step and C' after it, the controller minimises in order

    1. max violation    the transformer's peak violation                   eq. 5.8a
    2. Σ violation      the transformer's violated energy                  eq. 5.9a
    3. Σ shortfall      the shortfall of the reserve                       eq. 5.11a
    4. Σ losses         or with a plan to track, Σ |P − plan|              eq. 5.12a

    subject to lowest − violation ≤ net load + P ≤ highest + violation     eq. 5.1b
               C' + shortfall ≥ reserve                                    eq. 5.1c
               0 ≤ C ≤ capacity,   |P| ≤ rating                            eqs. 5.1f and 5.1g
               C' ≤ kept·C + gain·P, for charging and for discharging      eqs. 5.1e, 5.5a and 5.5b
               |P| ≤ each chord of the power limit, at C and at C'         eqs. 5.5c and 5.5d

Each stage bounds the values of the objectives before it. `Flywheel.plane` gives the factors `kept` and `gain`.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from dercosim.agents.optimisation.highs_lp import LinearProgramme, block_slices
from dercosim.agents.optimisation.solve import SolveError
from dercosim.models.flywheel.model import Flywheel
from dercosim.models.numerics.arrays import Bools, Floats

Objective = Literal["lexicographic", "peak", "energy"]  # which of the first two stages the MPC has: both, or one

_SLACK = 1e-6  # by which a stage may worsen an earlier objective, in rated power
_WIDE_SLACK = 1e-4
_TIE_BREAK = 1e-3  # keeps a flywheel that tracks a plan from wasting energy for no reason
_NEGLIGIBLE = 1e-5  # share of the capacity that a step may lose beyond its loss planes, or of the rating
_LEAST_CHARGE_KW = 1e-9  # at exactly zero the plant would have the standby loss of discharging


@dataclass(frozen=True)
class MpcInputs:
    """The forecast and the limits of one solve, with one value for each of the controller's steps."""

    net_load_kw: Floats
    lowest_kw: Floats  # the transformer's limits
    highest_kw: Floats
    reserve_kwh: Floats
    plan_kw: Floats | None = None  # if given, the last stage tracks it
    allowed_kw: tuple[Floats, Floats] | None = None  # bounds on the flywheel's power, which include 0


@dataclass(frozen=True)
class Trajectory:
    """The flywheel's planned power and energy, with one value for each of the controller's steps."""

    power_kw: Floats
    energy_kwh: Floats  # after each step


class LexicographicMpc:
    """The four stages' linear programmes, which share their constraints and differ in their costs.

    Each stage keeps its own HiGHS model and basis, and only bounds change between solves. In the solver, power is in
    units of the rating, and energy in hours at that power.
    """

    def __init__(
        self, flywheel: Flywheel, hours: float, steps: int, *, tracking: bool, objective: Objective = "lexicographic"
    ) -> None:
        self._flywheel = flywheel
        self._steps = steps
        self._objective = objective
        self._charge_plane = flywheel.plane(hours, charging=True)
        self._discharge_plane = flywheel.plane(hours, charging=False)
        sizes = {
            "power": steps,
            "energy": steps + 1,
            "power_limit": steps + 1,
            "violation": steps,
            "shortfall": steps,
            "deviation": steps,  # from the plan
            "peak": 1,
        }
        self._columns = block_slices(sizes)
        self._column_count = sum(sizes.values())

        # x[name] picks a block of variables, so a sum of such matrices reads like the linear expression.
        identity = sparse.eye_array(self._column_count, format="csr")
        x = {name: identity[columns] for name, columns in self._columns.items()}
        total = sparse.csr_array(np.ones((1, steps)))
        rows = self._row_blocks(x, total)
        self._rows = block_slices({name: block.shape[0] for name, block in rows.items()})
        matrix = sparse.csr_array(sparse.vstack(list(rows.values())))

        intercepts_kw, _ = flywheel.chords()
        self._fixed_row_high = np.zeros(matrix.shape[0])
        self._fixed_row_high[self._rows["chords"]] = np.repeat(intercepts_kw / flywheel.power_kw, steps + 1)

        losses = total @ x["power"] - x["energy"][steps:] / hours  # what goes in and is not kept
        last_objective = total @ x["deviation"] + _TIE_BREAK * losses if tracking else losses
        objectives = sparse.vstack([rows["objectives"], sparse.csr_array(last_objective)])
        self._stages = []
        for costs in objectives.toarray():
            stage = LinearProgramme(matrix)
            stage.price(costs)
            self._stages.append(stage)

    def _row_blocks(self, x: dict[str, sparse.csr_array], total: sparse.csr_array) -> dict[str, sparse.csr_array]:
        """Return the left-hand side of each family of constraints. `total` is the row that sums over the steps."""
        power = x["power"]
        energy = x["energy"]
        limit = x["power_limit"]
        violation = x["violation"]
        charge_kept, charge_gain = self._charge_plane
        discharge_kept, discharge_gain = self._discharge_plane
        _, slopes = self._flywheel.chords()
        at_both_ends = [power - limit[:-1], power - limit[1:], -power - limit[:-1], -power - limit[1:]]
        return {
            "charging": energy[1:] - charge_kept * energy[:-1] - charge_gain * power,  # ≤ 0
            "discharging": energy[1:] - discharge_kept * energy[:-1] - discharge_gain * power,  # ≤ 0
            "chords": sparse.vstack([limit - slope * energy for slope in slopes]),  # ≤ the chord's intercept
            "power_limit": sparse.vstack(at_both_ends),  # ≤ 0
            "import": power - violation,  # ≤ highest − net load
            "export": -power - violation,  # ≤ net load − lowest
            "peak": violation - total.T @ x["peak"],  # ≤ 0
            "reserve": -energy[1:] - x["shortfall"],  # ≤ −reserve
            "above_plan": power - x["deviation"],  # ≤ plan
            "below_plan": -power - x["deviation"],  # ≤ −plan
            "objectives": sparse.vstack([x["peak"], total @ violation, total @ x["shortfall"]]),  # ≤ their optima
        }

    def solve(self, energy_kwh: float, inputs: MpcInputs) -> Trajectory:
        """Return a trajectory that the flywheel can follow. The inputs may be shorter than the horizon.

        The loss planes are only lower bounds, so a stage could burn energy to hide reverse flow. A step in which it
        does gets a direction, and that direction's plane becomes an equality. Raises SolveError if HiGHS fails.
        """
        count = len(inputs.net_load_kw)
        negligible_kw = _NEGLIGIBLE * self._flywheel.power_kw
        at_lowest_flow = inputs.net_load_kw <= inputs.lowest_kw + negligible_kw
        # 1 where the flywheel may only charge, −1 where it may only discharge, and 0 where it is free.
        direction = np.zeros(self._steps)
        direction[:count] = np.where(inputs.net_load_kw < inputs.lowest_kw, 1, 0)
        while True:
            try:
                power_kw, path_kwh = self._solve_stages(energy_kwh, inputs, direction, _SLACK)
            except SolveError:  # HiGHS's tolerance adds up over the steps, and can put an earlier optimum out of reach
                power_kw, path_kwh = self._solve_stages(energy_kwh, inputs, direction, _WIDE_SLACK)
            power_kw = power_kw[:count]
            path_kwh = path_kwh[: count + 1]
            is_free = direction[:count] == 0
            is_wasting = is_free & self._wasteful_steps(power_kw, path_kwh)
            if not is_wasting.any():
                power_kw = np.where(direction[:count] > 0, power_kw.clip(min=_LEAST_CHARGE_KW), power_kw)
                return Trajectory(power_kw=power_kw, energy_kwh=path_kwh[1:])
            # Waste would move to the steps nearby, so all that are free up to the last reverse flow are fixed at once.
            last_step = np.flatnonzero(is_wasting | ~is_free)[-1]
            steps_to_fix = np.flatnonzero(is_free[: last_step + 1])
            is_charging = (power_kw > negligible_kw) | at_lowest_flow
            direction[steps_to_fix] = np.where(is_charging[steps_to_fix], 1, -1)

    def _wasteful_steps(self, power_kw: Floats, path_kwh: Floats) -> Bools:
        """Return where a plan loses more energy than its loss planes. `path_kwh` begins with the initial energy."""
        planes = self._charge_plane, self._discharge_plane
        exact_kwh = np.min([kept * path_kwh[:-1] + gain * power_kw for kept, gain in planes], axis=0)
        return np.asarray(exact_kwh - path_kwh[1:] > _NEGLIGIBLE * self._flywheel.capacity_kwh)

    def _solve_stages(
        self, energy_kwh: float, inputs: MpcInputs, direction: Floats, slack: float
    ) -> tuple[Floats, Floats]:
        """Solve the stages in order, and return the power in kW and the energy in kWh, from the initial energy on.

        A stage whose objective is known to be zero needs no solve.
        """
        column_low, column_high = self._column_bounds(energy_kwh, inputs, direction)
        row_low, row_high = self._row_bounds(inputs, direction)
        peak_stage, energy_stage, reserve_stage, last_stage = self._stages
        peak_row, energy_row, reserve_row = range(self._rows["objectives"].start, self._rows["objectives"].stop)

        def minimise(stage: LinearProgramme) -> tuple[float, Floats]:
            return stage.minimise(column_low, column_high, row_low, row_high)

        headroom = min(row_high[self._rows["import"]].min(), row_high[self._rows["export"]].min())
        is_overloaded = headroom < 0
        if not is_overloaded:
            row_high[peak_row] = slack
        elif self._objective != "energy":
            least_peak, _ = minimise(peak_stage)
            row_high[peak_row] = least_peak + slack
        if row_high[peak_row] > 2 * slack and self._objective != "peak":
            least_violation, _ = minimise(energy_stage)
            row_high[energy_row] = least_violation + slack
        if inputs.reserve_kwh.any():
            least_shortfall, _ = minimise(reserve_stage)
            row_high[reserve_row] = least_shortfall + slack
        _, solution = minimise(last_stage)

        rated_kw = self._flywheel.power_kw
        return rated_kw * solution[self._columns["power"]], rated_kw * solution[self._columns["energy"]]

    def _row_bounds(self, inputs: MpcInputs, direction: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the rows, with no objective bounded yet."""
        rows = self._rows
        high = self._fixed_row_high.copy()
        low = np.full_like(high, -np.inf)

        def set_high(name: str, values: Floats) -> None:
            """Bound a family of rows from above. The steps after the last value have no bound."""
            per_unit = values / self._flywheel.power_kw
            high[rows[name]] = np.pad(per_unit, (0, self._steps - len(values)), constant_values=np.inf)

        plan_kw = np.empty(0) if inputs.plan_kw is None else inputs.plan_kw
        set_high("import", inputs.highest_kw - inputs.net_load_kw)
        set_high("export", inputs.net_load_kw - inputs.lowest_kw)
        set_high("reserve", -inputs.reserve_kwh)
        set_high("above_plan", plan_kw)
        set_high("below_plan", -plan_kw)
        high[rows["objectives"]] = np.inf
        # In a step with a direction, that direction's plane is an equality and the other plane is dropped.
        for name, sign in ("charging", 1), ("discharging", -1):
            low[rows[name]] = np.where(direction == sign, 0, -np.inf)
            high[rows[name]] = np.where(direction == -sign, np.inf, 0)
        return low, high

    def _column_bounds(self, energy_kwh: float, inputs: MpcInputs, direction: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the variables."""
        rated_kw = self._flywheel.power_kw
        low = np.zeros(self._column_count)
        high = np.full(self._column_count, np.inf)

        power = self._columns["power"]
        low[power] = np.where(direction > 0, 0, -1)
        high[power] = np.where(direction < 0, 0, 1)
        if inputs.allowed_kw:
            least_kw, most_kw = inputs.allowed_kw
            with_inputs = slice(power.start, power.start + len(inputs.net_load_kw))
            low[with_inputs] = np.maximum(low[with_inputs], least_kw / rated_kw)
            high[with_inputs] = np.minimum(high[with_inputs], most_kw / rated_kw)

        energy = self._columns["energy"]
        high[energy] = self._flywheel.capacity_kwh / rated_kw
        low[energy.start] = energy_kwh / rated_kw
        high[energy.start] = energy_kwh / rated_kw
        return low, high
