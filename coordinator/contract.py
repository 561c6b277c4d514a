"""What passes between a coordinator and the sites. Arrays have the shape (sites, steps) unless they say otherwise."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from dercosim.agents.contract import LOWEST_LOSS_PRICE, Offer, Schedule, Signal, loss_price
from dercosim.agents.problem import Problem
from dercosim.models.checkpointing import Saved
from dercosim.models.network.limits import Limits
from dercosim.models.network.marginal import marginal_costs
from dercosim.models.network.tree import L, Tree, V
from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows

if TYPE_CHECKING:
    from dercosim.coordinator.execution.workers import Workers

_VIOLATION_PRICE = 1000.0  # times the usual price: limits give way only where nothing else can


@dataclass(frozen=True)
class Network:
    """All that a coordinator knows of the grid."""

    tree: Tree
    limits: Limits
    nodes: Ints  # of the sites
    workers: "Workers | None" = None  # among which a network step can be shared

    def flow(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        return self.tree.flow(self.tree.gather(self.nodes, p_kw), self.tree.gather(self.nodes, q_kvar))

    def losses_kw(self, flow: Floats) -> Floats:
        return flow[..., L] @ self.tree.r + flow[..., V] @ self.tree.g_loss

    def excess_kw(self, flow: Floats) -> Floats:
        """Shape (steps, limits): roughly the power that must move for each limit to hold. Below 0, the room left."""
        return self.limits.overshoots(flow)

    def keeps_limits(self, flow: Floats) -> bool:
        return bool((self.limits.excess(flow) <= self.limits.tolerance).all())

    def prices(self, flow: Floats, limit_prices: Floats, loss_price: Floats) -> tuple[Floats, Floats]:
        """What one more kWh, and kvarh, at each site costs through these prices of the limits and of losses."""
        costs = marginal_costs(self.tree, self.limits, flow, limit_prices, loss_price)[:, self.nodes]
        return costs[..., 0].T, costs[..., 1].T


@dataclass(frozen=True)
class Task:
    """One horizon to coordinate."""

    step: int
    hours: float
    offer: Offer
    import_price: Floats  # shape (steps,)
    applied: int  # how many of the first steps will be applied; the others will be planned again
    rounds: int  # the most that there is time for
    loss_weight: float = 0.5
    repairs: bool = True  # a loose cone relaxation; or else it is reported, so that the loss weight can be raised
    min_loss_price: float = LOWEST_LOSS_PRICE

    @cached_property
    def idle(self) -> Floats:
        """Shape (2, sites, steps): the offer's active and reactive power."""
        return np.stack([self.offer.p_kw, self.offer.q_kvar])

    @cached_property
    def size(self) -> Floats:
        """Shape (2, sites, 1): the offer's flexibility in both."""
        return np.stack([self.offer.flexible_kw, self.offer.flexible_kvar])

    @property
    def loss_price(self) -> Floats:
        return loss_price(self.import_price, self.min_loss_price)

    @property
    def weighted_loss_price(self) -> Floats:
        """The objective (1 − w)·bills + w·losses, divided by 1 − w so that multipliers are prices."""
        return self.loss_price * max(self.loss_weight / (1 - self.loss_weight), 1e-3)

    @property
    def usual_price(self) -> float:
        return max(float(np.abs(self.import_price).mean()), self.min_loss_price)

    @property
    def violation_price(self) -> float:
        return _VIOLATION_PRICE * self.usual_price


@dataclass(frozen=True)
class FactoredSignal(Rows):
    """A Signal whose ρ is each site's times each step's. It is half as much to send to a worker."""

    target_kw: Floats
    target_kvar: Floats
    rho_p: Floats  # shape (sites, 1), as is the next
    rho_q: Floats
    rho_scale: tuple[float, ...]


@dataclass(frozen=True)
class Ask:
    """Asks for Plans. With no signal, sites follow their own rule."""

    signal: Signal | FactoredSignal | None
    exact: bool = True  # sites must repair any plan that their devices could not follow
    series: int = 4  # how many a site must be sent to form the signal; with 0 it needs no link

    def whole(self) -> Signal | None:
        if not isinstance(own := self.signal, FactoredSignal):
            return own
        return Signal(
            own.target_kw, own.target_kvar, own.rho_p * np.array(own.rho_scale), own.rho_q * np.array(own.rho_scale)
        )


@dataclass(frozen=True)
class Tell:
    """Sends each site so many series, and again until it confirms them. A site that is not reached falls back."""

    series: int


@dataclass(frozen=True)
class Disclose:
    """Asks for the sites' Problems, which only a central controller may see."""


@dataclass(frozen=True)
class EvaluateCost:
    """Between two dialogues, asks for an Appraisal of a schedule, or else of the last answer."""

    schedule: Schedule | None


class ScheduleCost(NamedTuple):
    cost: float  # to all sites together, or NaN if a solver failed
    kept: int  # the number under which they keep the schedule


@dataclass(frozen=True)
class Plans(Rows):
    """The sites' answer. The flags have the shape (sites,)."""

    p_kw: Floats
    q_kvar: Floats
    loose: Bools
    repaired: Bools  # the site restricted its problem to make its plan exact
    failed: Bools  # its solver failed, and this is its last good plan or its rule

    @property
    def are_final(self) -> bool:
        """A coordination may end with them."""
        return not self.loose.any()


@dataclass(frozen=True)
class ReceivedPlans(Plans):
    """The latest plans that came through an imperfect channel. For a site not yet heard, what it is expected to do."""

    answered: Signal
    fresh: Bools  # it arrived in this round
    age: Ints  # rounds since its signal was sent
    silent: Bools  # it is no longer waited for
    awaited: Bools  # it has not been heard yet, and is

    @property
    def are_final(self) -> bool:
        return not ((self.loose & ~self.silent) | self.awaited).any()


class Status(StrEnum):
    OPTIMAL = "optimal"
    FEASIBLE = "feasible"  # within the limits, with no proof that nothing is cheaper
    RULE = "rule"  # nothing was optimised
    INFEASIBLE = "infeasible"  # the limits cannot be met, and the violation is the least that was found
    ROUND_LIMIT = "round_limit"
    FALLBACK = "fallback"  # some sites were out of reach
    FAILED = "failed"

    @property
    def converged(self) -> bool:
        return self not in (Status.ROUND_LIMIT, Status.FALLBACK, Status.FAILED)


class Residuals(NamedTuple):
    """How far one round of ADMM is from the end."""

    primal_kw: float  # the largest difference between a site's plan and the network's
    dual_price: float  # the mean difference between the prices that sites acted on and the network's


class WeightChoice(NamedTuple):
    """The weight of a coordination. If it was chosen to be fair, what each side lost against its own best."""

    loss_weight: float = np.nan
    site_gain_loss: float = np.nan
    grid_gain_loss: float = np.nan


@dataclass(frozen=True)
class Outcome:
    """How a coordination ended."""

    status: Status
    reason: str = ""  # why the status is not optimal
    _: KW_ONLY
    limit_prices: Floats | None = None  # the multipliers of the limits, shape (steps, limits)
    grid_price: Floats | None = None  # what they and losses add to the price of power, shape (steps, nodes)
    schedule: Schedule | None = None  # if None, each site keeps its last answer
    iterations: int = 0  # if they are more than its rounds
    residuals: Sequence[Residuals] = ()
    is_tight: bool = True  # it solves the cone relaxation too
    lower_bound: float = np.nan  # on the objective over 1 − w, from the relaxations


@dataclass(frozen=True, kw_only=True)
class CheckedOutcome(Outcome):
    """An outcome as far as the sites and the power flow bear it out."""

    flow: Floats  # of the final plans, shape (steps, nodes, 4)
    kept: int | None = None  # the sites go back to the schedule of this appraisal
    weight_choice: WeightChoice = field(default_factory=WeightChoice)


Request = Ask | Tell | Disclose | EvaluateCost
Reply = Plans | Tell | Sequence[Problem] | ScheduleCost
Dialogue = Generator[Ask | Tell | Disclose, Any, Outcome]
SupervisedRounds = Generator[Request, Any, CheckedOutcome]


class Coordinator(Protocol):
    """It is made with the Network and its parameters, and lasts for the run.

    A class may set `sees_grid = False` if it is a baseline that ignores the grid, or `is_central = True` to Disclose.
    """

    def coordinate(self, task: Task) -> Generator[Ask | Tell | Disclose, Any, Outcome | Status]:
        """Yield requests, be sent their replies, and return how it ended."""


class SupervisedCoordinator(Protocol):
    """What the controller runs: a coordinator under supervision."""

    def coordinate(self, task: Task) -> SupervisedRounds: ...

    def save(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...


def run_rounds(proceedings: SupervisedRounds, reply: Callable[[Request], Reply]) -> CheckedOutcome:
    """Hold a whole coordination at once, outside any simulation."""
    answer = None
    try:
        while True:
            answer = reply(proceedings.send(answer))
    except StopIteration as end:
        ruling: CheckedOutcome = end.value
        return ruling


def site_status(plans: Plans, offer: Offer) -> tuple[Status, str]:
    """The status that the sites' side of a finished coordination allows."""
    if plans.failed.any():
        return Status.FAILED, "a site's solver failed, so it kept its last good plan or its own rule"
    if offer.heuristic.any():
        return Status.FEASIBLE, HEURISTIC
    if not offer.convex.all():
        return Status.FEASIBLE, NOT_CONVEX
    if plans.repaired.any():
        return Status.FEASIBLE, REPAIRED_STORAGE
    return Status.OPTIMAL, ""


def infeasible_reason(offer: Offer) -> str:
    if offer.heuristic.any():
        return "no plan within the grid's limits was found with the planners that are not convex, though one may exist"
    return "no plan keeps the grid's limits, so the violation was minimised"


HEURISTIC = "a planner that is not convex took part as a heuristic, so a cheaper plan may exist"
FIXED_PLANS = "planners that are not convex kept their own plans, so a cheaper plan may exist"
REPAIRED_STORAGE = "storage would have wasted energy as no device can, so its direction or range of power was fixed"
LOOSE_NETWORK = "higher grid losses would pay, so the plan is a local optimum of the exact AC problem"
NOT_CONVEX = "a site's true problem is not convex, so a cheaper plan may exist"
