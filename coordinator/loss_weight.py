"""The loss weight of a coordination: as given, raised until the cones are tight, or fair (Tziovani 2023, 4.4)."""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from dercosim.coordinator.contract import (
    CheckedOutcome,
    EvaluateCost,
    Network,
    Request,
    ScheduleCost,
    Status,
    SupervisedCoordinator,
    SupervisedRounds,
    Task,
    WeightChoice,
)
from dercosim.models.checkpointing import Saved

_TOLERANCE = 1e-3  # σ
HIGHEST_WEIGHT = 0.999  # stands for 1, at which bills would not count at all

_RAISED = "the cone relaxation was loose, so the loss weight was raised until it was tight"


class _Trial(NamedTuple):
    weight: float
    ruling: CheckedOutcome
    site_cost: float  # F1
    loss_cost: float  # F2


_Trying = Generator[Request, Any, _Trial]


class Weighted:
    def __init__(
        self,
        network: Network,
        make: Callable[[], SupervisedCoordinator],
        weight: float | Literal["fair"],
        *,
        raises: bool,
    ) -> None:
        """With `raises`, the weight repairs a loose cone, and not the coordinator.

        Each end of the weights has a coordinator of its own, for their warm starts.
        """
        self._network, self._weight, self._raises = network, weight, raises
        self._make = make
        self._made: dict[str, SupervisedCoordinator] = {}
        self._coordinator("middle")  # compiles it, outside any coordination's time
        self._iterations = 0
        self._are_costed = True  # all trials of this coordination

    def coordinate(self, task: Task) -> SupervisedRounds:
        if self._weight != "fair" and not self._raises:
            ruling = yield from self._coordinator("middle").coordinate(replace(task, loss_weight=self._weight))
            return replace(ruling, weight_choice=WeightChoice(self._weight))
        self._iterations = 0
        self._are_costed = True
        if self._weight == "fair":
            ruling = yield from self._fair(task)
        else:
            ruling = yield from self._tight(task, self._weight)
        return replace(ruling, iterations=self._iterations)

    def save(self) -> Saved:
        return {role: each.save() for role, each in self._made.items()}

    def restore(self, saved: Saved) -> None:
        for role, own in saved.items():
            self._coordinator(role).restore(own)

    def _coordinator(self, role: str) -> SupervisedCoordinator:
        if role not in self._made:
            self._made[role] = self._make()
        return self._made[role]

    def _tight(self, task: Task, weight: float) -> SupervisedRounds:
        """Algorithm 3: the least weight, from the given one up, at which the relaxation is tight."""
        given = yield from self._try(task, weight, "low")
        if given.ruling.is_tight:
            return replace(given.ruling, weight_choice=WeightChoice(weight))
        if (best := (yield from self._bisect(task, weight, lambda trial: True))) is None:
            best = yield from self._try(task, HIGHEST_WEIGHT, "high")
        if not best.ruling.is_tight:  # no weight helps
            best = yield from self._try(task, weight, "last resort")
        ruling = replace(best.ruling, weight_choice=WeightChoice(best.weight), lower_bound=given.ruling.lower_bound)
        return replace(ruling, status=Status.FEASIBLE, reason=_RAISED) if ruling.status == Status.OPTIMAL else ruling

    def _fair(self, task: Task) -> SupervisedRounds:
        """Algorithm 4: the weight at which sites and grid lose equally against their own best (eqs. 4.20, 4.21)."""
        for_sites = yield from self._try(task, 0, "low")
        for_grid = yield from self._try(task, HIGHEST_WEIGHT, "high")

        def weight_choice(trial: _Trial) -> WeightChoice:
            return WeightChoice(
                trial.weight, trial.site_cost - for_sites.site_cost, trial.loss_cost - for_grid.loss_cost
            )

        best = (
            yield from self._bisect(
                task, 0, lambda t: weight_choice(t).site_gain_loss > weight_choice(t).grid_gain_loss
            )
        ) or for_grid
        if self._raises and not best.ruling.is_tight:
            best = yield from self._try(task, HIGHEST_WEIGHT, "last resort")
        ruling = replace(best.ruling, weight_choice=weight_choice(best))
        is_sound = self._are_costed and all(self._is_sound(end) for end in (for_sites, for_grid))
        if ruling.status == Status.OPTIMAL and not is_sound:
            reason = "a solve in the search for the weight did not finish, so the weight may not be the fair one"
            return replace(ruling, status=Status.FEASIBLE, reason=reason)
        return ruling

    def _is_sound(self, trial: _Trial) -> bool:
        """A loose relaxation still bounds its side's cost."""
        return trial.ruling.status.converged or not trial.ruling.is_tight

    def _bisect(
        self, task: Task, low: float, is_enough: Callable[[_Trial], bool]
    ) -> Generator[Request, Any, _Trial | None]:
        """The last trial that was enough, rather than the last one solved."""
        high, best = 1.0, None
        while high - low >= _TOLERANCE:
            trial = yield from self._try(task, min((low + high) / 2, HIGHEST_WEIGHT), "middle")
            if (trial.ruling.is_tight or not self._raises) and is_enough(trial):
                high, best = (low + high) / 2, trial
            else:
                low = (low + high) / 2
        return best

    def _try(self, task: Task, weight: float, role: str) -> _Trying:
        repairs = not self._raises or role == "last resort"
        ruling = yield from self._coordinator(role).coordinate(replace(task, loss_weight=weight, repairs=repairs))
        appraisal: ScheduleCost = yield EvaluateCost(ruling.schedule)
        self._iterations += ruling.iterations
        self._are_costed &= not math.isnan(appraisal.cost)
        loss_cost = task.hours * float(task.loss_price @ self._network.losses_kw(ruling.flow))
        return _Trial(weight, replace(ruling, kept=appraisal.kept), appraisal.cost, loss_cost)
