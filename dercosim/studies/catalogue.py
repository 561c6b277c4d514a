"""Every study by its name.

A study is a module with a table `Keys`, a dictionary `DEFAULTS` for the inner tables of those keys, and a function
`run(keys, issues)` that returns its `Findings`. The command line shows the module's docstring to users.
"""

import copy
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from dercosim.scenarios.loading.document import override
from dercosim.scenarios.loading.errors import IssueCollector, suggest
from dercosim.scenarios.loading.validation import validate
from dercosim.studies import bidding
from dercosim.studies.batteries import (
    finite_input,
    integration_rules,
    microgrid_wear,
    planner_vs_plant,
    pv_smoothing,
    wear_budget,
)
from dercosim.studies.distributed import coordinators, lossy_links
from dercosim.studies.grid import grid_control, hosting_capacity, pareto, relaxation
from dercosim.studies.scheduling import peak_shaving, unit_commitment
from dercosim.studies.substation import flywheel, flywheel_objectives

STUDIES: dict[str, ModuleType] = {
    "unit-commitment": unit_commitment,
    "peak-shaving": peak_shaving,
    "pareto": pareto,
    "grid-control": grid_control,
    "relaxation": relaxation,
    "flywheel": flywheel,
    "flywheel-objectives": flywheel_objectives,
    "bidding": bidding,
    "wear-budget": wear_budget,
    "microgrid-wear": microgrid_wear,
    "integration-rules": integration_rules,
    "pv-smoothing": pv_smoothing,
    "finite-input": finite_input,
    "planner-vs-plant": planner_vs_plant,
    "lossy-links": lossy_links,
    "coordinators": coordinators,
    "hosting-capacity": hosting_capacity,
}


def keys_of(name: str, settings: Mapping[str, Any], issues: IssueCollector) -> Any:
    """Return the named study's `Keys`: its defaults, overridden by the dotted keys in `settings`."""
    if name not in STUDIES:
        issues.add("", f"there is no such study; {suggest(name, STUDIES)}")
        issues.raise_any()
    study = STUDIES[name]
    document = copy.deepcopy(study.DEFAULTS)
    override(document, settings, Path.cwd(), issues)
    return validate(study.Keys, document, issues, study.DEFAULTS)
