"""Sites' costs against the grid's losses, and the point that is fair to both (Tziovani 2023, 4.5.1)."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.coordinator.loss_weight import HIGHEST_WEIGHT
from dercosim.scenarios.keys.fields import Whole
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.case_result import run_case
from dercosim.studies.findings import Findings, FrontPanel
from dercosim.studies.grid.variants import FeederKeys, with_coordinator

DEFAULTS: Document = {}


class Keys(FeederKeys):
    """The keys of the study `pareto`."""

    points: Annotated[Whole, Field(ge=2, le=1001)] = 21


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Plan the day at evenly spaced weights on the grid's losses, and then at the fair weight."""
    setup = keys.setup(issues)
    weights = np.linspace(0, 1, keys.points).clip(max=HIGHEST_WEIGHT).tolist()
    rows = []
    notes = list(setup.notes)
    for weight in [*weights, "fair"]:
        result = run_case(with_coordinator(setup, loss_weight=weight))
        rows.append(
            {
                "loss_weight": result.loss_weight,
                "site_cost": result.site_cost,
                "loss_cost": result.figure("loss_cost"),
                "stock_cost": result.figure("stock_cost"),
                "net_cost": result.site_net_cost,
                "fair": weight == "fair",
            }
        )
        notes += result.failure_notes(f"the weight {weight}")

    # The sites do best at the first weight, and the grid at the last before the fair one.
    table = pd.DataFrame(rows)
    table["site_gain_loss"] = table.site_cost - table.site_cost[0]
    table["grid_gain_loss"] = table.loss_cost - table.loss_cost[keys.points - 1]
    figures = {column: table[column].iloc[-1] for column in table.columns.drop("fair")}
    figures["fair_seconds"] = result.solve_s

    currency = setup.scenario.currency
    front = FrontPanel(
        x_column="net_cost", y_column="loss_cost", x_label=f"Sites' net cost, {currency}", marked_column="fair"
    )
    panels: dict[str, list[str] | FrontPanel] = {
        f"Cost of losses, {currency}": front,
        f"Gain lost, {currency}": ["site_gain_loss", "grid_gain_loss"],
    }
    table = table.sort_values("loss_weight", ignore_index=True)
    return Findings(figures=figures, table=table, panels=panels, notes=notes)
