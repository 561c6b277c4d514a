"""The linear programme of a producer's bids and real-time operation (Tziovani 2023, sections 6.3 and 6.4).

Selling is positive. Over steps of h hours, with the sale s, the grid's limit L and the power available a, it solves

    maximise   Σ h·(expected revenue of s, g and b) − Σ_n wear price_n·taken_n      eqs. 6.21 and 6.16
    subject to b = charge − discharge,   g = s + b                                  eq. 6.1
               0 ≤ g ≤ rating                                                       eq. 6.24
               −I ≤ s ≤ L,   −L ≤ b ≤ I + (the least a of any outcome)              eqs. 6.2 and 6.25
               charge/its limit + discharge/its limit ≤ 1                           eqs. 6.14a and 6.15
               energy' = energy + h·(η_charge·charge − discharge/η_discharge)       eq. 6.4
               min ≤ energy ≤ max,   energy at the end ≥ final                      eq. 6.5
               held_n' ≥ held_n − taken_n,   0 ≤ held_n ≤ a segment's size          eqs. 6.18 and 6.19
               Σ_n held_n = energy,   Σ_n taken_n = h·discharge/η_discharge         eq. 6.20
               Σ h·discharge/η_discharge ≤ the daily cap                            Silva et al. 2022, eqs. 26 and 27

The import limit I is L, or 0 if the battery may not charge from the grid.
Wear segment n holds the energy held_n, and gives up taken_n in a step. `RecourseCosts` has the expected revenue.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dercosim.agents.optimisation.highs_lp import LinearProgramme, block_slices
from dercosim.agents.optimisation.trust_regions import directions
from dercosim.agents.producer.recourse import RecourseCosts
from dercosim.models.battery.ageing import Segments
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Bools, Floats

_NEGLIGIBLE = 1e-6  # share of the battery's rating
_REACHABLE_SHARE = 1 - 1e-6  # of what full power achieves, so that a bound that is moved there stays feasible
_KEPT_MODELS = 8
_WINDOW_H = 12  # problems of operation are padded to a multiple of this length


@dataclass(frozen=True)
class ProducerPlant:
    """The ratings of one producer's generator, grid connection and battery."""

    rating_kw: float
    limit_kw: float  # on exchange with the grid, either way
    battery: Batteries  # of one row
    wear: Segments
    daily_drain_kwh: float = np.inf  # the most that a wear cap lets one local day take from the store
    grid_charging: bool = True

    @property
    def import_limit_kw(self) -> float:
        """The most that the plant draws from the grid."""
        return self.limit_kw if self.grid_charging else 0.0


@dataclass(frozen=True)
class DayPlan:
    """A producer's optimal sale and battery power, with one value a step."""

    sold_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    held_kwh: Floats  # in each wear segment at the day's end
    wear_cost: float
    profit: float  # expected, after wear

    @property
    def battery_kw(self) -> Floats:
        return self.charge_kw - self.discharge_kw


class _LpBounds(NamedTuple):
    """The bounds on a block of variables or rows."""

    low: Floats | float
    high: Floats | float


class _TradingInputs(NamedTuple):
    """The data in which one solve of the programme differs from another of the same size."""

    recourse: RecourseCosts
    held_kwh: Floats  # in each wear segment before the first step
    sold_kw: _LpBounds
    scheduled_kw: _LpBounds


class TradingOptimiser:
    """The solver of one producer's bids, or of its operation. Its methods raise SolveError if HiGHS fails.

    It keeps a model and its basis for each size of problem, as one day is much like the last.
    """

    def __init__(self, plant: ProducerPlant, hours: float) -> None:
        self._plant = plant
        self._hours = hours
        self._models: dict[tuple[int, int], _TradingLp] = {}

    def deterministic_bid(self, held_kwh: Floats, available_kw: Floats, day_ahead: Floats) -> DayPlan:
        """Solve problem P^D: find the best plan if the forecast comes true."""
        inputs = _TradingInputs(
            recourse=RecourseCosts.certain(available_kw, day_ahead),
            held_kwh=held_kwh,
            sold_kw=_LpBounds(-self._plant.import_limit_kw, self._plant.limit_kw),
            scheduled_kw=_LpBounds(0, available_kw),
        )
        return self._solve_exactly(inputs)

    def stochastic_bid(self, held_kwh: Floats, recourse: RecourseCosts) -> DayPlan:
        """Solve problem P^S: find one bid and battery plan for all outcomes, which each settle their own imbalance."""
        inputs = _TradingInputs(
            recourse=recourse,
            held_kwh=held_kwh,
            sold_kw=_LpBounds(-self._plant.import_limit_kw, self._plant.limit_kw),
            scheduled_kw=_LpBounds(0, self._plant.rating_kw),
        )
        return self._solve_exactly(inputs)

    def operation(self, held_kwh: Floats, recourse: RecourseCosts, sold_kw: Floats) -> DayPlan:
        """Solve problem P^S for a sale that is already made.

        Idle steps in front bring the problem to one of a few lengths. Each step then keeps its place from solve to
        solve.
        """
        window_steps = max(round(_WINDOW_H / self._hours), 1)
        idle_steps = -len(sold_kw) % window_steps
        padded_kw = _pad_front(sold_kw, idle_steps)
        padded_costs = {name: _pad_front(values, idle_steps) for name, values in recourse._asdict().items()}
        inputs = _TradingInputs(
            recourse=RecourseCosts(**padded_costs),
            held_kwh=held_kwh,
            sold_kw=_LpBounds(padded_kw, padded_kw),
            scheduled_kw=_LpBounds(-np.inf, np.inf),
        )
        plan = self._solve_exactly(inputs, idle_steps)
        return replace(
            plan,
            sold_kw=plan.sold_kw[idle_steps:],
            charge_kw=plan.charge_kw[idle_steps:],
            discharge_kw=plan.discharge_kw[idle_steps:],
        )

    def _solve_exactly(self, inputs: _TradingInputs, idle_steps: int = 0) -> DayPlan:
        """Return a plan in which the battery never charges and discharges at once.

        Negative prices can make the relaxed battery do so. Its directions are then fixed for a second solve.
        """
        battery = self._plant.battery
        curves, steps = inputs.recourse.available_kw.shape
        model = self._model(curves, steps)
        is_free = np.arange(steps) >= idle_steps
        plan = model.solve(inputs, may_charge=is_free, may_discharge=is_free)
        simultaneous_kw = np.minimum(plan.charge_kw, plan.discharge_kw).max()
        if simultaneous_kw <= _NEGLIGIBLE * battery.power_kw.item():
            return plan
        stored_kw = battery.stored_kw(plan.charge_kw) + battery.stored_kw(-plan.discharge_kw)
        direction = directions(battery.terminal_kw(stored_kw) / battery.power_kw)[0]
        return model.solve(inputs, may_charge=is_free & (direction > 0), may_discharge=is_free & (direction < 0))

    def _model(self, curves: int, steps: int) -> "_TradingLp":
        """Return the model of this size. A new one takes the place of the oldest if too many are kept."""
        if (curves, steps) not in self._models:
            if len(self._models) == _KEPT_MODELS:
                oldest = next(iter(self._models))
                del self._models[oldest]
            self._models[curves, steps] = _TradingLp(self._plant, self._hours, curves, steps)
        return self._models[curves, steps]


def _pad_front(values: Floats, steps: int) -> Floats:
    """Return the values with so many steps of zeros in front, along the last axis."""
    other_axes = [(0, 0)] * (values.ndim - 1)
    return np.pad(values, [*other_axes, (steps, 0)])


class _Hinges(NamedTuple):
    """The convex cost Σ price·(x − knot)⁺ of each step, as pieces of rising slope that begin at the first knot."""

    first_knots: Floats  # one a step
    widths: Floats  # of the pieces, step after step
    slopes: Floats

    @classmethod
    def of(cls, knots: Floats, prices: Floats) -> "_Hinges":
        """Return the pieces of hinges whose knots and prices have the shape (hinges, steps)."""
        order = np.argsort(knots, axis=0)
        knots = np.take_along_axis(knots, order, axis=0)
        prices = np.take_along_axis(prices, order, axis=0)
        widths = np.diff(knots, axis=0, append=np.inf)
        slopes = prices.cumsum(axis=0)
        return cls(first_knots=knots[0], widths=widths.T.ravel(), slopes=slopes.T.ravel())


class _TradingLp:
    """The programme in HiGHS, for one number of generation curves and of steps. Only its bounds and costs change.

    In the solver, power is in units of the plant's rating, and energy in hours at that power.
    """

    def __init__(self, plant: ProducerPlant, hours: float, curves: int, steps: int) -> None:
        self._plant = plant
        self._hours = hours
        self._gain_kwh_per_kw = hours * plant.battery.charge_efficiency.item()
        self._drain_kwh_per_kw = hours / plant.battery.discharge_efficiency.item()
        segments = len(plant.wear.cost_per_kwh)
        variables_per_step = {
            "charge": 1,
            "discharge": 1,
            "sold": 1,
            "energy": 1,
            "forced_surplus": 1,
            "over_limit": 1,
            "held": segments,
            "taken": segments,
            "deficit": curves,  # the pieces of its hinges
            "curtailed": curves,  # the pieces of its hinges
        }
        self._columns = block_slices({name: steps * count for name, count in variables_per_step.items()})
        rows = self._row_blocks(variables_per_step, steps)
        self._rows = block_slices({name: block.shape[0] for name, block in rows.items()})
        self._programme = LinearProgramme(sparse.csr_array(sparse.vstack(list(rows.values()))))

    def _row_blocks(self, variables_per_step: dict[str, int], steps: int) -> dict[str, sparse.csr_array]:
        """Return the left-hand side of each family of constraints. `_row_bounds` has their bounds."""
        # x[name] picks a block of variables, so a sum of such matrices reads like the linear expression.
        identity = sparse.eye_array(steps * sum(variables_per_step.values()), format="csr")
        x = {name: identity[columns] for name, columns in self._columns.items()}
        # total[name] is the sum of a block's variables in each step.
        total = {
            name: sparse.kron(sparse.eye_array(steps), np.ones((1, count))) @ x[name]
            for name, count in variables_per_step.items()
        }

        def change(name: str) -> sparse.csr_array:
            """Return a block's variables less those of the step before. The first step has nothing subtracted."""
            delay = sparse.eye_array(x[name].shape[0], k=-variables_per_step[name])
            return sparse.csr_array(x[name] - delay @ x[name])

        battery = self._plant.battery
        battery_power = x["charge"] - x["discharge"]
        scheduled = x["sold"] + battery_power
        gained = self._gain_kwh_per_kw * x["charge"]
        drained = self._drain_kwh_per_kw * x["discharge"]
        return {
            "segment_inflow": change("held") + x["taken"],
            "energy_balance": change("energy") - gained + drained,
            "segment_sums": sparse.vstack([total["held"] - x["energy"], total["taken"] - drained]),
            "power_hull": x["charge"] / battery.charge_share.item() + x["discharge"] / battery.discharge_share.item(),
            # A bid covers one local day.
            "daily_drain": sparse.csr_array(np.full((1, steps), self._drain_kwh_per_kw)) @ x["discharge"],
            "scheduled": scheduled,
            "grid_limit": battery_power,
            # The last four hold each hinge's variables above its argument.
            "deficit": scheduled - total["deficit"],
            "curtailed": -battery_power - total["curtailed"],
            "forced_surplus": -scheduled - x["forced_surplus"],
            "over_limit": battery_power - x["over_limit"],
        }

    def solve(self, inputs: _TradingInputs, may_charge: Bools, may_discharge: Bools) -> DayPlan:
        """Return the most profitable plan of the relaxed battery, which charges and discharges only where it may."""
        plant = self._plant
        recourse = inputs.recourse
        power_kw = plant.battery.power_kw.item()
        deficit = _Hinges.of(knots=recourse.available_kw, prices=recourse.deficit)
        curtailed = _Hinges.of(knots=plant.limit_kw - recourse.available_kw, prices=recourse.curtailed)
        column_bounds = {
            "charge": _LpBounds(0, np.where(may_charge, plant.battery.charge_kw.item(), 0.0)),
            "discharge": _LpBounds(0, np.where(may_discharge, plant.battery.discharge_kw.item(), 0.0)),
            "sold": inputs.sold_kw,
            "energy": self._energy_bounds_kwh(inputs, may_charge, may_discharge),
            "forced_surplus": _LpBounds(0, np.inf),
            "over_limit": _LpBounds(0, np.inf),
            "held": _LpBounds(0, plant.wear.size_kwh),
            "taken": _LpBounds(0, np.inf),
            "deficit": _LpBounds(0, deficit.widths),
            "curtailed": _LpBounds(0, curtailed.widths),
        }
        column_low, column_high = _join_bounds(self._columns, column_bounds)
        row_low, row_high = _join_bounds(self._rows, self._row_bounds(inputs, deficit, curtailed))
        costs = self._costs(recourse, deficit, curtailed)

        self._programme.price(costs / (np.abs(costs).max() or 1))
        unit_kw = plant.rating_kw or power_kw or 1.0
        _, per_unit_solution = self._programme.minimise(
            column_low / unit_kw, column_high / unit_kw, row_low / unit_kw, row_high / unit_kw
        )
        solution = unit_kw * per_unit_solution

        columns = self._columns
        segments = len(inputs.held_kwh)
        # What the available power earns depends on no variable, so the objective leaves it out.
        fixed_revenue = self._hours * (recourse.curtailed * recourse.available_kw).sum()
        return DayPlan(
            sold_kw=solution[columns["sold"]],
            charge_kw=solution[columns["charge"]],
            discharge_kw=solution[columns["discharge"]],
            held_kwh=solution[columns["held"]][-segments:],
            wear_cost=float(costs[columns["taken"]] @ solution[columns["taken"]]),
            profit=float(fixed_revenue - costs @ solution),
        )

    def _costs(self, recourse: RecourseCosts, deficit: _Hinges, curtailed: _Hinges) -> Floats:
        """Return the cost of each variable, which is the wear less the expected revenue."""
        hours = self._hours
        steps = len(recourse.day_ahead)
        costs: dict[str, Floats | float] = {
            "charge": hours * recourse.scheduled,
            "discharge": -hours * recourse.scheduled,
            "sold": hours * (recourse.scheduled - recourse.day_ahead),
            "energy": 0,
            "forced_surplus": hours * recourse.forced_surplus,
            "over_limit": hours * recourse.over_limit,
            "held": 0,
            "taken": np.tile(self._plant.wear.cost_per_kwh, steps),
            "deficit": hours * deficit.slopes,
            "curtailed": hours * curtailed.slopes,
        }
        return _join_blocks(self._columns, costs)

    def _energy_bounds_kwh(self, inputs: _TradingInputs, may_charge: Bools, may_discharge: Bools) -> _LpBounds:
        """Return the bounds on the energy after each step. One that is out of reach gives way to full power."""
        plant = self._plant
        battery = plant.battery
        start_kwh = inputs.held_kwh.sum()
        supply_kw = plant.import_limit_kw + inputs.recourse.available_kw.min(axis=0)
        charge_kw = _REACHABLE_SHARE * np.minimum(min(battery.charge_kw.item(), plant.limit_kw), supply_kw)
        discharge_kw = _REACHABLE_SHARE * min(battery.discharge_kw.item(), plant.limit_kw)
        gainable_kwh = self._gain_kwh_per_kw * (charge_kw * may_charge).cumsum()
        drainable_kwh = self._drain_kwh_per_kw * discharge_kw * may_discharge.cumsum()
        drainable_kwh = np.minimum(drainable_kwh, _REACHABLE_SHARE * plant.daily_drain_kwh)
        required_kwh = np.full(len(may_charge), battery.min_kwh.item())
        required_kwh[-1] = np.maximum(battery.min_kwh, battery.final_kwh).item()
        return _LpBounds(
            low=np.minimum(required_kwh, start_kwh + gainable_kwh),
            high=np.maximum(battery.max_kwh.item(), start_kwh - drainable_kwh),
        )

    def _row_bounds(self, inputs: _TradingInputs, deficit: _Hinges, curtailed: _Hinges) -> dict[str, _LpBounds]:
        """Return the bounds on each family of constraints of `_row_blocks`."""
        plant = self._plant
        steps = len(inputs.recourse.day_ahead)
        # The state before the first step is no variable, so it enters as the right-hand side of that step's rows.
        initial_held_kwh = np.pad(inputs.held_kwh, (0, (steps - 1) * len(inputs.held_kwh)))
        initial_kwh = np.zeros(steps)
        initial_kwh[0] = inputs.held_kwh.sum()
        least_available_kw = inputs.recourse.available_kw.min(axis=0)
        return {
            "segment_inflow": _LpBounds(initial_held_kwh, np.inf),
            "energy_balance": _LpBounds(initial_kwh, initial_kwh),
            "segment_sums": _LpBounds(0, 0),
            "power_hull": _LpBounds(0, plant.battery.power_kw.item()),
            "daily_drain": _LpBounds(-np.inf, plant.daily_drain_kwh),
            "scheduled": inputs.scheduled_kw,
            "grid_limit": _LpBounds(-plant.limit_kw, plant.import_limit_kw + least_available_kw),
            "deficit": _LpBounds(-np.inf, deficit.first_knots),
            "curtailed": _LpBounds(-np.inf, curtailed.first_knots),
            "forced_surplus": _LpBounds(-np.inf, 0),
            "over_limit": _LpBounds(-np.inf, plant.import_limit_kw),
        }


def _join_blocks(layout: dict[str, slice], blocks: Mapping[str, Floats | float]) -> Floats:
    """Return one vector with each block in its place. A number fills its whole block."""
    vector = np.empty(max(place.stop for place in layout.values()))
    for name, values in blocks.items():
        vector[layout[name]] = values
    return vector


def _join_bounds(layout: dict[str, slice], blocks: Mapping[str, _LpBounds]) -> tuple[Floats, Floats]:
    """Return the vectors of all lower bounds and of all upper bounds."""
    low = _join_blocks(layout, {name: bounds.low for name, bounds in blocks.items()})
    high = _join_blocks(layout, {name: bounds.high for name, bounds in blocks.items()})
    return low, high
