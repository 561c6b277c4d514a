"""Cost, violations and rounds of ADMM against lost and late messages."""

from typing import Any

from pydantic import Field

from dercosim.results.ranking import by_case, order_at_export_price
from dercosim.scenarios.keys.fields import Fraction, Positive, Table
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.common import Findings
from dercosim.studies.distributed.cases import case_table

DEFAULTS: Document = {"scenario": {"file": "congested"}}


class Keys(Table):
    scenario: dict[str, Any] = Field(default_factory=dict)
    losses: tuple[Fraction, ...] = (0.05, 0.2, 0.4, 0.6, 1.0)
    delays_s: tuple[Positive, ...] = (1.0, 10.0, 100.0, 4000.0)
    jitter: Fraction = 0.25  # share of the delay
    closed_loop: bool = True


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    issues.raise_any()
    channels: dict[str, Document] = {"perfect": {}} | {
        f"{100 * loss:g}% lost": {"channel.loss": loss} for loss in keys.losses
    }
    channels |= {f"{s:g} s late": {"channel.delay_s": s, "channel.jitter_s": keys.jitter * s} for s in keys.delays_s}
    scenario = DEFAULTS["scenario"] | keys.scenario
    table, notes = case_table({case: (scenario, own) for case, own in channels.items()}, once=not keys.closed_loop)
    table.insert(1, "extra_cost", table.net_cost - table.net_cost[0])
    if other_order := order_at_export_price(by_case(table)):
        notes.append(other_order)
    panels = {
        "Net cost above a perfect channel": ["extra_cost"],
        "Unserved, kWh": ["shortfall_kwh"],
        "Steps with a limit broken": ["violation_steps"],
        "Rounds": ["rounds"],
    }
    return Findings({"perfect_cost": table.net_cost[0], "perfect_rounds": table.rounds[0]}, table, panels, notes)
