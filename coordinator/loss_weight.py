"""The loss weight of a coordination: as given, raised until the cones are tight, or fair (Tziovani 2023, 4.4)."""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from dercosim.coordinator.contract import (
    CheckedOutcome,
    EvaluateCost,
    Request,
    ScheduleCost,
    Status,
    SupervisedCoordinator,
    SupervisedRounds,
    Task,
    WeightChoice,
)
from dercosim.coordinator.network import Network
from dercosim.models.checkpointing import Saved

_TOLERANCE = 1e-3  # σ, the width at which bisection ends
HIGHEST_WEIGHT = 0.999  # stands for 1, at which bills would not count at all

_RAISED = "the cone relaxation was loose, so the loss weight was raised until it was tight"
_UNFINISHED = "a solve in the search for the weight did not finish, so the weight may not be the fair one"


class _WeightTrial(NamedTuple):
    """One whole coordination at one weight, and what it costs each side."""

    weight: float
    outcome: CheckedOutcome
    site_cost: float  # F1
    loss_cost: float  # F2

    @property
    def is_sound(self) -> bool:
        """Whether its costs can be relied on. A loose relaxation still bounds its side's cost."""
        return self.outcome.status.converged or not self.outcome.is_tight


class LossWeightSearch:
    """A coordinator that sets the loss weight for another, and tries several if it must search for one.

    The low, middle and high weights each have a coordinator of their own, for their warm starts.
    """

    def __init__(
        self,
        network: Network,
        make_coordinator: Callable[[], SupervisedCoordinator],
        weight: float | Literal["fair"],
        *,
        raises_weight: bool,
    ) -> None:
        """With `raises_weight`, a higher weight repairs a loose cone, and not the coordinator."""
        self._network = network
        self._make_coordinator = make_coordinator
        self._weight = weight
        self._raises_weight = raises_weight
        self._coordinators: dict[str, SupervisedCoordinator] = {}
        self._coordinator("middle")  # compiles it, outside any coordination's time
        self._iterations = 0
        self._are_costed = True  # all trials of this coordination

    def coordinate(self, task: Task) -> SupervisedRounds:
        """Coordinate at the weight that is given or found. The outcome counts the iterations of all trials."""
        if self._weight != "fair" and not self._raises_weight:
            outcome = yield from self._coordinator("middle").coordinate(replace(task, loss_weight=self._weight))
            return replace(outcome, task=task, weight_choice=WeightChoice(self._weight))
        self._iterations = 0
        self._are_costed = True
        if self._weight == "fair":
            outcome = yield from self._find_fair_weight(task)
        else:
            outcome = yield from self._find_tight_weight(task, self._weight)
        return replace(outcome, task=task, iterations=self._iterations)

    def save(self) -> Saved:
        return {role: coordinator.save() for role, coordinator in self._coordinators.items()}

    def restore(self, saved: Saved) -> None:
        for role, state in saved.items():
            self._coordinator(role).restore(state)

    def _coordinator(self, role: str) -> SupervisedCoordinator:
        if role not in self._coordinators:
            self._coordinators[role] = self._make_coordinator()
        return self._coordinators[role]

    def _find_tight_weight(self, task: Task, weight: float) -> SupervisedRounds:
        """Find the least weight, from the given one up, at which the relaxation is tight (Algorithm 3)."""
        first = yield from self._try_weight(task, weight, "low")
        if first.outcome.is_tight:
            return replace(first.outcome, weight_choice=WeightChoice(weight))
        best = yield from self._bisect(task, weight, lambda trial: True)
        if best is None:
            best = yield from self._try_weight(task, HIGHEST_WEIGHT, "high")
        if not best.outcome.is_tight:  # no weight helps
            best = yield from self._try_weight(task, weight, "last resort")
        outcome = replace(best.outcome, weight_choice=WeightChoice(best.weight), lower_bound=first.outcome.lower_bound)
        if outcome.status == Status.OPTIMAL:
            return replace(outcome, status=Status.FEASIBLE, reason=_RAISED)
        return outcome

    def _find_fair_weight(self, task: Task) -> SupervisedRounds:
        """Find the weight at which sites and grid lose equally against their best (Algorithm 4, eqs. 4.20, 4.21)."""
        for_sites = yield from self._try_weight(task, 0, "low")
        for_grid = yield from self._try_weight(task, HIGHEST_WEIGHT, "high")

        def weight_choice(trial: _WeightTrial) -> WeightChoice:
            return WeightChoice(
                loss_weight=trial.weight,
                site_gain_loss=trial.site_cost - for_sites.site_cost,
                grid_gain_loss=trial.loss_cost - for_grid.loss_cost,
            )

        def sites_lose_more(trial: _WeightTrial) -> bool:
            choice = weight_choice(trial)
            return choice.site_gain_loss > choice.grid_gain_loss

        best = yield from self._bisect(task, 0, sites_lose_more)
        if best is None:
            best = for_grid
        if self._raises_weight and not best.outcome.is_tight:
            best = yield from self._try_weight(task, HIGHEST_WEIGHT, "last resort")
        outcome = replace(best.outcome, weight_choice=weight_choice(best))
        is_sound = self._are_costed and for_sites.is_sound and for_grid.is_sound
        if outcome.status == Status.OPTIMAL and not is_sound:
            return replace(outcome, status=Status.FEASIBLE, reason=_UNFINISHED)
        return outcome

    def _bisect(
        self, task: Task, low: float, is_enough: Callable[[_WeightTrial], bool]
    ) -> Generator[Request, Any, _WeightTrial | None]:
        """Bisect between a weight and 1. Return the last trial that was enough, rather than the last one solved."""
        high = 1.0
        best = None
        while high - low >= _TOLERANCE:
            middle = (low + high) / 2
            trial = yield from self._try_weight(task, min(middle, HIGHEST_WEIGHT), "middle")
            if (trial.outcome.is_tight or not self._raises_weight) and is_enough(trial):
                high = middle
                best = trial
            else:
                low = middle
        return best

    def _try_weight(self, task: Task, weight: float, role: str) -> Generator[Request, Any, _WeightTrial]:
        """Coordinate at one weight, and have the sites cost and keep the schedule."""
        repairs = not self._raises_weight or role == "last resort"
        outcome = yield from self._coordinator(role).coordinate(replace(task, loss_weight=weight, repairs=repairs))
        evaluation: ScheduleCost = yield EvaluateCost(outcome.schedule)
        self._iterations += outcome.iterations
        if math.isnan(evaluation.cost):
            self._are_costed = False
        return _WeightTrial(
            weight=weight,
            outcome=replace(outcome, schedule_id=evaluation.schedule_id),
            site_cost=evaluation.cost,
            loss_cost=task.hours * float(task.loss_price @ self._network.losses_kw(outcome.flow)),
        )
