"""Models in cvxpy. They differ in how they take what is not convex: relaxed, as integers, or as already decided."""

from typing import Any

import cvxpy as cp
import numpy as np

from dercosim.agents.optimisation.algebra.model import GAP, NEGLIGIBLE, Algebra, Choices, Expr, Values
from dercosim.agents.optimisation.solve import solve
from dercosim.models.numerics.arrays import Floats

_LEEWAY = np.sqrt(NEGLIGIBLE)  # within which a tangent stands for the parabola
# On these small searches, HiGHS's heuristics and restarts take half of the time and seldom help.
_HIGHS: dict[str, Any] = {
    f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
} | {
    "mip_allow_restart": False,
    "mip_rel_gap": GAP,
}


class CvxpyModel(Algebra):
    """HiGHS solves it if it is linear, and Clarabel otherwise."""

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
        if self.has_squares:
            solve(problem, cp.CLARABEL, time_limit=limit_s)
        elif not solve(problem, cp.HIGHS, time_limit=limit_s, **_HIGHS):
            return float(problem.solution.attr[cp.settings.EXTRA_STATS].mip_gap)
        return 0.0


class Relaxed(CvxpyModel):
    """Each non-convex part is replaced by its convex hull."""

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self.has_switches = False  # binaries whose relaxation is seldom exact
        self.has_curves = False

    def _binary(self, count: int) -> Expr:
        self.has_switches = True
        return self.variable(np.zeros(count), 1)

    def exclusive(self, name: str, one: Expr, other: Expr, most: Floats) -> None:
        self.require(one + other <= most)
        self.checks.append(lambda: bool((np.minimum(self.value(one), self.value(other)) <= NEGLIGIBLE * most).all()))
        self._chosen[name] = 0.5 + (one - other) / (2 * most.max() or 1)  # which rounds to the larger

    def parabola(self, name: str, x: Expr) -> Expr:
        self.has_curves, self._chosen[name], y = True, x, self.variable(0, 1)
        self.require(y >= self.square(x))
        self.checks.append(lambda: bool((self.value(y) - self.value(x) ** 2 <= NEGLIGIBLE).all()))
        return y

    def polyline(self, name: str, x: Expr, points: Floats, values: Floats) -> Expr:
        self.has_curves, self._chosen[name] = True, x
        y, slopes = self.variable(values.min(), values.max()), np.diff(values) / np.diff(points)
        self.require(
            *(y >= value + slope * (x - point) for point, value, slope in zip(points, values, slopes, strict=False))
        )
        self.checks.append(lambda: bool((self.value(y) - np.interp(self.value(x), points, values) <= NEGLIGIBLE).all()))
        return y


class Decided(CvxpyModel):
    """The convex problem that is left once the choices of an earlier solution are fixed."""

    def __init__(self, steps: int, choices: Choices) -> None:
        super().__init__(steps)
        self._choices = choices

    def binary(self, name: str, count: int | None = None) -> Expr:
        return cp.Constant(self._choices[name].round())

    def parabola(self, name: str, x: Expr) -> Expr:
        at = self._choices[name]
        self.require(x >= at - _LEEWAY, x <= at + _LEEWAY)
        return self.times(2 * at, x) - at**2

    def polyline(self, name: str, x: Expr, points: Floats, values: Floats) -> Expr:
        end = np.clip(np.searchsorted(points, self._choices[name]), 1, len(points) - 1)
        self.require(x >= points[end - 1], x <= points[end])
        return values[end] + self.times((np.diff(values) / np.diff(points))[end - 1], x - points[end])
