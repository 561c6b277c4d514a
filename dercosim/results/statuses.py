"""Each coordination's status, judged by what the plants delivered, and the warning that goes with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dercosim.coordinator.contract import NOT_CONVEX, Status
from dercosim.coordinator.traits import sees_grid
from dercosim.scenarios.builders.prepare import Setup
from dercosim.simulators.recorder import Coordination

_SITE_UNKEPT = "a site's devices could not keep its own import or export limit"
_GRID_UNKEPT = (
    "the plants could not follow the plan closely enough to keep the grid's limits; "
    "give each battery a planner that models its plant"
)
_MOST_SPANS = 4


def as_delivered(setup: Setup, coordinations: Sequence[Coordination], violations: pd.DataFrame) -> list[Coordination]:
    """With perfect forecasts, a plan under which the plants broke a limit is infeasible, whatever its solver found.

    With other forecasts a broken limit may be their fault, so the status stays that of the forecast problem.
    """
    if setup.scenario.forecast.kind != "perfect" or violations.empty:
        return list(coordinations)
    clock = setup.clock
    if not sees_grid(setup.coordinator.kind):
        violations = violations[violations.kind == "site_limit"]
    steps = (violations.time - clock.start) // pd.Timedelta(seconds=clock.step_s)
    kinds = violations.kind.groupby(steps - steps % clock.replan).agg(set).to_dict()
    judged = []
    for each in coordinations:
        if each.step in kinds and each.status in (Status.OPTIMAL, Status.FEASIBLE):
            reason = _SITE_UNKEPT if "site_limit" in kinds[each.step] else _GRID_UNKEPT
            each = replace(each, status=Status.INFEASIBLE, reason=reason)
        judged.append(each)
    return judged


def explained(setup: Setup, reason: str) -> str:
    """A coordinator knows only that some site's problem is not convex. Where the tariff is why, this says so."""
    if reason != NOT_CONVEX or not (hours := _hours_that_favour_exports(setup)):
        return reason
    return (
        f"{hours} exporting pays more than importing costs, so the plan may not be the cheapest; "
        "if that is not meant, set market.export_price"
    )


def _hours_that_favour_exports(setup: Setup) -> str:
    """The local times of day at which the export price exceeds the import price, on any day of the run."""
    clock, prices = setup.clock, setup.market.typical
    times = clock.local_times(0, clock.data_end)
    is_concave = (prices.export_price > prices.import_price)[: clock.data_end]
    seconds = (3600 * times.hour + 60 * times.minute + times.second).to_numpy()[is_concave]
    starts_s = np.unique(seconds)
    ends_s = (starts_s + clock.step_s) % 86_400
    opening_s, closing_s = np.setdiff1d(starts_s, ends_s), np.setdiff1d(ends_s, starts_s)
    if not opening_s.size:
        return "at all hours" if starts_s.size else ""
    if closing_s[0] <= opening_s[0]:  # the last span passes midnight
        closing_s = np.roll(closing_s, -1)
    spans = [f"from {_time(start)} to {_time(end)}" for start, end in zip(opening_s, closing_s, strict=True)]
    if len(spans) > _MOST_SPANS:
        spans[_MOST_SPANS - 1 :] = [f"at {len(spans) - _MOST_SPANS + 1} other times"]
    return " and ".join(spans)


def _time(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds % 3600 // 60:02}"
