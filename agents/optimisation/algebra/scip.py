"""Models in SCIP, which solves mixed-integer problems with quadratic costs and with non-convex constraints."""

from typing import Any

import numpy as np

from dercosim.agents.optimisation.algebra.model import GAP, Algebra, Expr, Values, extra
from dercosim.agents.optimisation.solve import TIME_LIMIT, SolveError
from dercosim.models.numerics.arrays import Floats

# On storage problems these take most of the time, and find little.
_SKIPPED = {"heuristics/mpec/freq": -1, "separating/aggregation/freq": -1, "presolving/maxrestarts": 0}


class ScipModel(Algebra):
    def __init__(self, steps: int, gap: float = GAP) -> None:
        super().__init__(steps)
        self._scip, self._gap = extra("pyscipopt").Model(), gap
        self._scip.hideOutput()

    def _variable(self, low: Floats, high: Floats, guess: float) -> Expr:
        return self._scip.addMatrixVar(low.shape, lb=low, ub=high)

    def _binary(self, count: int) -> Expr:
        return self._scip.addMatrixVar((count,), vtype="B")

    def require(self, *constraints: Any) -> None:
        for constraint in constraints:
            add = self._scip.addMatrixCons if isinstance(constraint, np.ndarray) else self._scip.addCons
            add(constraint)

    def times(self, factors: Values, x: Expr) -> Expr:
        return x * factors

    def square(self, x: Expr) -> Expr:
        """A variable, as SCIP's objective must be linear."""
        squares = self._scip.addMatrixVar(x.shape)
        self.require(squares >= x * x)
        return squares

    def parabola(self, name: str, x: Expr) -> Expr:
        self._chosen[name], y = x, self.variable(0, 1)
        self.require(y == x * x)
        return y

    def polyline(self, name: str, x: Expr, points: Floats, values: Floats) -> Expr:
        """Tziovani 2023, eq. 3.17."""
        self._chosen[name], weights = x, self._scip.addMatrixVar((self.steps, len(points)), ub=1)
        for row in weights:
            self._scip.addConsSOS2(row.tolist(), list(range(len(points))))
        self.require(weights.sum(axis=1) == 1, x == (weights * points).sum(axis=1))
        return (weights * values).sum(axis=1)

    def total(self, weights: Values, x: Expr) -> Expr:
        return (x * weights).sum()

    def value(self, x: Expr) -> Floats:
        entries = x if isinstance(x, np.ndarray) else [x]
        return np.array([each if isinstance(each, float) else self._scip.getVal(each) for each in entries])

    def minimise(self, unit: float, limit_s: float) -> float:
        scip = self._scip
        scip.setObjective(self.cost / unit)
        scip.setParams(_SKIPPED | {"limits/time": limit_s, "limits/gap": self._gap})
        scip.optimize()
        if (status := scip.getStatus()) == "userinterrupt":
            raise KeyboardInterrupt
        if not scip.getNSols():
            raise SolveError(TIME_LIMIT if status == "timelimit" else status)
        if status in ("optimal", "gaplimit"):
            return 0.0
        return np.inf if scip.isInfinity(gap := scip.getGap()) else float(gap)
