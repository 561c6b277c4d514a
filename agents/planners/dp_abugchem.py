"""The battery of Abugchem et al., which is planned by dynamic programming over a few power levels.

Section and equation numbers are those of F. Abugchem, M. Short, C. Ogwumike and H. Dawood, "Optimal Battery Dispatch
Using Finite-Input Set Non-Linear Model Predictive Control: Algorithm Development and Case Study", Electronics 11, 101,
2022, doi:10.3390/electronics11010101.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dercosim.agents.site.general.premises import BatteryState, Family, Planner, Premises, SiteConstraint, SiteHorizon
from dercosim.models.battery import dynamics
from dercosim.models.numerics.arrays import Floats, Ints, compiled

_TABLE_POINTS = 201
_ROUNDING = 1e-9
_STATES_PER_MOVE = 8  # with which plans come within about 1% of those with any power
_MOST_STATES = 1_000_000
_MOST_ENTRIES = 250_000_000  # of the search's table of predecessors, at 4 bytes each


def state_count(least: int, smallest_move: float, levels: int, steps: int) -> int:
    """Return enough states to tell a step at the smallest level from rest, as far as memory allows.

    The count is never below `least`. `smallest_move` is the change in the state of charge that such a step makes. The
    search keeps only the cheapest way into a state, so it would never choose to charge by less than one state.
    """
    wanted = math.ceil(_STATES_PER_MOVE / smallest_move) + 1
    affordable = min(_MOST_STATES, _MOST_ENTRIES // (levels * steps))
    return max(least, min(wanted, affordable))


@dataclass(frozen=True, kw_only=True)
class FinitePlanner(Planner):
    """The planner that chooses the battery's power u from a finite set U in each step k (section 2).

        minimise   Σ cost(k, u[k]) + λ·Σ I[k]                                                 (5)
        subject to C[k + 1] = f(C[k], u[k]),   u[k] in U,   C_min ≤ C[k] ≤ C_max              (1 to 3)
                   I[k] = 1 if u[k] ≠ u[k − 1], and else 0                                    (4)

    C is the state of charge, U is `levels` and λ is `switch_cost`. f is tabulated from `dynamics`, so it need not be
    linear.
    """

    levels: Floats  # shares of the rating; one is 0
    switch_cost: float
    states: int  # to which the search rounds the state of charge
    dynamics: dynamics.BatteryDynamics
    table: Floats | None = None  # of f, once it is fitted; see `cheapest_levels`

    @property
    def family(self) -> Family:
        return "finite"

    def fitted(self, battery: BatteryState, hours: float) -> Self:
        """Return the planner with eq. 1 as a table, made by running a plant for one step from each state at each level.

        The plant's range of energy is lifted. Where it still cannot hold a level, the table rules that level out.
        """
        soc_grid, level_grid = np.meshgrid(np.linspace(0, 1, _TABLE_POINTS), self.levels)
        soc = soc_grid.ravel()
        level = level_grid.ravel()
        ones = np.ones_like(soc)
        unreachable_kwh = battery.capacity_kwh + 100 * hours * battery.power_kw
        packs = dynamics.Packs(
            capacity_kwh=battery.capacity_kwh * ones,
            min_kwh=-unreachable_kwh * ones,
            max_kwh=unreachable_kwh * ones,
            power_kw=battery.power_kw * ones,
            kva=battery.kva * ones,
        )
        wanted_kw = level * battery.power_kw
        response = self.dynamics.run(packs, soc * battery.capacity_kwh, wanted_kw, np.zeros_like(soc), hours)
        holds_level = np.abs(response.power_kw - wanted_kw) <= 1e-6 * battery.power_kw
        next_soc = np.where(holds_level | (level == 0), response.energy_kwh / battery.capacity_kwh, np.nan)
        planner = replace(self, table=next_soc.reshape(soc_grid.shape))
        # A search of one step compiles it now, and not during the first plan.
        planner._search(battery, costs=np.zeros((len(self.levels), 1)), miss_per_kwh=1.0, end_per_kwh=0.0)
        return planner

    def plan(self, horizon: SiteHorizon, battery: BatteryState, target_kw: Floats, rho: Floats) -> Floats:
        """Return the best powers and the energies after them. The horizon's costs already hold the proximal term."""
        powers_kw = np.outer(battery.power_kw * self.levels, np.ones(len(horizon)))
        lowest_kw, highest_kw = battery.range_kw(horizon.series["available_kw"])
        rounding_kw = _ROUNDING * battery.power_kw
        is_allowed = (lowest_kw - rounding_kw <= powers_kw) & (powers_kw <= highest_kw + rounding_kw)
        costs = np.where(is_allowed, horizon.costs(powers_kw), np.inf)
        return self._search(battery, costs, horizon.miss_price, horizon.end_value)

    def _search(self, battery: BatteryState, costs: Floats, miss_per_kwh: float, end_per_kwh: float) -> Floats:
        """Return two rows: the best power in each step, given each level's cost in it, and the energy after it."""
        assert self.table is not None
        capacity_kwh = battery.capacity_kwh
        powers_kw = self.levels * battery.power_kw
        # Each bound holds only the levels that move towards it, so a battery outside its range can return.
        low_soc = np.where(self.levels < 0, battery.min_kwh / capacity_kwh, -np.inf)
        high_soc = np.where(self.levels > 0, battery.max_kwh / capacity_kwh, np.inf)
        chosen_levels, soc_path = cheapest_levels(
            costs=costs,
            switch_cost=self.switch_cost,
            table=self.table,
            low_soc=low_soc,
            high_soc=high_soc,
            start_soc=battery.energy_kwh / capacity_kwh,
            start_level=int(np.abs(powers_kw - battery.last_kw).argmin()),
            target_soc=max(battery.final_kwh, battery.min_kwh) / capacity_kwh,
            miss_cost=miss_per_kwh * capacity_kwh,
            end_value=end_per_kwh * capacity_kwh,
            states=self.states,
        )
        return np.array([powers_kw[chosen_levels], capacity_kwh * soc_path[1:]])


@compiled
def cheapest_levels(
    costs: Floats,
    switch_cost: float,
    table: Floats,
    low_soc: Floats,
    high_soc: Floats,
    start_soc: float,
    start_level: int,
    target_soc: float,
    miss_cost: float,
    end_value: float,
    states: int,
) -> tuple[Ints, Floats]:
    """Return the cheapest sequence of levels, and the states of charge that it passes (eqs. 5 and 6).

    costs[u, t] is any cost of level u in step t. table[u] holds the state of charge after a step of u, from evenly
    spaced states, or NaN; that state must lie from low_soc[u] to high_soc[u]. `start_level` is the level before the
    first step. `miss_cost` is the cost of falling short of `target_soc` by the whole capacity, and `end_value` is what
    a full battery is worth at the end.

    The paper's recursion runs backward over the state of charge alone. This one runs forward, and since a switch has a
    cost, its nodes are pairs of a rounded state s and the last level u:

        J[t + 1](s', u) = min over (s, v) that u takes to s' of   J[t](s, v) + costs[u, t] + switch_cost·(u ≠ v)

    The cheapest way into each node carries its unrounded state, so rounding never gathers. The answer is the optimum
    unless two states round alike.
    """
    levels, steps = costs.shape
    cost = np.full((states, levels), np.inf)  # of the cheapest way into each node
    soc = np.zeros((states, levels))  # at the end of that way
    predecessors = np.empty((steps, states, levels), dtype=np.int32)  # as state·levels + level
    cost[0, start_level] = 0.0
    soc[0, start_level] = start_soc
    for t in range(steps):
        next_cost = np.full((states, levels), np.inf)
        next_soc = np.empty((states, levels))
        for state in range(states):
            cheapest_level = np.argmin(cost[state])
            if cost[state, cheapest_level] == np.inf:
                continue
            for level in range(levels):
                # All switches cost the same, so the best way either stays at this level or leaves the cheapest one.
                stays = cost[state, level] <= cost[state, cheapest_level] + switch_cost
                last_level = level if stays else cheapest_level
                soc_after = _soc_after(table[level], soc[state, last_level])
                if low_soc[level] - _ROUNDING <= soc_after <= high_soc[level] + _ROUNDING:
                    total = cost[state, last_level] + costs[level, t]
                    if last_level != level:
                        total += switch_cost
                    next_state = int(min(max(soc_after, 0.0), 1.0) * (states - 1) + 0.5)
                    if total < next_cost[next_state, level]:
                        next_cost[next_state, level] = total
                        next_soc[next_state, level] = soc_after
                        predecessors[t, next_state, level] = state * levels + last_level
        cost = next_cost
        soc = next_soc

    end_cost = miss_cost * np.maximum(target_soc - soc - _ROUNDING, 0) - end_value * soc
    node = np.argmin(np.where(cost < np.inf, cost + end_cost, np.inf))
    if not cost.min() < np.inf:
        raise ValueError("no sequence of levels is allowed")

    chosen_levels = np.empty(steps, dtype=np.int64)
    for t in range(steps - 1, -1, -1):
        chosen_levels[t] = node % levels
        node = predecessors[t, node // levels, node % levels]
    soc_path = np.full(steps + 1, start_soc)
    for t in range(steps):
        soc_path[t + 1] = _soc_after(table[chosen_levels[t]], soc_path[t])
    return chosen_levels, soc_path


@compiled
def _soc_after(row: Floats, soc: float) -> float:
    """Return the state of charge after a step, by linear interpolation in one level's row of the table."""
    position = min(max(soc, 0.0), 1.0) * (len(row) - 1)
    nearest = int(position + 0.5)
    if abs(position - nearest) < _ROUNDING:  # its neighbour may be ruled out
        return float(row[nearest])
    below = int(position)
    return float(row[below] + (position - below) * (row[below + 1] - row[below]))


@dataclass(frozen=True)
class CarbonWeight(SiteConstraint):
    """A price on the emissions of imports, which steers the plan and is not billed (section 2.2)."""

    cost_per_kwh: Floats

    def amend(self, premises: Premises) -> Premises:
        """Return the premises with the price of emissions added to that of buying."""
        return replace(premises, buy=premises.buy + self.cost_per_kwh)
