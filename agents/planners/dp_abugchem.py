"""Dynamic programming over a few power levels (Abugchem et al. 2022, section 2)."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dercosim.agents.site.general.premises import BatteryState, Family, Planner, Premises, SiteConstraint, SiteHorizon
from dercosim.models.battery import dynamics
from dercosim.models.numerics.arrays import Floats, Ints, compiled

_TABLE_POINTS = 201
_ROUNDING = 1e-9
_STATES_A_MOVE = 8  # with which plans come within about 1% of those with any power
_MOST_STATES = 1_000_000
_MOST_ENTRIES = 250_000_000  # of the search's table of predecessors, at 4 bytes each


def state_count(least: int, smallest_move: float, levels: int, steps: int) -> int:
    """Enough states to tell a step at the smallest level from rest, as far as memory allows, and at least `least`.

    `smallest_move` is the change in the state of charge that such a step makes. The search keeps only the cheapest way
    into a state, so it would never choose to charge by less than one state.
    """
    wanted = math.ceil(_STATES_A_MOVE / smallest_move) + 1
    affordable = min(_MOST_STATES, _MOST_ENTRIES // (levels * steps))
    return max(least, min(wanted, affordable))


@dataclass(frozen=True, kw_only=True)
class FinitePlanner(Planner):
    levels: Floats  # shares of the rating; one is 0
    switch_cost: float
    states: int
    dynamics: dynamics.BatteryDynamics
    table: Floats | None = None  # see `search`

    @property
    def family(self) -> Family:
        return "finite"

    def fitted(self, battery: BatteryState, hours: float) -> Self:
        """Eq. 1 as a table, from running a plant whose range is lifted. A level that it cannot hold is ruled out."""
        soc, level = (part.ravel() for part in np.meshgrid(np.linspace(0, 1, _TABLE_POINTS), self.levels))
        reach_kwh = battery.capacity_kwh + 100 * hours * battery.power_kw
        sizes = battery.capacity_kwh, -reach_kwh, reach_kwh, battery.power_kw, battery.kva
        packs, wanted_kw = dynamics.Packs(*np.outer(sizes, np.ones_like(soc))), level * battery.power_kw
        response = self.dynamics.run(packs, soc * battery.capacity_kwh, wanted_kw, 0 * soc, hours)
        held = (np.abs(response.power_kw - wanted_kw) <= 1e-6 * battery.power_kw) | (level == 0)
        table = np.where(held, response.energy_kwh / battery.capacity_kwh, np.nan).reshape(len(self.levels), -1)
        fitted = replace(self, table=table)
        fitted._choose(battery, np.zeros((len(table), 1)), 1.0, 0.0)  # compiles the search
        return fitted

    def plan(self, horizon: SiteHorizon, battery: BatteryState, target_kw: Floats, rho: Floats) -> Floats:
        costs = horizon.costs(np.outer(battery.power_kw * self.levels, np.ones(len(horizon))))
        return self._choose(battery, costs, horizon.miss_price, horizon.end_value)

    def _choose(self, battery: BatteryState, costs: Floats, miss_per_kwh: float, end_per_kwh: float) -> Floats:
        """The best power in each step, given each level's cost in it, and the energy after it."""
        assert self.table is not None
        capacity_kwh, powers_kw = battery.capacity_kwh, self.levels * battery.power_kw
        low = np.where(self.levels < 0, battery.min_kwh / capacity_kwh, -np.inf)
        high = np.where(self.levels > 0, battery.max_kwh / capacity_kwh, np.inf)
        start = battery.energy_kwh / capacity_kwh, int(np.abs(powers_kw - battery.last_kw).argmin())
        end = max(battery.final_kwh, battery.min_kwh) / capacity_kwh, miss_per_kwh * capacity_kwh
        end_value = end_per_kwh * capacity_kwh
        chosen, path = search(costs, self.switch_cost, self.table, low, high, start, end, self.states, end_value)
        return np.array([powers_kw[chosen], capacity_kwh * path[1:]])


@compiled
def search(
    costs: Floats,
    switch_cost: float,
    table: Floats,
    low: Floats,
    high: Floats,
    start: tuple[float, int],
    end: tuple[float, float],
    states: int,
    end_value: float = 0.0,
) -> tuple[Ints, Floats]:
    """Eqs. 5 and 6: the cheapest sequence of levels, and the states of charge that it passes.

    costs[u, t] is any cost of level u in step t. table[u] holds the state after a step of u, from evenly spaced
    states, or NaN; that state must lie from low[u] to high[u]. `start` is the first state and the level before it.
    `end` is a target, and the cost of falling short of it by the whole capacity. `end_value` is what a full
    battery is worth at the end.

    It runs forward, and keeps the cheapest way into each pair of a rounded state and a last level. Each way carries
    its unrounded state, so rounding never gathers. The answer is the optimum unless two states round alike.
    """
    levels, steps = costs.shape
    cost, soc = np.full((states, levels), np.inf), np.zeros((states, levels))
    came_from = np.empty((steps, states, levels), dtype=np.int32)
    cost[0, start[1]], soc[0, start[1]] = 0.0, start[0]
    for t in range(steps):
        next_cost, next_soc = np.full((states, levels), np.inf), np.empty((states, levels))
        for state in range(states):
            cheapest = np.argmin(cost[state])
            if cost[state, cheapest] == np.inf:
                continue
            for u in range(levels):
                last = u if cost[state, u] <= cost[state, cheapest] + switch_cost else cheapest
                after = _after(table[u], soc[state, last])
                if low[u] - _ROUNDING <= after <= high[u] + _ROUNDING:
                    total = cost[state, last] + costs[u, t] + switch_cost * (last != u)
                    reached = int(min(max(after, 0.0), 1.0) * (states - 1) + 0.5)
                    if total < next_cost[reached, u]:
                        next_cost[reached, u], next_soc[reached, u] = total, after
                        came_from[t, reached, u] = state * levels + last
        cost, soc = next_cost, next_soc
    end_cost = end[1] * np.maximum(end[0] - soc - _ROUNDING, 0) - end_value * soc
    way = np.argmin(np.where(cost < np.inf, cost + end_cost, np.inf))
    if not cost.min() < np.inf:
        raise ValueError("no sequence of levels is allowed")
    chosen, path = np.empty(steps, dtype=np.int64), np.full(steps + 1, start[0])
    for t in range(steps - 1, -1, -1):
        chosen[t], way = way % levels, came_from[t, way // levels, way % levels]
    for t in range(steps):
        path[t + 1] = _after(table[chosen[t]], path[t])
    return chosen, path


@compiled
def _after(row: Floats, soc: float) -> float:
    place = min(max(soc, 0.0), 1.0) * (len(row) - 1)
    nearest = int(place + 0.5)
    if abs(place - nearest) < _ROUNDING:  # its neighbour may be ruled out
        return float(row[nearest])
    return float(row[int(place)] + (place - int(place)) * (row[int(place) + 1] - row[int(place)]))


@dataclass(frozen=True)
class CarbonWeight(SiteConstraint):
    """Section 2.2: the emissions of imports have a price, which steers the plan and is not billed."""

    cost_per_kwh: Floats

    def amended(self, premises: Premises) -> Premises:
        return replace(premises, buy=premises.buy + self.cost_per_kwh)
