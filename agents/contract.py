"""What passes between agents and coordinators.

Arrays have the shape (sites, steps). Consumption, import and charging are positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import cvxpy as cp
import numpy as np

from dercosim.models.numerics.arrays import Bools, Floats, Rows
from dercosim.models.site.plant import SetPoints

LOWEST_LOSS_PRICE = 0.01  # per kWh by default, so that negative prices do not reward losses
# Energy left at a horizon's end is worth this share of the usual price, so that it is stored rather than curtailed.
END_VALUE = 1e-3


def usual_price(*prices: Floats) -> float:
    """The size of a horizon's prices, by which penalties and tolerances are scaled."""
    return float(np.abs(prices).max(axis=0).mean()) or LOWEST_LOSS_PRICE


def loss_price(import_price: Floats, min_loss_price: float = LOWEST_LOSS_PRICE) -> Floats:
    return np.maximum(import_price, min_loss_price)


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
    def of_power(cls, p_kw: Floats, q_kvar: Floats) -> "Schedule":
        """The schedule of sites that are ordered their net power."""
        zero, loose = np.zeros_like(p_kw), np.zeros(len(p_kw), dtype=bool)
        return cls.of(p_kw, q_kvar, zero, zero, SetPoints.of(zero, zero, p_kw, q_kvar), loose)

    @classmethod
    def of_storage(cls, power_kw: Floats, energy_kwh: Floats, loose: Bools) -> "Schedule":
        """The schedule of sites that hold nothing but storage."""
        return replace(cls.of_power(power_kw, np.zeros_like(power_kw)), energy_kwh=energy_kwh, loose=loose)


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

    hours: float  # of one step
    cost: cp.Expression
    constraints: list[cp.Constraint]
    p_kw: cp.Expression
    q_kvar: cp.Expression
    schedule: Callable[[], Schedule]  # reads the solution
    controls: Sequence[cp.Expression] = ()  # of the standard site: PV's power, then the other set-points

    @classmethod
    def of_power(
        cls,
        hours: float,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        p_kw: cp.Expression,
        q_kvar: cp.Expression,
    ) -> "Statement":
        """The statement of sites that are ordered their net power."""
        return cls(
            hours,
            cost,
            list(constraints),
            p_kw,
            q_kvar,
            lambda: Schedule.of_power(np.array(p_kw.value), np.array(q_kvar.value)),
        )


Solver = Callable[[Signal], Schedule]


class Stating(Protocol):
    def offer(self) -> Offer: ...

    def statement(self, *, cones: bool = True) -> Statement: ...
