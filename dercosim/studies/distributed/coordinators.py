"""Every kind of coordinator, on the demo and on a congested feeder."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from dercosim.results.ranking import by_case, order_at_export_price
from dercosim.scenarios.keys.fields import Name, Table
from dercosim.scenarios.keys.scenario import COORDINATORS
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.kinds import label
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.common import Findings
from dercosim.studies.distributed.cases import case_table

DEFAULTS: Document = {}


class Keys(Table):
    scenarios: Annotated[tuple[Name, ...], Field(min_length=1)] = ("demo", "congested")
    scenario: dict[str, Any] = Field(default_factory=dict)  # keys that override each one's
    kinds: Annotated[tuple[Name, ...], Field(min_length=1)] = COORDINATORS
    closed_loop: bool = False


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    issues.raise_any()
    # A whole day is planned at once only with foresight.
    common: Document = {} if keys.closed_loop else {"forecast": {"kind": "perfect"}}
    names = {
        name: Path(name).parent.name if Path(name).stem == "scenario" else Path(name).stem for name in keys.scenarios
    }
    cases = {
        f"{short}, {label(kind)}": (common | keys.scenario | {"file": name}, {"coordinator.kind": kind})
        for name, short in names.items()
        for kind in keys.kinds
    }
    table, notes = case_table(cases, once=not keys.closed_loop)
    for short in dict.fromkeys(names.values()):
        own = table[table.case.isin([f"{short}, {label(kind)}" for kind in keys.kinds])]
        if other_order := order_at_export_price(by_case(own)):
            notes.append(other_order)
    panels = {
        "Net cost": ["net_cost"],
        "Unserved, kWh": ["shortfall_kwh"],
        "Curtailed, kWh": ["curtailment_kwh"],
        "Steps with a limit broken": ["violation_steps"],
        "Fairness, Jain's index": ["fairness"],
        "Messages": ["messages"],
        "Time, s": ["coordination_seconds"],
    }
    return Findings({"cases": len(table), "kept_limits": int((table.violation_steps == 0).sum())}, table, panels, notes)
