"""The loss weight of a coordination: as given, raised until the cones are tight, or fair (Tziovani 2023, 4.4)."""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from dercosim.agents.contract import loss_price
from dercosim.coordinator.contract import (
    Appraisal,
    Appraise,
    Coordinator,
    Dialogue,
    Network,
    Outcome,
    Request,
    Status,
    Task,
    Weighing,
)
from dercosim.models.state import Saved

_TOLERANCE = 1e-3  # σ
HIGHEST_WEIGHT = 0.999  # stands for 1, at which bills would not count at all

_RAISED = "the cone relaxation was loose, so the loss weight was raised until it was tight"


class _Trial(NamedTuple):
    weight: float
    outcome: Outcome
    site_cost: float  # F1
    loss_cost: float  # F2


_Trying = Generator[Request, Any, _Trial]


class Weighted:
    def __init__(
        self, network: Network, make: Callable[[bool], Coordinator], weight: float | Literal["fair"], *, raises: bool
    ) -> None:
        """`make` gives a coordinator, which is told whether to repair a loose cone by itself.

        With `raises`, that is left to the weight. Each end of the weights has its own, for their warm starts.
        """
        self._network, self._weight, self._raises = network, weight, raises
        self._make = make
        self._made: dict[str, Any] = {}
        self._coordinator("middle")  # compiles it, outside any coordination's time
        self._iterations = 0

    def coordinate(self, task: Task) -> Dialogue:
        if self._weight != "fair" and not self._raises:
            outcome: Outcome = yield from self._coordinator("middle").coordinate(
                replace(task, loss_weight=self._weight)
            )
            return replace(outcome, weighing=Weighing(self._weight))
        self._iterations = 0
        if self._weight == "fair":
            outcome = yield from self._fair(task)
        else:
            outcome = yield from self._tight(task, self._weight)
        return replace(outcome, iterations=self._iterations)

    def save(self) -> Saved:
        return {role: each.save() for role, each in self._made.items() if hasattr(each, "save")}

    def restore(self, saved: Saved) -> None:
        for role, own in saved.items():
            self._coordinator(role).restore(own)

    def _coordinator(self, role: str) -> Any:
        if role not in self._made:
            self._made[role] = self._make(not self._raises or role == "last resort")
        return self._made[role]

    def _tight(self, task: Task, weight: float) -> Dialogue:
        """Algorithm 3: the least weight, from the given one up, at which the relaxation is tight."""
        given = yield from self._try(task, weight, "low")
        if given.outcome.is_tight:
            return replace(given.outcome, weighing=Weighing(weight))
        if (best := (yield from self._bisect(task, weight, lambda trial: True))) is None:
            best = yield from self._try(task, HIGHEST_WEIGHT, "high")
        if not best.outcome.is_tight:  # no weight helps
            best = yield from self._try(task, weight, "last resort")
        outcome = replace(best.outcome, weighing=Weighing(best.weight), lower_bound=given.outcome.lower_bound)
        return replace(outcome, status=Status.FEASIBLE, reason=_RAISED) if outcome.status == Status.OPTIMAL else outcome

    def _fair(self, task: Task) -> Dialogue:
        """Algorithm 4: the weight at which sites and grid lose equally against their own best (eqs. 4.20, 4.21)."""
        for_sites = yield from self._try(task, 0, "low")
        for_grid = yield from self._try(task, HIGHEST_WEIGHT, "high")

        def weighing(trial: _Trial) -> Weighing:
            return Weighing(trial.weight, trial.site_cost - for_sites.site_cost, trial.loss_cost - for_grid.loss_cost)

        best = (
            yield from self._bisect(task, 0, lambda t: weighing(t).site_gain_loss > weighing(t).grid_gain_loss)
        ) or for_grid
        if self._raises and not best.outcome.is_tight:
            best = yield from self._try(task, HIGHEST_WEIGHT, "last resort")
        outcome = replace(best.outcome, weighing=weighing(best))
        if outcome.status == Status.OPTIMAL and not all(self._is_sound(end) for end in (for_sites, for_grid)):
            reason = "a solve at an end of the weights did not finish, so the weight may not be the fair one"
            return replace(outcome, status=Status.FEASIBLE, reason=reason)
        return outcome

    def _is_sound(self, trial: _Trial) -> bool:
        """A loose relaxation still bounds its side's cost."""
        return trial.outcome.status.converged or not trial.outcome.is_tight

    def _bisect(
        self, task: Task, low: float, is_enough: Callable[[_Trial], bool]
    ) -> Generator[Request, Any, _Trial | None]:
        """The last trial that was enough, rather than the last one solved."""
        high, best = 1.0, None
        while high - low >= _TOLERANCE:
            trial = yield from self._try(task, min((low + high) / 2, HIGHEST_WEIGHT), "middle")
            if (trial.outcome.is_tight or not self._raises) and is_enough(trial):
                high, best = (low + high) / 2, trial
            else:
                low = (low + high) / 2
        return best

    def _try(self, task: Task, weight: float, role: str) -> _Trying:
        outcome: Outcome = yield from self._coordinator(role).coordinate(replace(task, loss_weight=weight))
        appraisal: Appraisal = yield Appraise(outcome.schedule)
        self._iterations += outcome.iterations
        loss_cost = task.hours * float(loss_price(task.import_price) @ self._network.losses_kw(outcome.flow))
        return _Trial(weight, replace(outcome, kept=appraisal.kept), appraisal.cost, loss_cost)
