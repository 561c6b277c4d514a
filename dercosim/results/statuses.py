"""Each coordination's status, judged by what the plants delivered, and the warning that goes with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dercosim.coordinator.contract import NOT_CONVEX, Status
from dercosim.coordinator.traits import sees_grid
from dercosim.scenarios.builders.prepare import Setup
from dercosim.simulators.recorder import Coordination

_SITE_LIMIT_BROKEN = "a site's devices could not keep its own import or export limit"
_GRID_LIMIT_BROKEN = (
    "the plants could not follow the plan closely enough to keep the grid's limits; "
    "give each battery a planner that models its plant"
)
_MOST_SPANS = 4


def judge_by_delivery(
    setup: Setup, coordinations: Sequence[Coordination], violations: pd.DataFrame
) -> list[Coordination]:
    """Return the coordinations, with those under which the plants broke a limit marked as infeasible.

    That holds with perfect forecasts, whatever the solver found. With other forecasts their errors may be why a limit
    was broken, so the status stays that of the forecast problem.
    """
    if setup.scenario.forecast.kind != "perfect" or violations.empty:
        return list(coordinations)
    clock = setup.clock
    if not sees_grid(setup.coordinator.kind):
        violations = violations[violations.kind == "site_limit"]
    steps = (violations.time - clock.start) // pd.Timedelta(seconds=clock.step_s)
    coordination_steps = steps - steps % clock.replan
    kinds_by_step = violations.kind.groupby(coordination_steps).agg(set).to_dict()
    judged = []
    for coordination in coordinations:
        kinds = kinds_by_step.get(coordination.step)
        if kinds and coordination.status in (Status.OPTIMAL, Status.FEASIBLE):
            reason = _SITE_LIMIT_BROKEN if "site_limit" in kinds else _GRID_LIMIT_BROKEN
            judged.append(replace(coordination, status=Status.INFEASIBLE, reason=reason))
        else:
            judged.append(coordination)
    return judged


def explain_reason(setup: Setup, reason: str) -> str:
    """Return a coordinator's reason for its status, or a plainer one where the tariff is the cause.

    A coordinator knows only that some site's problem is not convex, and not why.
    """
    if reason != NOT_CONVEX:
        return reason
    hours = _hours_that_favour_exports(setup)
    if not hours:
        return reason
    return (
        f"{hours} exporting pays more than importing costs, so the plan may not be the cheapest; "
        "if that is not meant, set market.export_price"
    )


def _hours_that_favour_exports(setup: Setup) -> str:
    """Return words for the local times of day at which the export price exceeds the import price on any day."""
    clock = setup.clock
    prices = setup.market.typical
    times = clock.local_times(0, clock.data_end)
    times_of_day_s = (3600 * times.hour + 60 * times.minute + times.second).to_numpy()
    favours_exports = (prices.export_price > prices.import_price)[: clock.data_end]
    step_starts_s = np.unique(times_of_day_s[favours_exports])
    step_ends_s = (step_starts_s + clock.step_s) % 86_400
    span_starts_s = np.setdiff1d(step_starts_s, step_ends_s)
    span_ends_s = np.setdiff1d(step_ends_s, step_starts_s)
    if not span_starts_s.size:
        return "at all hours" if step_starts_s.size else ""
    if span_ends_s[0] <= span_starts_s[0]:  # the last span passes midnight
        span_ends_s = np.roll(span_ends_s, -1)
    spans = []
    for start_s, end_s in zip(span_starts_s, span_ends_s, strict=True):
        spans.append(f"from {_time_of_day(start_s)} to {_time_of_day(end_s)}")
    if len(spans) > _MOST_SPANS:
        named = spans[: _MOST_SPANS - 1]
        spans = [*named, f"at {len(spans) - len(named)} other times"]
    return " and ".join(spans)


def _time_of_day(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds % 3600 // 60:02}"
