"""What a daily cap on wear costs a hybrid park and a microgrid, under two objectives (Silva et al. 2022)."""

import datetime as dt
from itertools import product
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.agents.planners import milp_silva
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.batteries import SilvaPlanner
from dercosim.scenarios.keys.fields import Duration, Fraction, NotNegative, Positive, Whole
from dercosim.scenarios.keys.sites import Curtailable, Prosumer
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.common import Findings
from dercosim.studies.site_experiment import SiteExperiment, SiteKeys, with_planner

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 26), "zone": "Europe/Berlin", "step": "1h"},
    "battery": {"capacity_kwh": 5000, "power_kw": 2500, "end_of_life": 0.7, "plant": "inverter", "taper_soc": 0.99},
}
_PEAK_HOURS = 9, 10, 11, 18, 19, 20
_TAN_PHI, _FEED_IN = 0.3, 0.9


class Keys(SiteKeys):
    lifetime_years: Positive = 10.0
    curtailable_share: Fraction = 0.25
    shed_per_kwh: NotNegative = 0.15
    deviation_per_kwh: Positive = 1.0
    schedule_error: Fraction = 0.1
    assets: Annotated[Whole, Field(ge=1, le=100)] = 1
    seed: Annotated[Whole, Field(ge=0)] = 0
    time_limit: Duration = dt.timedelta(seconds=20)


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    experiment, rows, notes = SiteExperiment(keys, issues), [], []
    load_kw = experiment.power("load", keys.load, {"mv_semiurb_pload": 20_000})
    generation_kw = experiment.power("generation", keys.generation, {"PV3": 5000, "WP4": 5000})
    buy = experiment.price("price", keys.price)
    sell = experiment.price("export_price", keys.export_price, buy - (1 - _FEED_IN) * np.abs(buy))
    if 3600 % experiment.clock.step_s:
        issues.add("time.step", "must divide an hour")
    experiment.note_euro_defaults(keys, "shed_per_kwh", "deviation_per_kwh")
    experiment.ready(battery := with_planner(keys.battery, SilvaPlanner(lifetime_years=keys.lifetime_years)))
    planner = experiment.model_cache.battery_models("battery", battery).planner
    assert isinstance(planner, milp_silva.SilvaMilpPlanner)
    # A normal error of this size has the stated mean absolute value.
    error = keys.schedule_error * np.sqrt(np.pi / 2) * np.random.default_rng(keys.seed).normal(size=len(buy))

    for system, objective, capped in product(("park", "microgrid"), ("arbitrage", "deviation"), (False, True)):
        demand_kw = load_kw * (system == "microgrid")
        schedule_kw = (demand_kw - generation_kw) * (1 + error)
        table: dict[str, Any] = {"objective": objective, "wear_cap": capped, "time_limit": keys.time_limit}
        if objective == "deviation":
            table |= {"schedule": experiment.series(schedule_kw), "deviation_per_kwh": keys.deviation_per_kwh}
        if system == "park":
            duty = _TAN_PHI * (experiment.times.hour.isin(_PEAK_HOURS) & (experiment.times.weekday < 5))
            table |= {"tan_phi": experiment.series(duty), "generation_power_factor": 0.98}
        given = SilvaPlanner(lifetime_years=keys.lifetime_years, **table)
        trial = experiment.trial(_assets(keys, experiment, given, demand_kw, generation_kw), buy, sell)
        hours, steps = experiment.clock.hours, experiment.clock.steps
        deviation_kwh = hours * np.abs(trial.measured("p_kw").sum(axis=0) - schedule_kw[:steps]).sum()
        drained_kwh = hours * (trial.measured("battery_loss_kw") - trial.measured("battery_kw")).clip(min=0).sum()
        row = {"case": f"{system}, {objective}, {'capped' if capped else 'free'}"}
        notes += trial.doubts(row["case"])
        paid = trial.bills.sum() if objective == "arbitrage" else keys.deviation_per_kwh * deviation_kwh
        value = paid + trial.total("supply_cost")
        costs = {"objective": value, "stock_cost": trial.stock_cost, "net_cost": value + trial.stock_cost}
        wear = {"capacity_lost_kwh": planner.wear_slope * drained_kwh, "life_used": trial.life_used}
        rows.append(row | {**costs, **wear, "shed_kwh": hours * trial.total("shed_kw"), "solve_s": trial.solve_s})

    cases = pd.DataFrame(rows)
    cases["objective_change"] = cases.objective - cases.objective[::2].repeat(2).to_numpy()
    cases["net_cost_change"] = cases.net_cost - cases.net_cost[::2].repeat(2).to_numpy()
    panels = {
        "Capacity lost, kWh": ["capacity_lost_kwh"],
        f"What the cap costs, {keys.currency}": ["objective_change", "net_cost_change"],
    }
    return Findings({"daily_cap_kwh": planner.daily_wear_kwh}, cases, panels, [*experiment.notes, *notes])


def _assets(
    keys: Keys, experiment: SiteExperiment, planner: SilvaPlanner, load_kw: Floats, generation_kw: Floats
) -> list[Prosumer]:
    """Equal parts of the battery, the generation and the curtailable load, behind one meter."""
    count, battery = keys.assets, keys.battery
    sizes = {
        name: getattr(battery, name) / count
        for name in ("capacity_kwh", "power_kw", "inverter_kva")
        if getattr(battery, name)
    }
    part: dict[str, Any] = {
        "battery": with_planner(battery, planner, **sizes),
        "pv": experiment.pv(generation_kw / count),
    }
    sites = [Prosumer(name="meter", load=experiment.series((1 - keys.curtailable_share) * load_kw))]
    if (flexible_kw := keys.curtailable_share * load_kw / count)[: experiment.clock.steps].any():
        shedding = Curtailable(cost_per_kwh=keys.shed_per_kwh, max_down="2h", min_up="3h")
        part |= {"load": experiment.series(flexible_kw), "curtailable": shedding}
    return sites + [Prosumer.model_validate({"name": f"part {k}", "behind": "meter", **part}) for k in range(count)]
