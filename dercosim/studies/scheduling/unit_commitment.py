"""Two generators and six stores meet a demand (Tziovani 2023, section 3.6.1)."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.agents.market.generators import TABLE_3_1
from dercosim.agents.optimisation.solve import TIME_LIMIT, SolveError
from dercosim.scenarios.keys.fields import NotNegative, Whole, seconds
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.common import Findings, Scheduling, verdict
from dercosim.studies.scheduling.commitment import Commitment
from dercosim.studies.scheduling.methods import Method, schedule

DEFAULTS: Document = {}
# Tables 3.2 and 3.5.
_STORES = [
    [1.0, 4.0, 3.0, 5.0, 0.89, 0.030],
    [3.0, 6.5, 5.5, 5.5, 0.91, 0.020],
    [0.5, 1.5, 1.0, 1.5, 0.88, 0.025],
    [0.5, 1.0, 0.5, 0.5, 0.92, 0.018],
    [0.5, 0.7, 0.5, 0.5, 0.89, 0.040],
    [0.5, 0.7, 0.5, 0.5, 0.91, 0.019],
]
_DEMAND_MW = (10, 28, 38, 14, 46.1)
_PUBLISHED = {"exact": 524.36, "relaxed": 484.26}


class Keys(Scheduling):
    demand_mw: Annotated[tuple[NotNegative, ...], Field(min_length=1, max_length=1000)] = _DEMAND_MW
    method: Method = "exact"
    copies: Annotated[Whole, Field(ge=1, le=100)] = 1


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    issues.raise_any()
    generators = keys.copies * TABLE_3_1
    stores, demand_mw = keys.stores(np.tile(_STORES, (keys.copies, 1))), keys.copies * np.array(keys.demand_mw)
    try:
        problem = Commitment(generators, stores, demand_mw, hours=1, limit_s=seconds(keys.time_limit))
        solution = schedule(problem, stores, keys.method, keys.shrink, keys.segments)
    except SolveError as error:
        if str(error) == TIME_LIMIT:
            issues.add("time_limit", "was reached before any schedule was found; raise it")
        else:
            issues.add("demand_mw", "no schedule meets it; each copy has 100 MW that ramp by 30 MW an hour")
        issues.raise_any()

    actual_mw, path_mwh = stores.follow(solution.power_mw, 1)
    kinds_mw = solution.generation_mw.reshape(keys.copies, len(TABLE_3_1), -1).sum(axis=0)
    table = pd.DataFrame(
        {
            "hour": np.arange(len(demand_mw)) + 1,
            "demand_mw": demand_mw,
            "cheap_units_mw": kinds_mw[0],
            "dear_units_mw": kinds_mw[1],
            "planned_storage_mw": solution.power_mw.sum(axis=0),
            "actual_storage_mw": actual_mw.sum(axis=0),
            "planned_loss_mw": solution.loss_mw.sum(axis=0),
            "actual_loss_mw": stores.loss_mw(actual_mw).sum(axis=0),
            "actual_energy_mwh": path_mwh.sum(axis=0),
        }
    )
    figures, notes = verdict(solution, stores, keys.method, 1)
    figures["imbalance_mw"] = (table.actual_storage_mw - table.planned_storage_mw).abs().max()
    if (keys.demand_mw, keys.losses, keys.copies) == (_DEMAND_MW, "linear", 1) and keys.method in _PUBLISHED:
        figures["published_cost"] = _PUBLISHED[keys.method]
    columns = table.columns.tolist()
    panels = {"Power, MW": columns[1:4], "Charging, MW": columns[4:6], "Losses, MW": columns[6:8]}
    return Findings(figures, table, panels, notes)
