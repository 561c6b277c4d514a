"""A sports centre's battery that only charges, holds or discharges, and what it saves (Abugchem et al. 2022)."""

import datetime as dt

import numpy as np
import pandas as pd

from dercosim.results.savings import comparison_figures, make_savings
from dercosim.scenarios.keys.batteries import AbugchemPlanner
from dercosim.scenarios.keys.sites import Prosumer, Tier
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.common import Findings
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


class Keys(SiteKeys):
    tier: Tier | None = None


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    experiment = SiteExperiment(keys, issues)
    load_kw = experiment.power("load", keys.load, {"G2-A_pload": 13})
    generation_kw = experiment.power("generation", keys.generation, {"PV3": 5.025})
    buy = experiment.price("price", keys.price, _TARIFF[experiment.times.hour])
    sell = experiment.price("export_price", keys.export_price, np.zeros_like(buy))
    if isinstance(keys.battery.planner, AbugchemPlanner):
        experiment.model_cache.note_euro_default(
            "battery.planner.switch_cost", keys.battery.planner.switch_cost, _SWITCH_COST
        )
    experiment.ready(keys.battery)
    site = Prosumer(
        name="centre",
        load=experiment.series(load_kw),
        pv=experiment.pv(generation_kw),
        battery=keys.battery,
        tier=keys.tier,
    )
    trial, steps = experiment.trial([site], buy, sell), experiment.clock.steps
    names = "load_kw", "pv_kw", "battery_kw", "energy_kwh"
    table = pd.DataFrame(
        {"time": experiment.times[:steps], "price": buy[:steps]} | {name: trial.measured(name)[0] for name in names}
    )
    savings = make_savings(trial.setup, comparison_figures(trial.setup, trial.recording))
    figures = {f"{name}_{part}": value for name in ("bill", "co2_kg") for part, value in savings[name].items()}
    figures = {
        "cost": trial.bills.sum(),
        "stock_cost": trial.stock_cost,
        "net_cost": trial.net_cost,
        **{key if key.endswith("without") else f"saved_{key}": value for key, value in figures.items()},
        "self_consumption": savings["import_kwh"]["share"],
        "stored_kwh": savings["stored_kwh"],
        "switches": int((np.abs(np.diff(table.battery_kw, prepend=0)) > 1e-6).sum()),
        "life_used": trial.life_used,
    }
    panels = {f"Price, {keys.currency}/kWh": ["price"], "Power, kW": list(names[:3]), "Stored, kWh": ["energy_kwh"]}
    return Findings(figures, table, panels, [*experiment.notes, *trial.doubts("the planner")])
