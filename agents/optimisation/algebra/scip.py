"""Models in SCIP, which solves mixed-integer problems with quadratic costs and with non-convex constraints."""

from typing import Any

import numpy as np

from dercosim.agents.optimisation.algebra.model import GAP, Algebra, Expr, Values, import_solver
from dercosim.agents.optimisation.solve import TIME_LIMIT_REASON, SolveError
from dercosim.models.numerics.arrays import Floats

# On storage problems these take most of the time, and find little.
_DISABLED_FEATURES = {"heuristics/mpec/freq": -1, "separating/aggregation/freq": -1, "presolving/maxrestarts": 0}


class ScipModel(Algebra):
    """A model that SCIP solves to its global optimum, within the relative `gap`."""

    def __init__(self, steps: int, gap: float = GAP) -> None:
        super().__init__(steps)
        self._gap = gap
        self._scip = import_solver("pyscipopt").Model()
        self._scip.hideOutput()

    def _variable(self, low: Floats, high: Floats, guess: float) -> Expr:
        return self._scip.addMatrixVar(low.shape, lb=low, ub=high)

    def _binary(self, count: int) -> Expr:
        return self._scip.addMatrixVar((count,), vtype="B")

    def require(self, *constraints: Any) -> None:
        for constraint in constraints:
            if isinstance(constraint, np.ndarray):
                self._scip.addMatrixCons(constraint)
            else:
                self._scip.addCons(constraint)

    def times(self, factors: Values, x: Expr) -> Expr:
        return x * factors

    def square(self, x: Expr) -> Expr:
        """Return a new variable that is at least x², as SCIP's objective must be linear."""
        squares = self._scip.addMatrixVar(x.shape)
        self.require(squares >= x * x)
        return squares

    def parabola(self, name: str, x: Expr) -> Expr:
        self._choice_exprs[name] = x
        y = self.variable(0, 1)
        self.require(y == x * x)
        return y

    def polyline(self, name: str, x: Expr, points: Floats, values: Floats) -> Expr:
        """Return the piecewise-linear curve at x, as a mixture of two neighbouring points (Tziovani 2023, eq. 3.17).

            x = Σ λ·points,   y = Σ λ·values,   Σ λ = 1,   λ ≥ 0

        The weights λ of each step are a special ordered set of type 2, so only two adjacent ones can differ from 0.
        """
        self._choice_exprs[name] = x
        weights = self._scip.addMatrixVar((self.steps, len(points)), ub=1)
        for row in weights:
            self._scip.addConsSOS2(row.tolist(), list(range(len(points))))
        self.require(weights.sum(axis=1) == 1, x == (weights * points).sum(axis=1))
        return (weights * values).sum(axis=1)

    def total(self, weights: Values, x: Expr) -> Expr:
        return (x * weights).sum()

    def value(self, x: Expr) -> Floats:
        entries = x if isinstance(x, np.ndarray) else [x]
        return np.array([entry if isinstance(entry, float) else self._scip.getVal(entry) for entry in entries])

    def minimise(self, unit: float, limit_s: float) -> float:
        """Solve the model, and return the gap that the time limit left. It is infinite if SCIP has no bound yet."""
        scip = self._scip
        scip.setObjective(self.cost / unit)
        scip.setParams(_DISABLED_FEATURES | {"limits/time": limit_s, "limits/gap": self._gap})
        scip.optimize()
        status = scip.getStatus()
        if status == "userinterrupt":
            raise KeyboardInterrupt
        if not scip.getNSols():
            raise SolveError(TIME_LIMIT_REASON if status == "timelimit" else status)
        if status in ("optimal", "gaplimit"):
            return 0.0
        gap = scip.getGap()
        return np.inf if scip.isInfinity(gap) else float(gap)
