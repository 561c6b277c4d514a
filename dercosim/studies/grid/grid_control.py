"""Fair control against self-consumption in twelve cases, and under errors in PV (Tziovani 2023, 4.5.3, 4.5.4)."""

from dataclasses import replace
from itertools import product
from typing import Annotated

import pandas as pd
from pydantic import Field

from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.fields import Whole
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.common import Findings
from dercosim.studies.grid.variants import FeederKeys, clouded, coordinated, keyed, loaded
from dercosim.studies.trial import Trial

DEFAULTS: Document = {}
_LOADS = {"low": 0.7, "medium": 1.0, "high": 1.3}
_SCHEMES = "none", "perfect", "no_update", "updated"


class Keys(FeederKeys):
    skies: Annotated[Whole, Field(ge=0, le=100)] = 4


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    setup, cases = keys.setup(issues), {}
    for (load, share), sky, day in product(_LOADS.items(), ("sunny", "cloudy"), ("working", "idle")):
        case = loaded(clouded(setup, "cloudy") if sky == "cloudy" else setup, share, working=day == "working")
        cases[f"{load}, {sky}, {day}"] = {
            "none": coordinated(case, kind="none"),
            "perfect": coordinated(case, loss_weight="fair"),
        }
    # The closed loops keep the weight that is fair on the day that they expect.
    weight = cases["medium, cloudy, working"]["perfect"].recording.coordinations[0].weight_choice.loss_weight
    looped = keyed(
        keys.setup(issues, once=False, forecast="series"),
        "coordinator",
        loss_weight=weight,
        margin_pu=0,
        margin_loading=0,
    )
    for count in range(1, keys.skies + 1):
        cases[f"PV error {count}"] = _under_error(clouded(looped, f"sky {count}"), clouded(looped, "cloudy"))

    rows, notes = [], [*setup.notes, "the clouds are synthetic"]
    for case_name, trials in cases.items():
        row: dict[str, object] = {"case": case_name}
        for scheme, trial in trials.items():
            lowest_pu, highest_pu = trial.voltages_pu
            figures = {
                "site_cost": trial.site_cost,
                "loss_cost": trial.loss_cost,
                "stock_cost": trial.stock_cost,
                "net_cost": trial.net_cost,
                "saving": trials["none"].net_cost - trial.net_cost,
            }
            figures |= {
                "drop_pu": 1 - lowest_pu,
                "rise_pu": round(highest_pu - 1, 9),
                "peak_kvar": trial.measured("q_kvar").sum(axis=0).max(),
            }
            row |= {f"{scheme}_{name}": value for name, value in figures.items()}
            notes += trial.doubts(f"{case_name}, {scheme}")
        rows.append(row)
    table, currency = pd.DataFrame(rows), setup.scenario.currency
    schemes = _SCHEMES if keys.skies else _SCHEMES[:2]
    summary = {"loss_weight": weight} | {
        f"{scheme}_min_vm_pu": 1 - table[f"{scheme}_drop_pu"].max() for scheme in schemes
    }
    summary |= {
        f"{s}_median_{cost}": table[f"{s}_{cost}"][:12].median()
        for cost in ("site_cost", "net_cost", "loss_cost")
        for s in schemes[:2]
    }
    labels = {
        "drop_pu": "Lowest voltage, p.u. below 1",
        "saving": f"Sites' saving, {currency}",
        "loss_cost": f"Losses, {currency}",
    }
    return Findings(summary, table, {label: [f"{s}_{name}" for s in schemes] for name, label in labels.items()}, notes)


def _under_error(actual: Setup, expected: Setup) -> dict[str, Trial]:
    """Loads are known."""
    pairs = zip(actual.sites, expected.sites, strict=True)
    sites = [
        replace(site, load_forecast=(site.load_kw, site.load_kvar), pv_forecast_kw=other.available_kw)
        for site, other in pairs
    ]
    actual = replace(actual, sites=sites)
    forecasts: dict[str, Document] = {
        "perfect": {"kind": "perfect"},
        "no_update": {"update": False},
        "updated": {"update": True},
    }
    return {"none": coordinated(actual, kind="none")} | {
        name: Trial(keyed(actual, "forecast", **keys)) for name, keys in forecasts.items()
    }
