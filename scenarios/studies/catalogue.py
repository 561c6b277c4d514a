"""The studies by name. Each is a module with a table `Keys`, `DEFAULTS` for its inner tables, and `conduct`."""

import copy
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from dercosim.scenarios.document import override
from dercosim.scenarios.errors import Faults, suggest
from dercosim.scenarios.studies import (
    bidding,
    finite_input,
    flywheel,
    flywheel_objectives,
    grid_control,
    integration_rules,
    microgrid_wear,
    pareto,
    peak_shaving,
    planner_vs_plant,
    pv_smoothing,
    relaxation,
    unit_commitment,
    wear_budget,
)
from dercosim.scenarios.validation import validated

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


def keys_of(name: str, settings: Mapping[str, Any], faults: Faults, studies: Mapping[str, ModuleType] = STUDIES) -> Any:
    if name not in studies:
        faults.add("", f"there is no such study; {suggest(name, studies)}")
        faults.raise_any()
    document = copy.deepcopy(defaults := studies[name].DEFAULTS)
    override(document, settings, Path.cwd(), faults)
    return validated(studies[name].Keys, document, faults, defaults)
