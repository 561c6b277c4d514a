"""A microgrid's day under eleven models of its battery's wear and charging (Tenfen et al. 2016)."""

import datetime as dt
import time
from typing import Any

import numpy as np
import pandas as pd

from dercosim.agents.planners.milp_tenfen import TenfenMilpPlanner
from dercosim.agents.site.general.premises import Premises
from dercosim.scenarios.keys.fields import Duration, NotNegative, seconds
from dercosim.scenarios.keys.sites import Backup, Prosumer
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.common import Findings
from dercosim.studies.site_experiment import SiteExperiment, SiteKeys, with_planner

_BACKUP_PER_KWH = 0.3
DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 25), "zone": "Europe/Berlin", "step": "1min"},
    "backup": {"power_kw": 20, "cost_per_kwh": _BACKUP_PER_KWH},
    "battery": {
        "capacity_kwh": 30,
        "power_kw": 30,
        "charge_share": 0.6,
        "charge_efficiency": 0.93,
        "initial_soc": 0.37,
    },
}
# Each case's name, how many of the study's steps make one of its own, and its planner's keys.
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "i quadratic": (1, {}),
    "ii no cost, plain": (1, {"wear": "none", "taper": False, "pulse_per_kw": 0}),
    "iii no cost": (1, {"wear": "none"}),
    "iv 1500 cycles": (1, {"wear": "cycles", "cycles": 1500}),
    "v 3000 cycles": (1, {"wear": "cycles", "cycles": 3000}),
    "vi 5 and 2 chords": (1, {"wear": "piecewise", "soc_segments": 5, "charge_segments": 2}),
    "vii 20 and 8 chords": (1, {"wear": "piecewise"}),
    "viii 50 and 20 chords": (1, {"wear": "piecewise", "soc_segments": 50, "charge_segments": 20}),
    "ix longer steps": (10, {}),
    "x longest steps": (30, {}),
    "xi switched charging": (10, {"switch_only": True}),
}
_FEED_IN = 0.8


class Keys(SiteKeys):
    limit_kw: NotNegative = 20.0
    backup: Backup
    price_per_kwh: NotNegative = 400.0
    time_limit: Duration = dt.timedelta(seconds=60)


def posed(keys: Keys, issues: IssueCollector) -> tuple[SiteExperiment, dict[str, Premises]]:
    experiment = SiteExperiment(keys, issues, once=True)
    load_kw = experiment.power("load", keys.load, {"G4-A_pload": 50})
    generation_kw = experiment.power("generation", keys.generation, {"PV3": 10, "WP4": 8})
    buy = experiment.price("price", keys.price)
    sell = experiment.price("export_price", keys.export_price, buy - (1 - _FEED_IN) * np.abs(buy))
    if experiment.clock.steps % 30 or experiment.clock.day_steps % 30:
        issues.add("time.step", "must divide a day, and time.duration, into a multiple of 30 steps")
    shared = {"kind": "tenfen", "reserve": "10min", "price_per_kwh": keys.price_per_kwh, "time_limit": keys.time_limit}
    if not keys.limit_kw:
        experiment.model_cache.note_euro_default("backup.cost_per_kwh", keys.backup.cost_per_kwh, _BACKUP_PER_KWH)
    experiment.ready(with_planner(keys.battery, shared))
    site: dict[str, Any] = {"name": "microgrid", "load": experiment.series(load_kw), "pv": experiment.pv(generation_kw)}
    site |= {
        "import_limit_kw": keys.limit_kw,
        "export_limit_kw": keys.limit_kw,
        "backup": None if keys.limit_kw else keys.backup,
    }
    return experiment, {
        case: experiment.premises(
            Prosumer(battery=with_planner(keys.battery, shared | own), **site),
            buy,
            sell,
            step=dt.timedelta(seconds=merged * seconds(keys.time.step)),
        )
        for case, (merged, own) in CASES.items()
    }


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    (experiment, problems), rows, capacity_kwh = posed(keys, issues), [], keys.battery.capacity_kwh
    for case, premises in problems.items():
        started, plan = time.perf_counter(), experiment.plan(f"case {case}", premises)
        solve_s, hours, (p_kw,) = time.perf_counter() - started, premises.hours, plan.schedule(premises).p_kw
        supply = premises.unserved_per_kwh * plan.unserved_kw[0] + keys.backup.cost_per_kwh * plan.backup_kw[0]
        energy_cost = hours @ (np.where(p_kw > 0, premises.buy, premises.sell) * p_kw + supply)
        (planner,) = premises.planners
        assert isinstance(planner, TenfenMilpPlanner)
        soc = plan.path_kwh[0, :-1] / capacity_kwh
        wear_cost = hours @ planner.wear_model.cost_per_hour(capacity_kwh, soc, plan.battery_kw[0])
        costs = {
            "objective": plan.cost,
            "energy_cost": energy_cost,
            "wear_cost": wear_cost,
            "total_cost": energy_cost + wear_cost,
        }
        rows.append(
            {
                "case": case,
                "steps": premises.steps,
                **costs,
                "unserved_kwh": hours @ plan.unserved_kw[0],
                "solve_s": solve_s,
            }
        )
    table = pd.DataFrame(rows)
    panels = {f"Cost, {keys.currency}": ["objective", "total_cost"], f"Wear by eq. 1, {keys.currency}": ["wear_cost"]}
    return Findings({"cost": table.objective[0]}, table, panels, experiment.notes)
