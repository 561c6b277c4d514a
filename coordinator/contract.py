"""What passes between a coordinator and the sites. Arrays have the shape (sites, steps) unless they say otherwise."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from dercosim.agents.contract import LOWEST_LOSS_PRICE, Offer, Problem, Schedule, Signal, loss_price
from dercosim.models.arrays import Bools, Floats, Ints, Rows
from dercosim.models.limits import Limits
from dercosim.models.tree import L, Tree, V

_VIOLATION_PRICE = 1000.0  # times the usual price: limits give way only where nothing else can


@dataclass(frozen=True)
class Network:
    """All that a coordinator knows of the grid."""

    tree: Tree
    limits: Limits
    nodes: Ints  # of the sites

    def flow(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        return self.tree.flow(self.tree.gather(self.nodes, p_kw), self.tree.gather(self.nodes, q_kvar))

    def losses_kw(self, flow: Floats) -> Floats:
        return flow[..., L] @ self.tree.r + flow[..., V] @ self.tree.g_loss


@dataclass(frozen=True)
class Task:
    """One horizon to coordinate."""

    step: int
    hours: float
    offer: Offer
    import_price: Floats  # shape (steps,)
    applied: int  # how many of the first steps will be applied; the others will be planned again
    loss_weight: float = 0.5

    @property
    def weighted_loss_price(self) -> Floats:
        """The objective (1 − w)·bills + w·losses, divided by 1 − w so that multipliers are prices."""
        return loss_price(self.import_price) * max(self.loss_weight / (1 - self.loss_weight), 1e-3)

    @property
    def usual_price(self) -> float:
        return max(float(np.abs(self.import_price).mean()), LOWEST_LOSS_PRICE)

    @property
    def violation_price(self) -> float:
        return _VIOLATION_PRICE * self.usual_price


@dataclass(frozen=True)
class Ask:
    """Asks for Plans. With no signal, sites follow their own rule."""

    signal: Signal | None
    exact: bool  # sites must repair any plan that their devices could not follow


@dataclass(frozen=True)
class Disclose:
    """Asks for the sites' Problems, which only a central controller may see."""


@dataclass(frozen=True)
class Appraise:
    """Asks for an Appraisal of a schedule, or else of the last answer. The sites then begin afresh."""

    schedule: Schedule | None


class Appraisal(NamedTuple):
    cost: float  # to all sites together
    kept: int  # the number under which they keep the schedule


@dataclass(frozen=True)
class Plans(Rows):
    """The sites' answer. The flags have the shape (sites,)."""

    p_kw: Floats
    q_kvar: Floats
    loose: Bools
    repaired: Bools  # the site restricted its problem to make its plan exact
    failed: Bools  # its solver failed, and this is its last good plan or its rule


class Status(StrEnum):
    OPTIMAL = "optimal"
    FEASIBLE = "feasible"  # within the limits, with no proof that nothing is cheaper
    RULE = "rule"  # nothing was optimised
    INFEASIBLE = "infeasible"  # the limits cannot be met, and the violation is the least that was found
    ROUND_LIMIT = "round_limit"
    FAILED = "failed"

    @property
    def converged(self) -> bool:
        return self not in (Status.ROUND_LIMIT, Status.FAILED)


class Residuals(NamedTuple):
    """How far one round of ADMM is from the end."""

    primal_kw: float  # the largest difference between a site's plan and the network's
    dual_price: float  # the mean difference between the prices that sites acted on and the network's


class Weighing(NamedTuple):
    """The weight of a coordination. If it was chosen to be fair, what each side lost against its own best."""

    loss_weight: float = np.nan
    site_gain_loss: float = np.nan
    grid_gain_loss: float = np.nan


@dataclass(frozen=True)
class Outcome:
    status: Status
    iterations: int
    flow: Floats  # the power flow of the final plans, shape (steps, nodes, 4)
    reason: str = ""  # why the status is not optimal
    grid_price: Floats | None = None  # what the grid adds to the price of power, shape (steps, nodes)
    residuals: Sequence[Residuals] = ()
    schedule: Schedule | None = None  # if None, each site keeps its last answer
    kept: int | None = None  # or goes back to the schedule of this appraisal
    is_tight: bool = True  # it solves the cone relaxation too
    lower_bound: float = np.nan  # on the objective over 1 − w, from the relaxations
    weighing: Weighing = field(default_factory=Weighing)


Request = Ask | Disclose | Appraise
Reply = Plans | Sequence[Problem] | Appraisal
Dialogue = Generator[Request, Any, Outcome]


class Coordinator(Protocol):
    def coordinate(self, task: Task) -> Dialogue:
        """Yield requests, be sent their replies, and return the outcome."""


def judge(plans: Plans, offer: Offer) -> tuple[Status, str]:
    """The status that the sites' side of a finished coordination allows."""
    if plans.failed.any():
        return Status.FAILED, "a site's solver failed, so it kept its last good plan or its own rule"
    if offer.heuristic.any():
        return Status.FEASIBLE, HEURISTIC
    if plans.repaired.any():
        return Status.FEASIBLE, REPAIRED_STORAGE
    if not offer.convex.all():
        return Status.FEASIBLE, NOT_CONVEX
    return Status.OPTIMAL, ""


def unfittable(offer: Offer) -> str:
    if offer.heuristic.any():
        return "no plan within the grid's limits was found with the planners that are not convex, though one may exist"
    return "no plan keeps the grid's limits, so the violation was minimised"


HEURISTIC = "a planner that is not convex took part as a heuristic, so a cheaper plan may exist"
FIXED_PLANS = "planners that are not convex kept their own plans, so a cheaper plan may exist"
REPAIRED_STORAGE = "storage would have wasted energy as no device can, so its direction or range of power was fixed"
LOOSE_NETWORK = "higher grid losses would pay, so the plan is a local optimum of the exact AC problem"
NOT_CONVEX = "the export price exceeds the import price, so meters' directions were fixed"
