"""The one contract between agents and coordinators.

Arrays have the shape (sites, steps). Consumption, import and charging are positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import cvxpy as cp
import numpy as np

from dercosim.models.arrays import Bools, Floats, Ints, Rows
from dercosim.models.plant import SetPoints

LOWEST_LOSS_PRICE = 0.01  # per kWh, so that negative prices do not reward losses
SHORT_OF_TARGET = "the battery cannot reach final_soc within the horizon; optimisers charge it as far as it goes"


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
    breaks_ties: bool = False  # it is too weak to do more, so a planner may ignore it

    def prices(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """Shape (2, sites, steps): what the pull adds to the prices of active and reactive power, at these powers."""
        return np.stack([self.rho_p * (p_kw - self.target_kw), self.rho_q * (q_kvar - self.target_kvar)])


@dataclass(frozen=True)
class Schedule(Rows):
    """Net power and the device set-points behind it."""

    p_kw: Floats
    q_kvar: Floats
    pv_kw: Floats
    energy_kwh: Floats  # after each step
    orders: SetPoints
    loose: Bools  # shape (sites,): the plan wastes stored energy in a way that no device can
    gap: Floats  # shape (sites,): what a planner's time limit left, or 0
    short: Bools  # shape (sites,): its planner found no way to the battery's end target

    @classmethod
    def of(
        cls, p_kw: Floats, q_kvar: Floats, pv_kw: Floats, energy_kwh: Floats, orders: SetPoints, loose: Bools
    ) -> "Schedule":
        return cls(p_kw, q_kvar, pv_kw, energy_kwh, orders, loose, np.zeros(len(loose)), np.zeros_like(loose))

    @classmethod
    def of_storage(cls, power_kw: Floats, energy_kwh: Floats, loose: Bools) -> "Schedule":
        """The schedule of sites that hold nothing but storage."""
        zero = np.zeros_like(power_kw)
        return cls.of(power_kw, zero, zero, energy_kwh, SetPoints.of(zero, zero, power_kw, zero), loose)


@dataclass(frozen=True)
class Offer(Rows):
    """All that sites tell a distributed coordinator before the first round."""

    p_kw: Floats  # net power if they left their devices alone
    q_kvar: Floats
    flexible_kw: Floats  # shape (sites, 1): roughly how far they can move
    flexible_kvar: Floats
    convex: Bools  # shape (sites,): the stated problem is the true one
    heuristic: Bools  # shape (sites,): it answers with a planner that is not convex, and states only that one's plan


@dataclass(frozen=True)
class Statement:
    """A horizon problem in cvxpy, with net power exposed."""

    cost: cp.Expression
    constraints: list[cp.Constraint]
    p_kw: cp.Expression
    q_kvar: cp.Expression
    schedule: Callable[[], Schedule]  # reads the solution
    controls: Sequence[cp.Expression] = ()  # of the standard site: PV's power, then the other set-points


Solver = Callable[[Signal], Schedule]


class Stating(Protocol):
    @property
    def hours(self) -> float:
        """The length of a step."""

    def offer(self) -> Offer: ...

    def statement(self, *, cones: bool = True) -> Statement:
        """The convex problem. Without `cones`, it must be a quadratic programme that is no less strict."""


class Problem(Stating, Protocol):
    """The horizon problems of one or more sites of a kind. It is immutable, and can be sent to a worker."""

    @property
    def is_whole(self) -> bool:
        """Its sites are solved together, and only by its kernel."""

    def __len__(self) -> int: ...

    def take(self, rows: slice | Ints) -> Self: ...

    def cost(self, schedule: Schedule) -> float:
        """What a schedule costs its sites."""

    def kernel(self) -> Solver | None:
        """The kind's own way to answer a signal, if it has one."""

    def tightened(self, schedule: Schedule) -> Self:
        """The problem restricted so that the sites that are loose in `schedule` are less so, or not at all."""

    def rule(self) -> Schedule:
        """What the sites do without optimising. Devices can always follow it."""
