"""What a daily cap on wear costs a hybrid park and a microgrid, under two objectives (Silva et al. 2022)."""

import datetime as dt
from itertools import product
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.agents.planners.milp_silva import SilvaMilpPlanner
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.batteries import SilvaPlanner
from dercosim.scenarios.keys.fields import Duration, Fraction, NotNegative, Positive, Whole
from dercosim.scenarios.keys.sites import Curtailable, Prosumer
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.case_result import CaseResult, run_case
from dercosim.studies.findings import Findings
from dercosim.studies.site_experiment import SiteExperiment, SiteKeys, with_planner

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 26), "zone": "Europe/Berlin", "step": "1h"},
    "battery": {"capacity_kwh": 5000, "power_kw": 2500, "end_of_life": 0.7, "plant": "inverter", "taper_soc": 0.99},
}
# The hybrid park owes reactive power in these local hours of working days.
_PEAK_HOURS = 9, 10, 11, 18, 19, 20
_TAN_PHI = 0.3
_FEED_IN_SHARE = 0.9  # of the import price
_SITE_COLUMNS = "p_kw", "battery_kw", "battery_loss_kw", "shed_kw"


class Keys(SiteKeys):
    """The keys of the study `wear-budget`."""

    lifetime_years: Positive = 10.0
    curtailable_share: Fraction = 0.25
    shed_per_kwh: NotNegative = 0.15
    deviation_per_kwh: Positive = 1.0
    schedule_error: Fraction = 0.1
    assets: Annotated[Whole, Field(ge=1, le=100)] = 1
    seed: Annotated[Whole, Field(ge=0)] = 0
    time_limit: Duration = dt.timedelta(seconds=20)


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Run the paper's eight cases in the closed loop, and table what the cap adds to each one's cost."""
    experiment = SiteExperiment(keys, issues)
    load_kw = experiment.power("load", keys.load, {"mv_semiurb_pload": 20_000})
    generation_kw = experiment.power("generation", keys.generation, {"PV3": 5000, "WP4": 5000})
    import_price = experiment.price("price", keys.price)
    feed_in_price = import_price - (1 - _FEED_IN_SHARE) * np.abs(import_price)
    export_price = experiment.price("export_price", keys.export_price, feed_in_price)
    if 3600 % experiment.clock.step_s:
        issues.add("time.step", "must divide an hour")
    experiment.note_euro_defaults(keys, "shed_per_kwh", "deviation_per_kwh")
    battery = with_planner(keys.battery, SilvaPlanner(lifetime_years=keys.lifetime_years))
    experiment.check(battery)
    model = experiment.model_cache.battery_models("battery", battery).planner
    assert isinstance(model, SilvaMilpPlanner)
    # A normal error of this size has the stated mean absolute value.
    draws = np.random.default_rng(keys.seed).normal(size=len(import_price))
    schedule_error = keys.schedule_error * np.sqrt(np.pi / 2) * draws

    rows = []
    notes = []
    for system, objective, is_capped in product(("park", "microgrid"), ("arbitrage", "deviation"), (False, True)):
        case = f"{system}, {objective}, {'capped' if is_capped else 'free'}"
        demand_kw = load_kw if system == "microgrid" else np.zeros_like(load_kw)
        schedule_kw = (demand_kw - generation_kw) * (1 + schedule_error)
        planner = _planner(keys, experiment, system, objective, schedule_kw, is_capped=is_capped)
        sites = _sites(keys, experiment, planner, demand_kw, generation_kw)
        result = run_case(experiment.setup(sites, import_price, export_price), site_columns=_SITE_COLUMNS)
        if objective == "arbitrage":
            payment = result.figure("bills")
        else:
            payment = keys.deviation_per_kwh * _deviation_kwh(result, schedule_kw)
        cost = payment + result.figure("supply_cost")
        stock_cost = result.figure("stock_cost")
        rows.append(
            {
                "case": case,
                "objective": cost,
                "stock_cost": stock_cost,
                "net_cost": cost + stock_cost,
                "capacity_lost_kwh": model.wear_slope * _discharged_kwh(result),
                "life_used": result.life_used,
                "shed_kwh": experiment.clock.hours * result.site_values("shed_kw").sum(),
                "solve_s": result.solve_s,
            }
        )
        notes += result.failure_notes(case)

    table = pd.DataFrame(rows)
    for column in "objective", "net_cost":
        without_cap = table[column][::2].repeat(2).to_numpy()  # each capped case follows its free one
        table[f"{column}_change"] = table[column] - without_cap
    panels = {
        "Capacity lost, kWh": ["capacity_lost_kwh"],
        f"What the cap costs, {keys.currency}": ["objective_change", "net_cost_change"],
    }
    figures = {"daily_cap_kwh": model.daily_wear_kwh}
    return Findings(figures=figures, table=table, panels=panels, notes=experiment.notes + notes)


def _planner(
    keys: Keys, experiment: SiteExperiment, system: str, objective: str, schedule_kw: Floats, *, is_capped: bool
) -> SilvaPlanner:
    """Return the planner of one case."""
    planner_keys: dict[str, Any] = {"objective": objective, "wear_cap": is_capped, "time_limit": keys.time_limit}
    if objective == "deviation":
        planner_keys["schedule"] = experiment.series(schedule_kw)
        planner_keys["deviation_per_kwh"] = keys.deviation_per_kwh
    if system == "park":
        has_duty = experiment.times.hour.isin(_PEAK_HOURS) & (experiment.times.weekday < 5)
        planner_keys["tan_phi"] = experiment.series(np.where(has_duty, _TAN_PHI, 0.0))
        planner_keys["generation_power_factor"] = 0.98
    return SilvaPlanner(lifetime_years=keys.lifetime_years, **planner_keys)


def _sites(
    keys: Keys, experiment: SiteExperiment, planner: SilvaPlanner, load_kw: Floats, generation_kw: Floats
) -> list[Prosumer]:
    """Return a meter with the firm load, and behind it equal parts of the battery, generation and curtailable load."""
    count = keys.assets
    sizes = {}
    for name in "capacity_kwh", "power_kw", "inverter_kva":
        size = getattr(keys.battery, name)
        if size:
            sizes[name] = size / count
    part_keys: dict[str, Any] = {
        "behind": "meter",
        "battery": with_planner(keys.battery, planner, **sizes),
        "pv": experiment.pv(generation_kw / count),
    }
    curtailable_kw = keys.curtailable_share * load_kw / count
    if curtailable_kw[: experiment.clock.steps].any():
        part_keys["load"] = experiment.series(curtailable_kw)
        part_keys["curtailable"] = Curtailable(cost_per_kwh=keys.shed_per_kwh, max_down="2h", min_up="3h")
    meter = Prosumer(name="meter", load=experiment.series((1 - keys.curtailable_share) * load_kw))
    parts = [Prosumer.model_validate({"name": f"part {k}", **part_keys}) for k in range(count)]
    return [meter, *parts]


def _deviation_kwh(result: CaseResult, schedule_kw: Floats) -> float:
    """Return the energy by which the meter missed its schedule, in either direction."""
    clock = result.setup.clock
    metered_kw = result.site_values("p_kw").sum(axis=0)
    return float(clock.hours * np.abs(metered_kw - schedule_kw[: clock.steps]).sum())


def _discharged_kwh(result: CaseResult) -> float:
    """Return the energy that left the batteries' stores, which is what they delivered plus their losses."""
    outflow_kw = result.site_values("battery_loss_kw") - result.site_values("battery_kw")
    return float(result.setup.clock.hours * outflow_kw.clip(min=0).sum())
