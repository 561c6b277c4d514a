"""Models in casadi, whose IPOPT finds a local optimum of a smooth problem."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dercosim.agents.optimisation.algebra.model import Algebra, Expr, Values, import_solver
from dercosim.agents.optimisation.solve import SolveError
from dercosim.models.numerics.arrays import Floats

IPOPT = threading.RLock()  # neither casadi's expressions nor its linear solver may be used by two threads at once

_FEASIBILITY_TOLERANCE = 1e-6
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-7, "mu_strategy": "adaptive", "bound_relax_factor": 0.0}


class _CasadiVariable(NamedTuple):
    """A vector of variables, with their bounds and the values from which the first solve starts."""

    expr: Expr
    low: Floats
    high: Floats
    guess: Floats


class _CasadiConstraint(NamedTuple):
    """The constraint low ≤ expr ≤ high on each entry of an expression."""

    expr: Expr
    low: float
    high: float


class _CasadiParameter(NamedTuple):
    """A vector of parameters, with the array from which each solve reads their values."""

    expr: Expr
    values: Floats


class IpoptModel(Algebra):
    """A smooth model, in which products of expressions are allowed.

    It is compiled once, and each solve starts where the last one ended.
    """

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self._casadi = import_solver("casadi")
        self.maximum = self._casadi.fmax
        self._variables: list[_CasadiVariable] = []
        self._constraints: list[_CasadiConstraint] = []
        self._parameters: list[_CasadiParameter] = []
        self._solver: Any = None
        self._solution: Floats
        self._parameter_values: Floats  # in the last solve

    def _variable(self, low: Floats, high: Floats, guess: float) -> Expr:
        symbol = self._casadi.MX.sym("x", len(low))
        self._variables.append(_CasadiVariable(expr=symbol, low=low, high=high, guess=np.clip(guess, low, high)))
        return symbol

    def parameter(self, values: Floats) -> Expr:
        """Return a parameter whose values each solve reads anew from this array."""
        symbol = self._casadi.MX.sym("p", len(values))
        self._parameters.append(_CasadiParameter(expr=symbol, values=values))
        return symbol

    def require(self, *constraints: Any) -> None:
        for constraint in constraints:
            # casadi holds each comparison as left == right or as left <= right.
            left_less_right = constraint.dep(0) - constraint.dep(1)
            low = 0.0 if constraint.is_op(self._casadi.OP_EQ) else -np.inf
            self.between(low, left_less_right, 0.0)

    def between(self, low: float, x: Expr, high: float) -> None:
        """Require that low ≤ x ≤ high, in one row for each entry of x."""
        self._constraints.append(_CasadiConstraint(expr=x, low=low, high=high))

    def times(self, factors: Values, x: Expr) -> Expr:
        return x * factors

    def square(self, x: Expr) -> Expr:
        return x**2

    def total(self, weights: Values, x: Expr) -> Expr:
        return self._casadi.sum1(x * weights)

    def value(self, x: Expr) -> Floats:
        if isinstance(x, np.ndarray):
            return x
        inputs = [self._stack(self._variables), self._stack(self._parameters)]
        evaluate = self._casadi.Function("read", inputs, [x])
        return np.array(evaluate(self._solution, self._parameter_values)).ravel()

    def minimise(self, unit: float, limit_s: float) -> float:
        """Find a local optimum and return 0, or raise SolveError if IPOPT ends without a feasible point.

        A feasible point at the time limit has an infinite gap, as nothing bounds a local search.
        """
        if self._solver is None:
            self._solver = self._compile(unit, limit_s)
            self._solution = np.concatenate([variable.guess for variable in self._variables])
        # The empty list lets a model have no parameters.
        self._parameter_values = np.concatenate([[], *(parameter.values for parameter in self._parameters)])
        row_counts = [constraint.expr.numel() for constraint in self._constraints]
        row_lows = np.repeat([constraint.low for constraint in self._constraints], row_counts)
        row_highs = np.repeat([constraint.high for constraint in self._constraints], row_counts)
        result = self._solver(
            x0=self._solution,
            p=self._parameter_values,
            lbx=np.concatenate([variable.low for variable in self._variables]),
            ubx=np.concatenate([variable.high for variable in self._variables]),
            lbg=row_lows,
            ubg=row_highs,
        )

        status = self._solver.stats()["return_status"]
        is_solved = status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
        if not is_solved:
            reached_limit = status.startswith("Maximum")
            rows = np.array(result["g"]).ravel()
            violations = np.maximum(rows - row_highs, row_lows - rows)
            if not (reached_limit and np.all(violations <= _FEASIBILITY_TOLERANCE)):
                raise SolveError(status)
        self._solution = np.array(result["x"]).ravel()
        return 0.0 if is_solved else np.inf

    def _compile(self, unit: float, limit_s: float) -> Any:
        """Return casadi's IPOPT solver for the model as it stands."""
        programme = {
            "x": self._stack(self._variables),
            "p": self._stack(self._parameters),
            "f": self.cost / unit,
            "g": self._stack(self._constraints),
        }
        options = {"print_time": False, "ipopt": _OPTIONS | {"max_wall_time": limit_s}}
        return self._casadi.nlpsol("nlp", "ipopt", programme, options)

    def _stack(self, records: Sequence[_CasadiVariable | _CasadiConstraint | _CasadiParameter]) -> Expr:
        """Join the expressions of these records into one vector."""
        return self._casadi.vertcat(*(record.expr for record in records))
