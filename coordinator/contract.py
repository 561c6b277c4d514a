"""What passes between a coordinator and the sites. Arrays have the shape (sites, steps) unless they say otherwise."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from dercosim.agents.contract import LOWEST_LOSS_PRICE, Offer, Schedule, Signal, loss_price
from dercosim.agents.problem import Problem
from dercosim.coordinator.network import Flow
from dercosim.coordinator.pricing import GridPrices
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows

_VIOLATION_PRICE = 1000.0  # times the usual price: limits give way only where nothing else can


@dataclass(frozen=True)
class Task:
    """One horizon that a coordinator is to plan, with the sites' offer and the prices."""

    step: int
    hours: float
    offer: Offer
    import_price: Floats  # shape (steps,)
    applied: int  # how many of the first steps will be applied; the others will be planned again
    rounds: int  # the most that there is time for
    loss_weight: float = 0.5
    repairs: bool = True  # whether to repair a loose cone relaxation, or to report it so that the weight is raised
    min_loss_price: float = LOWEST_LOSS_PRICE

    @cached_property
    def idle(self) -> Floats:
        """Shape (2, sites, steps): the offer's active and reactive power."""
        return np.stack([self.offer.p_kw, self.offer.q_kvar])

    @cached_property
    def size(self) -> Floats:
        """Shape (2, sites, 1): the offer's flexibility in active and reactive power."""
        return np.stack([self.offer.flexible_kw, self.offer.flexible_kvar])

    @property
    def loss_price(self) -> Floats:
        """The price of the grid's losses in each step, which is the import price with a floor."""
        return loss_price(self.import_price, self.min_loss_price)

    @property
    def weighted_loss_price(self) -> Floats:
        """The price of losses in (1 − w)·bills + w·losses, divided by 1 − w so that multipliers are prices."""
        return self.loss_price * max(self.loss_weight / (1 - self.loss_weight), 1e-3)

    @property
    def usual_price(self) -> float:
        """The size of the horizon's prices, by which penalties and tolerances are scaled."""
        return max(float(np.abs(self.import_price).mean()), self.min_loss_price)

    @property
    def violation_price(self) -> float:
        """The price of each kWh by which a limit is broken."""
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
    """A request for the sites' Plans. With no signal, they follow their own rule."""

    signal: Signal | FactoredSignal | None
    exact: bool = True  # sites must repair any plan that their devices could not follow
    series: int = 4  # how many a site must be sent to form the signal; with 0 it needs no link

    def whole(self) -> Signal | None:
        """The signal with a ρ for each site and step, in whichever form it was given."""
        signal = self.signal
        if not isinstance(signal, FactoredSignal):
            return signal
        rho_scale = np.array(signal.rho_scale)
        return Signal(
            target_kw=signal.target_kw,
            target_kvar=signal.target_kvar,
            rho_p=signal.rho_p * rho_scale,
            rho_q=signal.rho_q * rho_scale,
        )


@dataclass(frozen=True)
class Tell:
    """A request to send each site so many series until it confirms them. A site that is not reached falls back."""

    series: int


@dataclass(frozen=True)
class Disclose:
    """A request for the sites' Problems, which only a central controller may see."""


@dataclass(frozen=True)
class EvaluateCost:
    """A request between two dialogues for the ScheduleCost of a schedule, or else of the last answer."""

    schedule: Schedule | None


class ScheduleCost(NamedTuple):
    """What a schedule costs the sites, and how to refer to it later."""

    cost: float  # to all sites together, or NaN if a solver failed
    schedule_id: int  # the number under which they keep the schedule


@dataclass(frozen=True)
class Plans(Rows):
    """The net powers with which the sites answer a signal. The flags have the shape (sites,)."""

    p_kw: Floats
    q_kvar: Floats
    loose: Bools
    repaired: Bools  # the site restricted its problem to make its plan exact
    failed: Bools  # its solver failed, and this is its last good plan or its rule

    @property
    def are_final(self) -> bool:
        """Whether a coordination may end with these plans, as every device can follow its own."""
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
    """What can be said of the plan with which a coordination ended."""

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
    """The loss weight of a coordination and, if it was chosen to be fair, what each side lost against its best."""

    loss_weight: float = np.nan
    site_gain_loss: float = np.nan
    grid_gain_loss: float = np.nan


@dataclass(frozen=True)
class Outcome:
    """How a coordination ended, in the coordinator's own words."""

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
    """An outcome as far as the sites and the power flow bear it out. It ends the loop, when the sites are sent it."""

    task: Task
    flow: Flow  # of the final plans
    schedule_id: int | None = None  # the sites go back to the schedule that they keep under this number
    weight_choice: WeightChoice = field(default_factory=WeightChoice)
    prices: GridPrices | None = None  # the parts of `grid_price` in the steps that will be applied


Request = Ask | Tell | Disclose | EvaluateCost
Reply = Plans | Tell | Sequence[Problem] | ScheduleCost
Dialogue = Generator[Ask | Tell | Disclose, Any, Outcome]
SupervisedRounds = Generator[Request, Any, CheckedOutcome]


class Coordinator(Protocol):
    """A method of coordination. It is made with the Network and its parameters, and lasts for the run.

    A class may set `sees_grid = False` if it is a baseline that ignores the grid, or `is_central = True` to Disclose.
    """

    def coordinate(self, task: Task) -> Generator[Ask | Tell | Disclose, Any, Outcome | Status]:
        """Yield requests, be sent their replies, and return how it ended."""


class SupervisedCoordinator(Protocol):
    """A coordinator whose outcomes are checked, which is what the controller runs."""

    def coordinate(self, task: Task) -> SupervisedRounds: ...

    def save(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...


def run_rounds(rounds: SupervisedRounds, reply: Callable[[Request], Reply]) -> CheckedOutcome:
    """Hold a whole coordination at once, outside any simulation."""
    answer = None
    try:
        while True:
            answer = reply(rounds.send(answer))
    except StopIteration as end:
        outcome: CheckedOutcome = end.value
        return outcome


def site_status(plans: Plans, offer: Offer) -> tuple[Status, str]:
    """The status that the sites' side of a finished coordination allows, and the reason for it."""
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
    """What users are told when the final plan breaks the grid's limits."""
    if offer.heuristic.any():
        return "no plan within the grid's limits was found with the planners that are not convex, though one may exist"
    return "no plan keeps the grid's limits, so the violation was minimised"


HEURISTIC = "a planner that is not convex took part as a heuristic, so a cheaper plan may exist"
FIXED_PLANS = "planners that are not convex kept their own plans, so a cheaper plan may exist"
REPAIRED_STORAGE = "storage would have wasted energy as no device can, so its direction or range of power was fixed"
LOOSE_NETWORK = "higher grid losses would pay, so the plan is a local optimum of the exact AC problem"
NOT_CONVEX = "a site's true problem is not convex, so a cheaper plan may exist"
