"""Two generators and six stores meet a demand (Tziovani 2023, section 3.6.1)."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.agents.market.generators import TABLE_3_1
from dercosim.agents.optimisation.solve import TIME_LIMIT_REASON, SolveError
from dercosim.scenarios.keys.fields import NotNegative, Whole, seconds
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.findings import Findings
from dercosim.studies.scheduling.commitment_problem import UnitCommitmentProblem
from dercosim.studies.scheduling.keys import SchedulingKeys, StoreRating
from dercosim.studies.scheduling.methods import Method, assess, schedule

DEFAULTS: Document = {}
# The stores, the demand and the published costs are those of Tables 3.2 and 3.5.
_STORES = [
    StoreRating(min_mwh=1.0, max_mwh=4.0, initial_mwh=3.0, power_mw=5.0, efficiency=0.89, quadratic_per_mw=0.030),
    StoreRating(min_mwh=3.0, max_mwh=6.5, initial_mwh=5.5, power_mw=5.5, efficiency=0.91, quadratic_per_mw=0.020),
    StoreRating(min_mwh=0.5, max_mwh=1.5, initial_mwh=1.0, power_mw=1.5, efficiency=0.88, quadratic_per_mw=0.025),
    StoreRating(min_mwh=0.5, max_mwh=1.0, initial_mwh=0.5, power_mw=0.5, efficiency=0.92, quadratic_per_mw=0.018),
    StoreRating(min_mwh=0.5, max_mwh=0.7, initial_mwh=0.5, power_mw=0.5, efficiency=0.89, quadratic_per_mw=0.040),
    StoreRating(min_mwh=0.5, max_mwh=0.7, initial_mwh=0.5, power_mw=0.5, efficiency=0.91, quadratic_per_mw=0.019),
]
_DEMAND_MW = (10, 28, 38, 14, 46.1)
_PUBLISHED_COSTS = {"exact": 524.36, "relaxed": 484.26}


class Keys(SchedulingKeys):
    """The keys of the study `unit-commitment`."""

    demand_mw: Annotated[tuple[NotNegative, ...], Field(min_length=1, max_length=1000)] = _DEMAND_MW
    method: Method = "exact"
    copies: Annotated[Whole, Field(ge=1, le=100)] = 1


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Commit the units by the chosen method, and replay the stores' schedule on stores that keep their limits."""
    issues.raise_any()
    stores = keys.stores(keys.copies * _STORES)
    demand_mw = keys.copies * np.array(keys.demand_mw)
    problem = UnitCommitmentProblem(
        generators=keys.copies * TABLE_3_1,
        stores=stores,
        demand_mw=demand_mw,
        hours=1,
        time_limit_s=seconds(keys.time_limit),
    )
    try:
        solution = schedule(problem.solve, stores, keys.method, keys.shrink, keys.segments)
    except SolveError as error:
        if str(error) == TIME_LIMIT_REASON:
            issues.add("time_limit", "was reached before any schedule was found; raise it")
        else:
            issues.add("demand_mw", "no schedule meets it; each copy has 100 MW that ramp by 30 MW an hour")
        issues.raise_any()

    actual_mw, actual_mwh = stores.follow(solution.power_mw, problem.hours)
    cheap_mw, dear_mw = solution.generation_mw.reshape(keys.copies, len(TABLE_3_1), -1).sum(axis=0)
    table = pd.DataFrame(
        {
            "hour": np.arange(len(demand_mw)) + 1,
            "demand_mw": demand_mw,
            "cheap_units_mw": cheap_mw,
            "dear_units_mw": dear_mw,
            "planned_storage_mw": solution.power_mw.sum(axis=0),
            "actual_storage_mw": actual_mw.sum(axis=0),
            "planned_loss_mw": solution.loss_mw.sum(axis=0),
            "actual_loss_mw": stores.loss_mw(actual_mw).sum(axis=0),
            "actual_energy_mwh": actual_mwh.sum(axis=0),
        }
    )
    figures, notes = assess(solution, stores, keys.method, problem.hours)
    figures["imbalance_mw"] = (table.actual_storage_mw - table.planned_storage_mw).abs().max()
    has_thesis_inputs = keys.demand_mw == _DEMAND_MW and keys.losses == "linear" and keys.copies == 1
    if has_thesis_inputs and keys.method in _PUBLISHED_COSTS:
        figures["published_cost"] = _PUBLISHED_COSTS[keys.method]
    panels = {
        "Power, MW": ["demand_mw", "cheap_units_mw", "dear_units_mw"],
        "Charging, MW": ["planned_storage_mw", "actual_storage_mw"],
        "Losses, MW": ["planned_loss_mw", "actual_loss_mw"],
    }
    return Findings(figures=figures, table=table, panels=panels, notes=notes)
