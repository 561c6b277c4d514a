"""Cost, violations and rounds of ADMM against lost and late messages."""

from typing import Any

from pydantic import Field

from dercosim.results.ranking import by_case, order_at_export_price
from dercosim.scenarios.keys.fields import Fraction, Positive, Table
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.distributed.cases import ScenarioVariant, run_variants
from dercosim.studies.findings import Findings

DEFAULTS: Document = {"scenario": {"file": "congested"}}


class Keys(Table):
    """The keys of the study `lossy-links`."""

    scenario: dict[str, Any] = Field(default_factory=dict)
    losses: tuple[Fraction, ...] = (0.05, 0.2, 0.4, 0.6, 1.0)
    delays_s: tuple[Positive, ...] = (1.0, 10.0, 100.0, 4000.0)
    jitter: Fraction = 0.25  # share of the delay
    closed_loop: bool = True


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Run the scenario over a perfect channel, then with each share of lost messages and with each delay."""
    issues.raise_any()
    channels: dict[str, Document] = {"perfect": {}}
    for loss in keys.losses:
        channels[f"{100 * loss:g}% lost"] = {"channel.loss": loss}
    for delay_s in keys.delays_s:
        channels[f"{delay_s:g} s late"] = {"channel.delay_s": delay_s, "channel.jitter_s": keys.jitter * delay_s}
    scenario = DEFAULTS["scenario"] | keys.scenario
    variants = {case: ScenarioVariant(scenario=scenario, settings=channel) for case, channel in channels.items()}

    table, notes = run_variants(variants, once=not keys.closed_loop)
    table.insert(1, "extra_cost", table.net_cost - table.net_cost[0])
    other_order = order_at_export_price(by_case(table))
    if other_order:
        notes.append(other_order)
    figures = {"perfect_cost": table.net_cost[0], "perfect_rounds": table.rounds[0]}
    panels = {
        "Net cost above a perfect channel": ["extra_cost"],
        "Unserved, kWh": ["shortfall_kwh"],
        "Steps with a limit broken": ["violation_steps"],
        "Rounds": ["rounds"],
    }
    return Findings(figures=figures, table=table, panels=panels, notes=notes)
