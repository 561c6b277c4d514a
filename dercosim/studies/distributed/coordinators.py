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
from dercosim.studies.distributed.cases import ScenarioVariant, run_variants
from dercosim.studies.findings import Findings

DEFAULTS: Document = {}


class Keys(Table):
    """The keys of the study `coordinators`."""

    scenarios: Annotated[tuple[Name, ...], Field(min_length=1)] = ("demo", "congested")
    scenario: dict[str, Any] = Field(default_factory=dict)  # keys that override each one's
    kinds: Annotated[tuple[Name, ...], Field(min_length=1)] = COORDINATORS
    closed_loop: bool = False


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Run each scenario under each kind of coordinator, and table the metrics of every pair."""
    issues.raise_any()
    # A whole day is planned at once only with foresight.
    defaults: Document = {} if keys.closed_loop else {"forecast": {"kind": "perfect"}}
    variants = {}
    cases_by_scenario = {}
    for file in keys.scenarios:
        name = _short_name(file)
        cases = [f"{name}, {label(kind)}" for kind in keys.kinds]
        cases_by_scenario[name] = cases
        scenario = defaults | keys.scenario | {"file": file}
        for case, kind in zip(cases, keys.kinds, strict=True):
            variants[case] = ScenarioVariant(scenario=scenario, settings={"coordinator.kind": kind})

    table, notes = run_variants(variants, once=not keys.closed_loop)
    for cases in cases_by_scenario.values():
        other_order = order_at_export_price(by_case(table[table.case.isin(cases)]))
        if other_order:
            notes.append(other_order)
    figures = {"cases": len(table), "kept_limits": int((table.violation_steps == 0).sum())}
    panels = {
        "Net cost": ["net_cost"],
        "Unserved, kWh": ["shortfall_kwh"],
        "Curtailed, kWh": ["curtailment_kwh"],
        "Steps with a limit broken": ["violation_steps"],
        "Fairness, Jain's index": ["fairness"],
        "Messages": ["messages"],
        "Time, s": ["coordination_seconds"],
    }
    return Findings(figures=figures, table=table, panels=panels, notes=notes)


def _short_name(file: str) -> str:
    """Return a scenario's name in the table: its file's stem, or its folder's name if that stem is "scenario"."""
    path = Path(file)
    return path.parent.name if path.stem == "scenario" else path.stem
