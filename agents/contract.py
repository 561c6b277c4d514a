"""The one contract between agents and coordinators.

Arrays have the shape (sites, steps). Consumption, import and charging are positive.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import cvxpy as cp
import numpy as np

from dercosim.models.arrays import Bools, Floats, Ints, Rows
from dercosim.models.plant import SetPoints

LOWEST_LOSS_PRICE = 0.01  # per kWh, so that negative prices do not reward losses


def loss_price(import_price: Floats) -> Floats:
    return np.maximum(import_price, LOWEST_LOSS_PRICE)


@dataclass(frozen=True)
class Signal(Rows):
    """A pull on net power. A site adds Σ hours·(ρp/2·(p − target)² + ρq/2·(q − target)²) to its own cost.

    A price λ and a proposal p̄ travel in one array, as the target p̄ − λ/ρ.
    """

    target_kw: Floats
    target_kvar: Floats
    rho_p: Floats
    rho_q: Floats


@dataclass(frozen=True)
class Schedule(Rows):
    """Net power and the device set-points behind it."""

    p_kw: Floats
    q_kvar: Floats
    pv_kw: Floats
    energy_kwh: Floats  # after each step
    orders: SetPoints
    loose: Bools  # shape (sites,): the plan wastes stored energy in a way that no device can

    @classmethod
    def of_storage(cls, power_kw: Floats, energy_kwh: Floats, loose: Bools) -> "Schedule":
        """The schedule of sites that hold nothing but storage."""
        zero = np.zeros_like(power_kw)
        return cls(power_kw, zero, zero, energy_kwh, SetPoints(zero, zero, power_kw, zero, zero + np.nan), loose)


@dataclass(frozen=True)
class Offer(Rows):
    """All that sites tell a distributed coordinator before the first round."""

    p_kw: Floats  # net power if they left their devices alone
    q_kvar: Floats
    flexible_kw: Floats  # shape (sites, 1): roughly how far they can move
    flexible_kvar: Floats
    convex: Bools  # shape (sites,): the stated problem is the true one


@dataclass(frozen=True)
class Statement:
    """A horizon problem in cvxpy, with net power exposed."""

    cost: cp.Expression
    constraints: list[cp.Constraint]
    p_kw: cp.Expression
    q_kvar: cp.Expression
    schedule: Callable[[], Schedule]  # reads the solution


Solver = Callable[[Signal], Schedule]


class Problem(Protocol):
    """The horizon problems of one or more sites of a kind. It is immutable, and can be sent to a worker."""

    @property
    def hours(self) -> float:
        """The length of a step."""

    def __len__(self) -> int: ...

    def take(self, rows: slice | Ints) -> Self: ...

    def offer(self) -> Offer: ...

    def statement(self, *, cones: bool = True) -> Statement:
        """The convex problem. Without `cones`, it must be a quadratic programme that is no less strict."""

    def kernel(self) -> Solver | None:
        """A faster solver for the statement under a signal, if the kind has one."""

    def tightened(self, schedule: Schedule) -> Self:
        """The problem restricted so that the sites that are loose in `schedule` cannot be so again."""

    def rule(self) -> Schedule:
        """What the sites do without optimising. Devices can always follow it."""
