"""A sports centre's battery that only charges, holds or discharges, and what it saves (Abugchem et al. 2022)."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from dercosim.scenarios.keys.batteries import AbugchemPlanner
from dercosim.scenarios.keys.sites import Prosumer, Tier
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.case_result import CaseResult, run_case
from dercosim.studies.findings import Findings
from dercosim.studies.site_experiment import SiteExperiment, SiteKeys

_SWITCH_COST = 0.005
DEFAULTS = {
    "time": {"start": dt.datetime(2016, 6, 13), "zone": "Europe/Madrid", "duration": "7d"},
    "battery": {
        "capacity_kwh": 55.296,
        "power_kw": 4.6,
        "max_soc": 0.9,
        "initial_soc": 0.1,
        "planner": {"kind": "abugchem", "switch_cost": _SWITCH_COST},
    },
}
_TARIFF = np.repeat([0.05804, 0.08, 0.0891, 0.08], [7, 3, 8, 6])  # of the paper from 15 June, by local hour
_POWERS = ["load_kw", "pv_kw", "battery_kw"]
_SITE_COLUMNS = [*_POWERS, "energy_kwh"]


class Keys(SiteKeys):
    """The keys of the study `finite-input`."""

    tier: Tier | None = None


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Run the centre in the closed loop, and table its powers and stored energy at each step."""
    experiment = SiteExperiment(keys, issues)
    load_kw = experiment.power("load", keys.load, {"G2-A_pload": 13})
    generation_kw = experiment.power("generation", keys.generation, {"PV3": 5.025})
    import_price = experiment.price("price", keys.price, _TARIFF[experiment.times.hour])
    export_price = experiment.price("export_price", keys.export_price, np.zeros_like(import_price))
    planner = keys.battery.planner
    if isinstance(planner, AbugchemPlanner):
        experiment.model_cache.note_euro_default("battery.planner.switch_cost", planner.switch_cost, _SWITCH_COST)
    experiment.check(keys.battery)

    site = Prosumer(
        name="centre",
        load=experiment.series(load_kw),
        pv=experiment.pv(generation_kw),
        battery=keys.battery,
        tier=keys.tier,
    )
    result = run_case(experiment.setup([site], import_price, export_price), site_columns=_SITE_COLUMNS)

    steps = experiment.clock.steps
    table = pd.DataFrame({"time": experiment.times[:steps], "price": import_price[:steps]})
    for column in _SITE_COLUMNS:
        table[column] = result.site_values(column)[0]
    is_switch = np.abs(np.diff(table.battery_kw, prepend=0)) > 1e-6
    figures = {
        "cost": result.figure("bills"),
        "stock_cost": result.figure("stock_cost"),
        "net_cost": result.site_net_cost,
        **_savings(result),
        "switches": int(is_switch.sum()),
        "life_used": result.life_used,
    }
    panels = {f"Price, {keys.currency}/kWh": ["price"], "Power, kW": _POWERS, "Stored, kWh": ["energy_kwh"]}
    notes = experiment.notes + result.failure_notes("the planner")
    return Findings(figures=figures, table=table, panels=panels, notes=notes)


def _savings(result: CaseResult) -> dict[str, Any]:
    """Return the savings in the run's summary as flat figures, such as `bill_without` and `saved_bill_pv`."""
    savings = result.tables.summary["savings"]
    figures = {}
    for quantity in "bill", "co2_kg":
        for part, value in savings[quantity].items():
            name = f"{quantity}_without" if part == "without" else f"saved_{quantity}_{part}"
            figures[name] = value
    figures["self_consumption"] = savings["import_kwh"]["share"]
    figures["stored_kwh"] = savings["stored_kwh"]
    return figures
