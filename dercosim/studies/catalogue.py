"""The studies by name. Each is a module with a table `Keys`, `DEFAULTS` for its inner tables, and `conduct`."""

import copy
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from dercosim.scenarios.loading.document import override
from dercosim.scenarios.loading.errors import IssueCollector, suggest
from dercosim.scenarios.loading.validation import validated
from dercosim.studies import bidding
from dercosim.studies.batteries import (
    finite_input,
    integration_rules,
    microgrid_wear,
    planner_vs_plant,
    pv_smoothing,
    wear_budget,
)
from dercosim.studies.grid import grid_control, pareto, relaxation
from dercosim.studies.scheduling import peak_shaving, unit_commitment
from dercosim.studies.substation import flywheel, flywheel_objectives

_MODULES = (
    unit_commitment,
    peak_shaving,
    pareto,
    grid_control,
    relaxation,
    flywheel,
    flywheel_objectives,
    bidding,
    wear_budget,
    microgrid_wear,
    integration_rules,
    pv_smoothing,
    finite_input,
    planner_vs_plant,
)


def by_name(*modules: ModuleType) -> dict[str, ModuleType]:
    return {module.__name__.rpartition(".")[2].replace("_", "-"): module for module in modules}


STUDIES = by_name(*_MODULES)


def keys_of(
    name: str, settings: Mapping[str, Any], issues: IssueCollector, studies: Mapping[str, ModuleType] = STUDIES
) -> Any:
    if name not in studies:
        issues.add("", f"there is no such study; {suggest(name, studies)}")
        issues.raise_any()
    document = copy.deepcopy(defaults := studies[name].DEFAULTS)
    override(document, settings, Path.cwd(), issues)
    return validated(studies[name].Keys, document, issues, defaults)
