"""The linear programme of bids and of real-time operation (Tziovani 2023, sections 6.3, 6.4). Selling is positive."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dercosim.agents.optimisation.highs_lp import LinearProgramme, slices
from dercosim.agents.optimisation.trust_regions import directions
from dercosim.agents.producer.recourse import RecourseCosts
from dercosim.models.battery.ageing import Segments
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Bools, Floats

_NEGLIGIBLE = 1e-6  # share of the battery's rating
_REACH = 1 - 1e-6
_KEPT_MODELS = 8
_WINDOW_H = 12


@dataclass(frozen=True)
class ProducerPlant:
    rating_kw: float
    limit_kw: float  # on exchange with the grid, either way
    battery: Batteries  # of one row
    wear: Segments
    daily_drain_kwh: float = np.inf  # the most that a wear cap lets one local day take from the store


@dataclass(frozen=True)
class DayPlan:
    sold_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    held_kwh: Floats  # in each wear segment at the day's end
    wear_cost: float
    profit: float  # expected, after wear


class _Terms(NamedTuple):
    recourse: RecourseCosts
    held_kwh: Floats
    sold_kw: tuple[Floats | float, Floats | float]  # bounds, as are the next
    counted_kw: tuple[Floats | float, Floats | float]


class Programme:
    """It keeps a model and its basis for each size of problem, as one day is much like the last."""

    def __init__(self, park: ProducerPlant, hours: float) -> None:
        self.park, self._hours = park, hours
        self._models: dict[tuple[int, ...], _Model] = {}

    def deterministic_bid(self, held_kwh: Floats, available_kw: Floats, day_ahead: Floats) -> DayPlan:
        """Problem P^D: the best plan if the forecast comes true."""
        limits_kw = -self.park.limit_kw, self.park.limit_kw
        return self._exact(
            _Terms(RecourseCosts.certain(available_kw, day_ahead), held_kwh, limits_kw, (0, available_kw))
        )

    def stochastic_bid(self, held_kwh: Floats, recourse: RecourseCosts) -> DayPlan:
        """Problem P^S: one bid and battery plan for all outcomes, each of which settles its own imbalance."""
        return self._exact(
            _Terms(recourse, held_kwh, (-self.park.limit_kw, self.park.limit_kw), (0, self.park.rating_kw))
        )

    def operation(self, held_kwh: Floats, recourse: RecourseCosts, sold_kw: Floats) -> DayPlan:
        """P^S for a sale that is already made.

        Idle steps in front bring it to one of a few lengths. Each step then keeps its place from solve to solve.
        """
        idle = -len(sold_kw) % max(round(_WINDOW_H / self._hours), 1)
        sold_kw, *padded = (np.pad(part, [(0, 0)] * (part.ndim - 1) + [(idle, 0)]) for part in (sold_kw, *recourse))
        plan = self._exact(_Terms(RecourseCosts(*padded), held_kwh, (sold_kw, sold_kw), (-np.inf, np.inf)), idle)
        powers_kw = plan.sold_kw[idle:], plan.charge_kw[idle:], plan.discharge_kw[idle:]
        return DayPlan(*powers_kw, plan.held_kwh, plan.wear_cost, plan.profit)

    def _exact(self, terms: _Terms, idle: int = 0) -> DayPlan:
        """Negative prices can make the relaxed battery charge and discharge at once. Its directions are then fixed."""
        battery, size = self.park.battery, terms.recourse.available_kw.shape
        if size not in self._models:
            self._models = dict(list(self._models.items())[1 - _KEPT_MODELS :]) | {
                size: _Model(self.park, self._hours, *size)
            }
        free = np.arange(size[1]) >= idle
        plan = self._models[size].solve(terms, free, free)
        if np.minimum(plan.charge_kw, plan.discharge_kw).max() <= _NEGLIGIBLE * battery.power_kw.item():
            return plan
        stored_kw = battery.stored_kw(plan.charge_kw) + battery.stored_kw(-plan.discharge_kw)
        direction = directions(battery.terminal_kw(stored_kw) / battery.power_kw)[0]
        return self._models[size].solve(terms, free & (direction > 0), free & (direction < 0))


class _Model:
    """Power is in units of the park's rating, and energy in hours at that power."""

    def __init__(self, park: ProducerPlant, hours: float, curves: int, steps: int) -> None:
        self._park, self._hours, battery, count = park, hours, park.battery, len(park.wear.cost_per_kwh)
        self._gain, self._drain = hours * battery.charge_efficiency.item(), hours / battery.discharge_efficiency.item()
        widths = dict.fromkeys(("charge", "discharge", "sold", "energy", "forced", "stuck"), 1)
        widths |= {"held": count, "taken": count, "lacking": curves, "spilt": curves}
        self._columns = slices({name: steps * width for name, width in widths.items()})
        identity = sparse.eye_array(steps * sum(widths.values()), format="csr")
        x = {name: identity[where] for name, where in self._columns.items()}
        total = {name: sparse.kron(sparse.eye_array(steps), np.ones((1, widths[name]))) @ x[name] for name in x}
        battery_power = x["charge"] - x["discharge"]
        counted = x["sold"] + battery_power  # eq. 6.1

        def change(name: str) -> sparse.csr_array:
            return sparse.csr_array(x[name] - sparse.eye_array(x[name].shape[0], k=-widths[name]) @ x[name])

        rows = {
            "put": change("held") + x["taken"],  # ≥ 0: what enters each segment, eq. 6.19
            "balance": change("energy") - self._gain * x["charge"] + self._drain * x["discharge"],
            "sums": sparse.vstack([total["held"] - x["energy"], total["taken"] - self._drain * x["discharge"]]),  # 6.18
            "hull": x["charge"] + x["discharge"],  # eqs. 6.14a and 6.15
            # Eqs. 26 and 27 of Silva et al. 2022. A bid covers one local day.
            "drained": sparse.csr_array(np.full((1, steps), self._drain)) @ x["discharge"],
            "counted": counted,  # eq. 6.24
            "fits": battery_power,  # eq. 6.25
            "lacking": counted - total["lacking"],
            "spilt": -battery_power - total["spilt"],
            "forced": -counted - x["forced"],
            "stuck": battery_power - x["stuck"],
        }
        self._rows = slices({name: block.shape[0] for name, block in rows.items()})
        self._programme = LinearProgramme(sparse.csr_array(sparse.vstack(list(rows.values()))))

    def solve(self, terms: _Terms, may_charge: Bools, may_discharge: Bools) -> DayPlan:
        park, battery, recourse, hours = self._park, self._park.battery, terms.recourse, self._hours
        power_kw = battery.power_kw.item()
        limit_kw = park.limit_kw
        start_kwh = terms.held_kwh.sum()
        steps = len(may_charge)
        # A bound that is out of reach gives way to what full power achieves.
        rate_kw = _REACH * min(power_kw, limit_kw)
        low_kwh = np.append(np.full(steps - 1, battery.min_kwh.item()), np.maximum(battery.min_kwh, battery.final_kwh))
        low_kwh = np.minimum(low_kwh, start_kwh + self._gain * rate_kw * may_charge.cumsum())
        drainable_kwh = np.minimum(self._drain * rate_kw * may_discharge.cumsum(), _REACH * park.daily_drain_kwh)
        high_kwh = np.maximum(battery.max_kwh.item(), start_kwh - drainable_kwh)
        lacks = _hinges(recourse.available_kw, recourse.lacking)
        spills = _hinges(limit_kw - recourse.available_kw, recourse.spilt)
        columns: dict[str, tuple[Floats | float, ...]] = {  # least, most and price
            "charge": (0, np.where(may_charge, power_kw, 0.0), hours * recourse.counted),
            "discharge": (0, np.where(may_discharge, power_kw, 0.0), -hours * recourse.counted),
            "sold": (*terms.sold_kw, hours * (recourse.counted - recourse.day_ahead)),
            "energy": (low_kwh, high_kwh, 0),
            "forced": (0, np.inf, hours * recourse.forced),
            "stuck": (0, np.inf, hours * recourse.stuck),
            "held": (0, park.wear.size_kwh, 0),
            "taken": (0, np.inf, np.tile(park.wear.cost_per_kwh, steps)),  # eq. 6.16
            "lacking": (0, lacks.widths, hours * lacks.slopes),
            "spilt": (0, spills.widths, hours * spills.slopes),
        }
        opening_kwh = start_kwh * (np.arange(steps) == 0)
        rows: dict[str, tuple[Floats | float, ...]] = {
            "put": (np.pad(terms.held_kwh, (0, (steps - 1) * len(terms.held_kwh))), np.inf),
            "balance": (opening_kwh, opening_kwh),
            "sums": (0, 0),
            "hull": (0, power_kw),
            "drained": (-np.inf, park.daily_drain_kwh),
            "counted": terms.counted_kw,
            "fits": (-limit_kw, limit_kw + recourse.available_kw.min(axis=0)),
            "lacking": (-np.inf, lacks.first),
            "spilt": (-np.inf, spills.first),
            "forced": (-np.inf, 0),
            "stuck": (-np.inf, limit_kw),
        }
        low, high, prices = _filled(self._columns, columns)
        self._programme.price(prices / (np.abs(prices).max() or 1))
        unit_kw = park.rating_kw or power_kw or 1.0
        bounds = np.array([low, high]) / unit_kw, _filled(self._rows, rows) / unit_kw
        solution = unit_kw * self._programme.minimise(*bounds[0], *bounds[1])[1]
        sold_kw, charge_kw, discharge_kw, held_kwh = (
            solution[self._columns[n]] for n in ("sold", "charge", "discharge", "held")
        )
        wear_cost = prices[self._columns["taken"]] @ solution[self._columns["taken"]]
        profit = hours * (recourse.spilt * recourse.available_kw).sum() - prices @ solution
        return DayPlan(
            sold_kw, charge_kw, discharge_kw, held_kwh[-len(terms.held_kwh) :], float(wear_cost), float(profit)
        )


class _Hinges(NamedTuple):
    """In each step, Σ price·(x − knot)⁺ as stretches of rising slope that begin at the first knot."""

    first: Floats
    widths: Floats
    slopes: Floats


def _hinges(knots: Floats, prices: Floats) -> _Hinges:
    order = np.argsort(knots, axis=0)
    knots, prices = np.take_along_axis(knots, order, axis=0), np.take_along_axis(prices, order, axis=0)
    return _Hinges(knots[0], np.diff(knots, axis=0, append=np.inf).T.ravel(), prices.cumsum(axis=0).T.ravel())


def _filled(places: dict[str, slice], blocks: Mapping[str, tuple[Floats | float, ...]]) -> Floats:
    table = np.empty((len(next(iter(blocks.values()))), max(place.stop for place in places.values())))
    for name, parts in blocks.items():
        for row, part in zip(table, parts, strict=True):
            row[places[name]] = part
    return table
