"""Models in casadi, whose IPOPT finds a local optimum of a smooth problem."""

import threading
from typing import Any

import numpy as np

from dercosim.agents.optimisation.algebra.model import Algebra, Expr, Values, extra
from dercosim.agents.optimisation.solve import SolveError
from dercosim.models.numerics.arrays import Floats

IPOPT = threading.RLock()  # neither casadi's expressions nor its linear solver may be used by two threads at once

_FEASIBLE = 1e-6
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-7, "mu_strategy": "adaptive", "bound_relax_factor": 0.0}


class IpoptModel(Algebra):
    """Products of expressions are allowed. It is compiled once, and each solve starts where the last one ended."""

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self._casadi = extra("casadi")
        self.maximum = self._casadi.fmax
        self._variables: list[tuple[Expr, Floats, Floats, Floats]] = []
        self._rows: list[tuple[Expr, float, float]] = []
        self._parameters: list[tuple[Expr, Floats]] = []
        self._solver: Any = None
        self._solution: Floats
        self._given: Floats

    def _variable(self, low: Floats, high: Floats, guess: float) -> Expr:
        self._variables.append((self._casadi.MX.sym("x", len(low)), low, high, np.clip(guess, low, high)))
        return self._variables[-1][0]

    def parameter(self, values: Floats) -> Expr:
        """Each solve reads the array anew."""
        self._parameters.append((self._casadi.MX.sym("p", len(values)), values))
        return self._parameters[-1][0]

    def require(self, *constraints: Any) -> None:
        for each in constraints:
            self.between(0.0 if each.is_op(self._casadi.OP_EQ) else -np.inf, each.dep(0) - each.dep(1), 0.0)

    def between(self, low: float, x: Expr, high: float) -> None:
        self._rows.append((x, low, high))

    def times(self, factors: Values, x: Expr) -> Expr:
        return x * factors

    def square(self, x: Expr) -> Expr:
        return x**2

    def total(self, weights: Values, x: Expr) -> Expr:
        return self._casadi.sum1(x * weights)

    def value(self, x: Expr) -> Floats:
        if isinstance(x, np.ndarray):
            return x
        read = self._casadi.Function("read", [self._stacked(self._variables), self._stacked(self._parameters)], [x])
        return np.array(read(self._solution, self._given)).ravel()

    def minimise(self, unit: float, limit_s: float) -> float:
        """A feasible point at the time limit has an infinite gap, as nothing bounds a local search."""
        low, high, guess = (np.concatenate([each[k] for each in self._variables]) for k in (1, 2, 3))
        least, most = np.repeat([row[1:] for row in self._rows], [row[0].numel() for row in self._rows], axis=0).T
        if self._solver is None:
            x, p, g = self._stacked(self._variables), self._stacked(self._parameters), self._stacked(self._rows)
            options = {"print_time": False, "ipopt": _OPTIONS | {"max_wall_time": limit_s}}
            self._solver = self._casadi.nlpsol("nlp", "ipopt", {"x": x, "p": p, "f": self.cost / unit, "g": g}, options)
            self._solution = guess
        self._given = np.concatenate([[], *(values for _, values in self._parameters)])
        found = self._solver(x0=self._solution, p=self._given, lbx=low, ubx=high, lbg=least, ubg=most)
        status, rows = self._solver.stats()["return_status"], np.array(found["g"]).ravel()
        solved = status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
        if not solved and not (
            status.startswith("Maximum") and np.all(np.maximum(rows - most, least - rows) <= _FEASIBLE)
        ):
            raise SolveError(status)
        self._solution = np.array(found["x"]).ravel()
        return 0.0 if solved else np.inf

    def _stacked(self, entries: list[Any]) -> Expr:
        return self._casadi.vertcat(*(entry[0] for entry in entries))
