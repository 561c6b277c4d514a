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
from dercosim.scenarios.studies.common import Findings
from dercosim.scenarios.validation import Document, validated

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
STUDIES: dict[str, ModuleType] = {module.__name__.rpartition(".")[2].replace("_", "-"): module for module in _MODULES}


def keys_of(name: str, settings: Mapping[str, Any], faults: Faults) -> Any:
    if name not in STUDIES:
        faults.add("", f"there is no such study; {suggest(name, STUDIES)}")
        faults.raise_any()
    document = copy.deepcopy(defaults := STUDIES[name].DEFAULTS)
    override(document, settings, Path.cwd(), faults)
    return validated(STUDIES[name].Keys, document, faults, defaults)


def conduct(name: str, settings: Mapping[str, Any], faults: Faults) -> tuple[Document, Findings]:
    """The keys that were set, and the findings. Raises InputError with these faults and all others."""
    keys = keys_of(name, settings, faults)
    return dict(settings), STUDIES[name].conduct(keys, faults)
