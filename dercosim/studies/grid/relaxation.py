"""Under a falling voltage cap: the relaxation's bound, Algorithm 3 and ADMM, on the plants (Tziovani 2023, 4.5.5)."""

from dataclasses import replace
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.fields import Fraction, Loss, Number
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.case_result import CaseResult, run_case
from dercosim.studies.findings import Findings
from dercosim.studies.grid.variants import FeederKeys, with_coordinator, with_keys, with_load_share, with_sites

DEFAULTS: Document = {}

_VoltageCap = Annotated[Number, Field(gt=1, le=1.5)]


class Keys(FeederKeys):
    """The keys of the study `relaxation`."""

    v_max: Annotated[tuple[_VoltageCap, ...], Field(min_length=1)] = (1.1, 1.07, 1.05, 1.03, 1.01)
    load_share: Fraction = 0.2
    loss_weight: Loss = 0.5


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Plan a day of idle loads under each voltage cap: by Algorithm 3, by ADMM, and by ADMM at the fair weight."""
    idle = with_load_share(keys.setup(issues), keys.load_share, is_working_day=False)
    idle = with_sites(idle, _without_reactive_power)
    rows = []
    notes = list(idle.notes)
    for v_max in keys.v_max:
        cap = f"{v_max:g} p.u."
        setup = with_coordinator(with_keys(idle, "grid", v_max=v_max), loss_weight=keys.loss_weight)
        results = {
            "raised": run_case(with_coordinator(setup, kind="central", repair="weight")),
            "admm": run_case(with_coordinator(setup, kind="admm", repair="local")),
            "fair": run_case(with_coordinator(setup, kind="admm", repair="local", loss_weight="fair")),
        }
        row: dict[str, Any] = {
            "cap": cap,
            "lower_bound": results["raised"].tables.steps.lower_bound.iloc[0],
            "raised_weight": results["raised"].loss_weight,
        }
        for method in "raised", "admm":
            for name, value in _case_figures(results[method], keys.loss_weight).items():
                row[f"{method}_{name}"] = value
        for name in "loss_weight", "site_gain_loss", "grid_gain_loss":
            row[f"fair_{name}"] = results["fair"].tables.steps[name].iloc[0]
        rows.append(row)
        for method, result in results.items():
            notes += result.failure_notes(f"{cap}, {method}")

    table = pd.DataFrame(rows)
    figures = {
        "raised_worst_gap": (table.raised_cost - table.lower_bound).max(),
        "admm_worst_gap": (table.admm_cost - table.lower_bound).max(),
    }
    currency = idle.scenario.currency
    panels = {
        f"Cost, {currency}": ["lower_bound", "raised_cost", "admm_cost"],
        f"Net cost, {currency}": ["raised_net_cost", "admm_net_cost"],
        "Curtailed, kWh": ["raised_curtailed_kwh", "admm_curtailed_kwh"],
    }
    return Findings(figures=figures, table=table, panels=panels, notes=notes)


def _case_figures(result: CaseResult, loss_weight: float) -> dict[str, float]:
    """Return a run's figures. Its costs count the grid's losses at w/(1 − w), as the lower bound does."""
    weighted_loss_cost = loss_weight / (1 - loss_weight) * result.figure("loss_cost")
    return {
        "cost": result.site_cost + weighted_loss_cost,
        "max_vm_pu": result.figure("max_vm_pu"),
        "stock_cost": result.figure("stock_cost"),
        "net_cost": result.site_net_cost + weighted_loss_cost,
        "curtailed_kwh": result.figure("curtailment_kwh"),
    }


def _without_reactive_power(site: Site) -> Site:
    battery = site.battery.model_copy(update={"min_power_factor": 1}) if site.battery else None
    return replace(site, pv_power_factor=1, battery=battery)
