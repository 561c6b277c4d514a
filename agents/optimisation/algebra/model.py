"""The operations in which a model is written once for all solvers.

Every expression is a vector, usually with one entry a step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dercosim.models.numerics.arrays import Floats

# An expression of the solver's library, or an array of constants. It takes +, −, numbers as factors, and slices.
Expr = Any
Values = float | NDArray[Any]
Choices = dict[str, Floats]  # the decisions that make a model non-convex, by name

NEGLIGIBLE = 1e-4  # share of a rating
GAP = 1e-4  # the relative gap at which a mixed-integer search counts as finished

_EXTRAS = {"pyscipopt": ("SCIP", "pyscipopt>=6,<7"), "casadi": ("IPOPT", "casadi>=3.7,<4")}


def import_solver(package: str) -> ModuleType:
    """Import an optional solver's package, or raise an error that says how to install it."""
    try:
        return import_module(package)
    except ModuleNotFoundError:
        solver, requirement = _EXTRAS[package]
        raise ModuleNotFoundError(f'this needs {solver}; install it with: pip install "{requirement}"') from None


class Algebra(ABC):
    """An optimisation model under construction, which collects variables, constraints and a cost to minimise.

    Each subclass gives these operations to one solver. What is not convex has a name, so that a subclass can relax
    it, search over it, or fix it at the choice of an earlier solution.
    """

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.cost: Expr = 0.0
        self.checks: list[Callable[[], bool]] = []  # whether each relaxation is exact in the solution
        self.missed_kwh: dict[str, Expr] = {}  # by kind; see `miss`
        self._choice_exprs: dict[str, Expr] = {}  # the non-convex decisions, by name

    def variable(self, low: Values = 0.0, high: Values = np.inf, *, size: float = 0.0, guess: float = 0.0) -> Expr:
        """Return a new continuous variable. It is as long as its bounds, or if they are numbers, as the horizon.

        Solvers' tolerances are absolute, so the solver holds it in units of `size`, or by default of its largest
        finite bound. A local search starts it at `guess`.
        """
        bounds = np.array(np.broadcast_arrays(low, high), dtype=np.float64)
        if bounds.ndim == 1:
            bounds = bounds[:, None].repeat(self.steps, axis=1)
        if not size:
            finite_bounds = bounds[np.isfinite(bounds)]
            size = float(np.abs(finite_bounds).max(initial=0)) or 1.0
        return size * self._variable(bounds[0] / size, bounds[1] / size, guess / size)

    def binary(self, name: str, count: int | None = None) -> Expr:
        """Return a new binary variable with `count` entries, or by default with one a step."""
        binary = self._binary(count or self.steps)
        self._choice_exprs[name] = binary
        return binary

    def exclusive(self, name: str, one: Expr, other: Expr, most: Floats) -> None:
        """Require that of two powers from 0 to `most`, at least one is 0 in each entry."""
        is_first = self.binary(name, len(most))
        self.require(one <= self.times(most, is_first), other <= self.times(most, 1 - is_first))

    def spend(self, prices: Values, x: Expr) -> None:
        """Add Σ prices·x to the cost."""
        self.cost += self.total(prices, x)

    def miss(self, kind: str, prices: Values, amounts_kwh: Expr) -> None:
        """Pay for missing one of the site's own limits or targets, and keep count of by how much."""
        self.spend(prices, amounts_kwh)
        self.missed_kwh[kind] = self.missed_kwh.get(kind, 0.0) + self.total(1, amounts_kwh)

    def missed(self) -> dict[str, float]:
        """Return by how many kWh the solution misses each kind of limit or target."""
        return {kind: self.value(amount_kwh).item() for kind, amount_kwh in self.missed_kwh.items()}

    def spend_on_chords(self, prices: Values, x: Expr, points: Floats, values: Floats) -> None:
        """Pay for a convex function of x, as the chords between its values at points. Each row is one point.

            x = points[0] + Σ width·share,   function = values[0] + Σ rise·share,   0 ≤ share ≤ 1

        The function is convex, so the cheapest solution fills the chords in their order and needs no binaries.
        """
        widths = np.diff(points, axis=0)
        rises = np.diff(values, axis=0)
        shares = [self.variable(0, 1) for _ in widths]
        advances = [self.times(width, share) for width, share in zip(widths, shares, strict=True)]
        self.require(x == sum(advances, start=points[0]))
        increases = [self.times(rise, share) for rise, share in zip(rises, shares, strict=True)]
        self.spend(prices, sum(increases, start=values[0]))

    def choices(self) -> Choices:
        """Return the value of each non-convex decision in the solution."""
        return {name: self.value(choice) for name, choice in self._choice_exprs.items()}

    @property
    def choice_count(self) -> int:
        """The number of named non-convex decisions so far."""
        return len(self._choice_exprs)

    @property
    def is_exact(self) -> bool:
        """Whether every relaxation is exact in the solution."""
        return all(check() for check in self.checks)

    def parabola(self, name: str, x: Expr) -> Expr:
        """Return an expression that is exactly x², for x from −1 to 1. This is not convex."""
        raise NotImplementedError

    def polyline(self, name: str, x: Expr, points: Floats, values: Floats) -> Expr:
        """Return an expression that lies exactly on the piecewise-linear curve through a convex function's values."""
        raise NotImplementedError

    def _binary(self, count: int) -> Expr:
        """Create a binary variable in the solver's library."""
        raise NotImplementedError

    @abstractmethod
    def _variable(self, low: Floats, high: Floats, guess: float) -> Expr:
        """Create a continuous variable in the solver's library."""

    @abstractmethod
    def require(self, *constraints: Any) -> None:
        """Add constraints, each of which compares two expressions by ==, <= or >=."""

    @abstractmethod
    def times(self, factors: Values, x: Expr) -> Expr:
        """Return x multiplied by constant factors, entry by entry."""

    @abstractmethod
    def square(self, x: Expr) -> Expr:
        """Return an expression that is at least x², for use where less is better. x should be about 1 in size."""

    @abstractmethod
    def total(self, weights: Values, x: Expr) -> Expr:
        """Return the weighted sum of the entries of x."""

    @abstractmethod
    def value(self, x: Expr) -> Floats:
        """Return the value of an expression in the solution."""

    @abstractmethod
    def minimise(self, unit: float, limit_s: float) -> float:
        """Solve the model, and return 0, or the gap that is left if the time limit ended the search.

        It raises SolveError if there is no solution. `unit` is a typical cost of one step, which scales the objective.
        """
