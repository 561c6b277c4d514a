"""What a study hands back, and what the studies of chapter 3 share."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.models.battery.losses import Losses, LossKind
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.fields import Duration, Loss, Number, Table, Whole
from dercosim.studies.scheduling.methods import Method, StorageSchedule, Stores


class Front(NamedTuple):
    """A panel of one column against another, with the rows that a third marks."""

    across: str
    up: str
    label: str  # of the horizontal axis
    marked: str


@dataclass(frozen=True)
class Findings:
    figures: dict[str, Any]
    table: pd.DataFrame  # its first column is the plot's horizontal axis, or names the cases of its bars
    panels: Mapping[str, list[str] | Front]  # each panel's label, and the columns that it draws
    notes: list[str]


class Scheduling(Table):
    losses: LossKind = "linear"
    self_discharge_per_h: Loss = 0.01
    segments: Annotated[Whole, Field(ge=1, le=500)] = 20
    shrink: Annotated[Number, Field(gt=0.01, lt=1)] = 0.5
    time_limit: Duration = dt.timedelta(seconds=60)

    def stores(self, rows: Floats) -> Stores:
        """Rows of least, most and initial energy, power, efficiency, and the quadratic loss coefficient per MW."""
        losses = [
            Losses.of(self.losses, (eta, eta), per_mw * mw, self.self_discharge_per_h)
            for mw, eta, per_mw in rows[:, 3:]
        ]
        min_mwh, max_mwh, initial_mwh, power_mw = rows.T[:4]
        return Stores(min_mwh, max_mwh, initial_mwh, power_mw, Losses.stack(losses))


def verdict(
    solution: StorageSchedule, stores: Stores, method: Method, hours: float
) -> tuple[dict[str, Any], list[str]]:
    """The figures that say how far a solution can be trusted, and notes on any doubt."""
    notes, realisable = [], method == "segments" or solution.is_realisable(stores)
    if method == "segments":
        notes.append(f"the segments overstate a loss by up to {max(solution.waste_mw(stores).max(), 0):.2g} MW")
    if solution.gap:
        notes.append(f"a solve reached time_limit with a gap of {solution.gap:.3%}")
    if not realisable:
        cure = "; lower `shrink`, or use method=exact" if method.startswith("sca") else ""
        notes.append(f"the plan wastes energy as no real store can, so its cost cannot be achieved{cure}")
    proven = "time_limit" if solution.gap else "optimal" if solution.solves == 1 else "feasible"
    figures = {
        "cost": solution.cost,
        "status": proven if realisable else "not_realisable",
        "gap": solution.gap,
        "solves": solution.solves,
        "wasted_mwh": hours * np.maximum(solution.waste_mw(stores), 0).sum(),
    }
    return figures, notes
