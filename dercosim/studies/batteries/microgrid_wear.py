"""A microgrid's day under eleven models of its battery's wear and charging (Tenfen et al. 2016)."""

import datetime as dt
import time
from typing import Any

import numpy as np
import pandas as pd

from dercosim.agents.planners.milp_tenfen import TenfenMilpPlanner
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import Premises
from dercosim.scenarios.keys.fields import Duration, NotNegative, seconds
from dercosim.scenarios.keys.sites import Backup, Prosumer
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.findings import Findings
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
_CASES: dict[str, tuple[int, dict[str, Any]]] = {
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
_FEED_IN_SHARE = 0.8  # of the import price


class Keys(SiteKeys):
    """The keys of the study `microgrid-wear`."""

    limit_kw: NotNegative = 20.0
    backup: Backup
    price_per_kwh: NotNegative = 400.0
    time_limit: Duration = dt.timedelta(seconds=60)


def pose_problems(keys: Keys, issues: IssueCollector) -> tuple[SiteExperiment, dict[str, Premises]]:
    """Read the inputs, and return them with the microgrid's problem in each case."""
    experiment = SiteExperiment(keys, issues, once=True)
    load_kw = experiment.power("load", keys.load, {"G4-A_pload": 50})
    generation_kw = experiment.power("generation", keys.generation, {"PV3": 10, "WP4": 8})
    import_price = experiment.price("price", keys.price)
    feed_in_price = import_price - (1 - _FEED_IN_SHARE) * np.abs(import_price)
    export_price = experiment.price("export_price", keys.export_price, feed_in_price)
    if experiment.clock.steps % 30 or experiment.clock.day_steps % 30:
        issues.add("time.step", "must divide a day, and time.duration, into a multiple of 30 steps")
    is_island = not keys.limit_kw
    if is_island:
        experiment.model_cache.note_euro_default("backup.cost_per_kwh", keys.backup.cost_per_kwh, _BACKUP_PER_KWH)
    planner = {"kind": "tenfen", "reserve": "10min", "price_per_kwh": keys.price_per_kwh, "time_limit": keys.time_limit}
    experiment.check(with_planner(keys.battery, planner))

    load = experiment.series(load_kw)
    pv = experiment.pv(generation_kw)
    problems = {}
    for case, (merged_steps, planner_keys) in _CASES.items():
        site = Prosumer(
            name="microgrid",
            load=load,
            pv=pv,
            battery=with_planner(keys.battery, planner | planner_keys),
            import_limit_kw=keys.limit_kw,
            export_limit_kw=keys.limit_kw,
            backup=keys.backup if is_island else None,
        )
        step = dt.timedelta(seconds=merged_steps * seconds(keys.time.step))
        problems[case] = experiment.premises(site, import_price, export_price, step=step)
    return experiment, problems


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Plan the day once in each case, and table each plan's objective beside its cost with wear."""
    experiment, problems = pose_problems(keys, issues)
    rows = []
    for case, premises in problems.items():
        started = time.perf_counter()
        plan = experiment.plan(f"case {case}", premises)
        solve_s = time.perf_counter() - started
        energy_cost = _energy_cost(premises, plan, keys.backup.cost_per_kwh)
        wear_cost = _wear_cost(premises, plan, keys.battery.capacity_kwh)
        rows.append(
            {
                "case": case,
                "steps": premises.steps,
                "objective": plan.cost,
                "energy_cost": energy_cost,
                "wear_cost": wear_cost,
                "total_cost": energy_cost + wear_cost,
                "unserved_kwh": premises.hours @ plan.unserved_kw[0],
                "solve_s": solve_s,
            }
        )
    table = pd.DataFrame(rows)
    panels = {f"Cost, {keys.currency}": ["objective", "total_cost"], f"Wear by eq. 1, {keys.currency}": ["wear_cost"]}
    return Findings(figures={"cost": table.objective[0]}, table=table, panels=panels, notes=experiment.notes)


def _energy_cost(premises: Premises, plan: Plan, backup_per_kwh: float) -> float:
    """Return what a plan pays for its exchange with the grid, for unserved load and for the generator."""
    (p_kw,) = plan.schedule(premises).p_kw
    price = np.where(p_kw > 0, premises.buy, premises.sell)
    supply_per_h = premises.unserved_per_kwh * plan.unserved_kw[0] + backup_per_kwh * plan.backup_kw[0]
    return float(premises.hours @ (price * p_kw + supply_per_h))


def _wear_cost(premises: Premises, plan: Plan, capacity_kwh: float) -> float:
    """Return a plan's wear by the paper's eq. 1, whatever its planner took wear to cost."""
    (planner,) = premises.planners
    assert isinstance(planner, TenfenMilpPlanner)
    soc = plan.path_kwh[0, :-1] / capacity_kwh
    return float(premises.hours @ planner.wear_model.cost_per_hour(capacity_kwh, soc, plan.battery_kw[0]))
