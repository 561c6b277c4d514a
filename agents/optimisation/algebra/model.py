"""What a model is written in. Every expression is a vector, usually with one entry a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dercosim.models.numerics.arrays import Floats

Expr = Any  # of the solver's library, or an array of constants; it takes +, −, numbers as factors, and slices
Values = float | NDArray[Any]
Choices = dict[str, Floats]  # the decisions that make a model non-convex, by name

NEGLIGIBLE = 1e-4  # share of a rating
GAP = 1e-4  # at which a search counts as finished

_EXTRAS = {"pyscipopt": ("SCIP", "pyscipopt>=6,<7"), "casadi": ("IPOPT", "casadi>=3.7,<4")}


def extra(package: str) -> ModuleType:
    try:
        return import_module(package)
    except ModuleNotFoundError:
        solver, requirement = _EXTRAS[package]
        raise ModuleNotFoundError(f'this needs {solver}; install it with: pip install "{requirement}"') from None


class Algebra(ABC):
    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.cost: Expr = 0.0
        self.checks: list[Callable[[], bool]] = []  # whether each relaxation is exact in the solution
        self.missed_kwh: dict[str, Expr] = {}
        self._chosen: dict[str, Expr] = {}

    def variable(self, low: Values = 0.0, high: Values = np.inf, *, size: float = 0.0, guess: float = 0.0) -> Expr:
        """Solvers' tolerances are absolute, so it is held in units of its largest finite bound, or else of `size`.

        It is as long as its bounds, or if they are numbers, as the horizon.
        """
        bounds = np.array(np.broadcast_arrays(low, high), dtype=np.float64)
        bounds = bounds if bounds.ndim > 1 else bounds[:, None].repeat(self.steps, axis=1)
        size = size or float(np.abs(bounds[np.isfinite(bounds)]).max(initial=0)) or 1.0
        return size * self._variable(bounds[0] / size, bounds[1] / size, guess / size)

    def binary(self, name: str, count: int | None = None) -> Expr:
        self._chosen[name] = self._binary(count or self.steps)
        return self._chosen[name]

    def exclusive(self, name: str, one: Expr, other: Expr, most: Floats) -> None:
        """Of two powers from 0 to `most`, at least one is 0 in each entry."""
        first = self.binary(name, len(most))
        self.require(one <= self.times(most, first), other <= self.times(most, 1 - first))

    def spend(self, prices: Values, x: Expr) -> None:
        self.cost += self.total(prices, x)

    def miss(self, kind: str, prices: Values, amounts_kwh: Expr) -> None:
        """Pay for missing one of the site's own limits or targets, and keep count of by how much."""
        self.spend(prices, amounts_kwh)
        self.missed_kwh[kind] = self.missed_kwh.get(kind, 0.0) + self.total(1, amounts_kwh)

    def missed(self) -> dict[str, float]:
        """By how many kWh the solution misses each kind of limit or target."""
        return {kind: self.value(amount_kwh).item() for kind, amount_kwh in self.missed_kwh.items()}

    def spend_on_chords(self, prices: Values, x: Expr, points: Floats, values: Floats) -> None:
        """Pay for a convex function of x, as the chords between its values at points. Rows are points."""
        widths, rises = np.diff(points, axis=0), np.diff(values, axis=0)
        shares = [self.variable(0, 1) for _ in widths]
        self.require(x == sum(map(self.times, widths, shares), points[0]))
        self.spend(prices, sum(map(self.times, rises, shares), values[0]))

    def choices(self) -> Choices:
        return {name: self.value(chosen) for name, chosen in self._chosen.items()}

    @property
    def choice_count(self) -> int:
        return len(self._chosen)

    @property
    def is_exact(self) -> bool:
        return all(check() for check in self.checks)

    def parabola(self, name: str, x: Expr) -> Expr:
        """Exactly x², for x from −1 to 1."""
        raise NotImplementedError

    def polyline(self, name: str, x: Expr, points: Floats, values: Floats) -> Expr:
        """Exactly the line through these values of a convex function."""
        raise NotImplementedError

    def _binary(self, count: int) -> Expr:
        raise NotImplementedError

    @abstractmethod
    def _variable(self, low: Floats, high: Floats, guess: float) -> Expr: ...

    @abstractmethod
    def require(self, *constraints: Any) -> None: ...

    @abstractmethod
    def times(self, factors: Values, x: Expr) -> Expr:
        """Entry by entry."""

    @abstractmethod
    def square(self, x: Expr) -> Expr:
        """At least x², for use where less is better. x should be about 1 in size."""

    @abstractmethod
    def total(self, weights: Values, x: Expr) -> Expr:
        """The weighted sum of the entries."""

    @abstractmethod
    def value(self, x: Expr) -> Floats: ...

    @abstractmethod
    def minimise(self, unit: float, limit_s: float) -> float:
        """Returns 0, or the gap if the time limit ended the search. Raises SolveError if there is no solution.

        `unit` is a typical cost of one step.
        """
