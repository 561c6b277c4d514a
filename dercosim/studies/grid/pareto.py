"""Sites' costs against the grid's losses, and the point that is fair to both (Tziovani 2023, 4.5.1)."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.coordinator.loss_weight import HIGHEST_WEIGHT
from dercosim.scenarios.keys.fields import Whole
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.common import Findings, Front
from dercosim.studies.grid.variants import FeederKeys, coordinated

DEFAULTS: Document = {}


class Keys(FeederKeys):
    points: Annotated[Whole, Field(ge=2, le=1001)] = 21


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    setup, rows = keys.setup(issues), []
    notes, currency = list(setup.notes), setup.scenario.currency
    for weight in [*np.linspace(0, 1, keys.points).clip(max=HIGHEST_WEIGHT).tolist(), "fair"]:
        trial = coordinated(setup, loss_weight=weight)
        (coordination,) = trial.recording.coordinations
        costs = {
            "site_cost": trial.site_cost,
            "loss_cost": trial.loss_cost,
            "stock_cost": trial.stock_cost,
            "net_cost": trial.net_cost,
        }
        rows.append({"loss_weight": coordination.weight_choice.loss_weight, **costs, "fair": weight == "fair"})
        notes += trial.doubts(f"the weight {weight}")
    table = pd.DataFrame(rows)
    table["site_gain_loss"] = table.site_cost - table.site_cost[0]
    table["grid_gain_loss"] = table.loss_cost - table.loss_cost[keys.points - 1]
    figures = table.drop(columns="fair").iloc[-1].to_dict() | {"fair_seconds": coordination.timings.seconds}
    panels: dict[str, list[str] | Front] = {
        f"Cost of losses, {currency}": Front("net_cost", "loss_cost", f"Sites' net cost, {currency}", "fair"),
        f"Gain lost, {currency}": ["site_gain_loss", "grid_gain_loss"],
    }
    return Findings(
        {str(key): value for key, value in figures.items()},
        table.sort_values("loss_weight", ignore_index=True),
        panels,
        notes,
    )
