"""What a coordination hands to the plants, the market, the auditor and the recorder."""

from collections.abc import Sequence
from dataclasses import dataclass

from dercosim.agents.contract import Schedule
from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import CheckedOutcome
from dercosim.coordinator.execution.usage import Timings
from dercosim.models.numerics.arrays import Bools
from dercosim.models.site.plant import SetPoints


@dataclass(frozen=True, kw_only=True)
class Dispatch:
    """The schedule that the sites follow until the next coordination, and how it came about."""

    outcome: CheckedOutcome  # as the channel's faults left it
    problems: Sequence[Problem]
    schedule: Schedule
    on_last_plan: Bools  # the sites that heard nothing and fall back on their last plan
    on_rule: Bools  # those that fall back on their rule
    timings: Timings | None = None  # known once the coordination is over

    @property
    def first(self) -> int:
        """The step with which the schedule begins."""
        return self.outcome.task.step

    def orders_at(self, step: int) -> SetPoints:
        """The sites' set-points in one step of the run."""
        column = step - self.first
        return self.schedule.orders.during(slice(column, column + 1))

    def orders_after(self, step: int) -> SetPoints:
        """The sites' set-points in the rest of the schedule."""
        return self.schedule.orders.during(slice(step - self.first + 1, None))
