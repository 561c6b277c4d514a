"""Models in cvxpy. They differ in how they take what is not convex: relaxed, as integers, or as already decided."""

from typing import Any

import cvxpy as cp
import numpy as np

from dercosim.agents.optimisation.algebra.model import GAP, NEGLIGIBLE, Algebra, Choices, Expr, Values
from dercosim.agents.optimisation.solve import solve
from dercosim.models.numerics.arrays import Floats

_TANGENT_RANGE = np.sqrt(NEGLIGIBLE)  # within which a tangent stands for the parabola
# On these small searches, HiGHS's heuristics and restarts take half of the time and seldom help.
_HIGHS_OPTIONS: dict[str, Any] = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_rel_gap": GAP,
}


class CvxpyModel(Algebra):
    """A model in cvxpy. HiGHS solves it if it is linear, with or without binaries, and Clarabel otherwise."""

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self.constraints: list[cp.Constraint] = []
        self.has_squares = False

    def _variable(self, low: Floats, high: Floats, guess: float) -> Expr:
        return cp.Variable(len(low), bounds=[low, high])

    def _binary(self, count: int) -> Expr:
        return cp.Variable(count, boolean=True)

    def require(self, *constraints: Any) -> None:
        self.constraints += constraints

    def merge(self, other: "CvxpyModel") -> None:
        """Take in another model's cost, constraints and count of what is missed."""
        self.cost += other.cost
        self.constraints += other.constraints
        self.has_squares |= other.has_squares
        for kind, amount_kwh in other.missed_kwh.items():
            self.missed_kwh[kind] = self.missed_kwh.get(kind, 0.0) + amount_kwh

    def times(self, factors: Values, x: Expr) -> Expr:
        return cp.multiply(factors, x)

    def square(self, x: Expr) -> Expr:
        self.has_squares = True
        return cp.square(x)

    def total(self, weights: Values, x: Expr) -> Expr:
        return np.broadcast_to(weights, x.shape) @ x

    def value(self, x: Expr) -> Floats:
        return np.array(getattr(x, "value", x), dtype=np.float64)

    def minimise(self, unit: float, limit_s: float) -> float:
        problem = cp.Problem(cp.Minimize(self.cost / unit), self.constraints)
        if self.has_squares or not problem.is_lp():
            solve(problem, cp.CLARABEL, time_limit=limit_s)
            return 0.0
        is_finished = solve(problem, cp.HIGHS, time_limit=limit_s, **_HIGHS_OPTIONS)
        if is_finished:
            return 0.0
        return float(problem.solution.attr[cp.settings.EXTRA_STATS].mip_gap)


class RelaxedModel(CvxpyModel):
    """A model in which each non-convex part is replaced by its convex hull.

    After a solve, `is_exact` says whether the solution also keeps the exclusions and curves that were relaxed.
    """

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self.has_switches = False  # binaries whose relaxation is seldom exact
        self.has_curves = False  # parabolas or polylines

    def _binary(self, count: int) -> Expr:
        self.has_switches = True
        return self.variable(np.zeros(count), 1)

    def exclusive(self, name: str, one: Expr, other: Expr, most: Floats) -> None:
        """Require only that one + other ≤ most."""

        def is_exact() -> bool:
            smaller = np.minimum(self.value(one), self.value(other))
            return bool((smaller <= NEGLIGIBLE * most).all())

        self.require(one + other <= most)
        self.checks.append(is_exact)
        # This rounds to 1 where `one` is the larger, and to 0 where `other` is.
        self._choice_exprs[name] = 0.5 + (one - other) / (2 * most.max() or 1)

    def parabola(self, name: str, x: Expr) -> Expr:
        """Return a variable y with x² ≤ y ≤ 1."""
        self.has_curves = True
        self._choice_exprs[name] = x
        y = self.variable(0, 1)
        self.require(y >= self.square(x))

        def is_exact() -> bool:
            slack = self.value(y) - self.value(x) ** 2
            return bool((slack <= NEGLIGIBLE).all())

        self.checks.append(is_exact)
        return y

    def polyline(self, name: str, x: Expr, points: Floats, values: Floats) -> Expr:
        """Return a variable that lies on or above the line of every segment."""
        self.has_curves = True
        self._choice_exprs[name] = x
        y = self.variable(values.min(), values.max())
        slopes = np.diff(values) / np.diff(points)
        for point, value, slope in zip(points[:-1], values[:-1], slopes, strict=True):
            self.require(y >= value + slope * (x - point))

        def is_exact() -> bool:
            slack = self.value(y) - np.interp(self.value(x), points, values)
            return bool((slack <= NEGLIGIBLE).all())

        self.checks.append(is_exact)
        return y


class FixedChoiceModel(CvxpyModel):
    """The convex model that is left once the choices of an earlier solution are fixed."""

    def __init__(self, steps: int, choices: Choices) -> None:
        super().__init__(steps)
        self._choices = choices

    def binary(self, name: str, count: int | None = None) -> Expr:
        """Return the binary's earlier value as a constant."""
        return cp.Constant(self._choices[name].round())

    def parabola(self, name: str, x: Expr) -> Expr:
        """Return the parabola's tangent at the earlier x, and hold x close to that point."""
        earlier_x = self._choices[name]
        self.require(x >= earlier_x - _TANGENT_RANGE, x <= earlier_x + _TANGENT_RANGE)
        return self.times(2 * earlier_x, x) - earlier_x**2

    def polyline(self, name: str, x: Expr, points: Floats, values: Floats) -> Expr:
        """Return the line of the segment that the earlier x lay in, and hold x within that segment."""
        end = np.clip(np.searchsorted(points, self._choices[name]), 1, len(points) - 1)
        self.require(x >= points[end - 1], x <= points[end])
        slopes = np.diff(values) / np.diff(points)
        return values[end] + self.times(slopes[end - 1], x - points[end])
