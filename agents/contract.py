"""The records that pass between agents and coordinators.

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
    """Return the typical size of a horizon's prices, by which penalties and tolerances are scaled.

    It is the mean of the largest absolute price in each step, or `LOWEST_LOSS_PRICE` if all prices are zero.
    """
    largest_prices = np.abs(prices).max(axis=0)
    return float(largest_prices.mean()) or LOWEST_LOSS_PRICE


def loss_price(import_price: Floats, min_loss_price: float = LOWEST_LOSS_PRICE) -> Floats:
    """Return the price of a kWh of losses: the import price, but no less than `min_loss_price`."""
    return np.maximum(import_price, min_loss_price)


@dataclass(frozen=True)
class Signal(Rows):
    """A coordinator's proximal penalty, which pulls each site's net power toward a target.

    A site adds Σ hours·(ρp/2·(p − target_kw)² + ρq/2·(q − target_kvar)²) to its own cost. A price λ and a proposed
    power p̄ travel in one array, as the target p̄ − λ/ρ.
    """

    target_kw: Floats
    target_kvar: Floats
    rho_p: Floats
    rho_q: Floats
    breaks_ties: bool = False  # the penalty is too weak to do more than break ties, so a planner may ignore it

    def prices(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """Return what the penalty adds to the prices of active and reactive power, at these powers.

        The result has the shape (2, sites, steps).
        """
        active_price = self.rho_p * (p_kw - self.target_kw)
        reactive_price = self.rho_q * (q_kvar - self.target_kvar)
        return np.stack([active_price, reactive_price])


@dataclass(frozen=True)
class Schedule(Rows):
    """The net power that sites plan over a horizon, and the device set-points behind it."""

    p_kw: Floats
    q_kvar: Floats
    pv_kw: Floats
    energy_kwh: Floats  # after each step
    orders: SetPoints
    loose: Bools  # shape (sites,): the plan wastes stored energy in a way that no device can
    gap: Floats  # shape (sites,): the optimality gap that a planner's time limit left, or 0
    short: Bools  # shape (sites,): the site's planner found no way to the battery's end target

    @classmethod
    def of(
        cls, p_kw: Floats, q_kvar: Floats, pv_kw: Floats, energy_kwh: Floats, orders: SetPoints, loose: Bools
    ) -> "Schedule":
        """Return a schedule that has no optimality gap and misses no end target."""
        return cls(
            p_kw=p_kw,
            q_kvar=q_kvar,
            pv_kw=pv_kw,
            energy_kwh=energy_kwh,
            orders=orders,
            loose=loose,
            gap=np.zeros(len(loose)),
            short=np.zeros_like(loose),
        )

    @classmethod
    def of_power(cls, p_kw: Floats, q_kvar: Floats) -> "Schedule":
        """Return the schedule of sites whose only set-point is their net power."""
        zero = np.zeros_like(p_kw)
        orders = SetPoints.of(pv_cap_kw=zero, pv_kvar=zero, battery_kw=p_kw, battery_kvar=q_kvar)
        loose = np.zeros(len(p_kw), dtype=bool)
        return cls.of(p_kw=p_kw, q_kvar=q_kvar, pv_kw=zero, energy_kwh=zero, orders=orders, loose=loose)

    @classmethod
    def of_storage(cls, power_kw: Floats, energy_kwh: Floats, loose: Bools) -> "Schedule":
        """Return the schedule of sites that hold nothing but storage."""
        schedule = cls.of_power(power_kw, np.zeros_like(power_kw))
        return replace(schedule, energy_kwh=energy_kwh, loose=loose)


@dataclass(frozen=True)
class Offer(Rows):
    """The sites' idle power and flexibility, which is all that a distributed coordinator knows before its first round.

    It is no offer on the market: that is a `Bid`.
    """

    p_kw: Floats  # net power if the sites left their devices alone
    q_kvar: Floats
    flexible_kw: Floats  # shape (sites, 1): roughly how far each site can move its power
    flexible_kvar: Floats
    convex: Bools  # shape (sites,): the stated problem is the true one
    heuristic: Bools  # shape (sites,): the site answers with a non-convex planner, and states only that planner's plan


@dataclass(frozen=True)
class Statement:
    """A horizon problem formulated in cvxpy, with the sites' net power exposed."""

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
        """Return the statement of sites whose only set-point is their net power."""

        def schedule() -> Schedule:
            return Schedule.of_power(np.array(p_kw.value), np.array(q_kvar.value))

        return cls(hours=hours, cost=cost, constraints=list(constraints), p_kw=p_kw, q_kvar=q_kvar, schedule=schedule)


Solver = Callable[[Signal], Schedule]


class HasStatement(Protocol):
    """The part of a `Problem` that a general convex solver needs."""

    def offer(self) -> Offer: ...

    def statement(self, *, cones: bool = True) -> Statement: ...
