"""A store shaves a transformer's peaks and trades: its plan against what it really does (Tziovani 2023, 3.6.2)."""

import datetime as dt

import pandas as pd

from dercosim.agents.optimisation.solve import SolveError
from dercosim.scenarios.keys import fields
from dercosim.scenarios.keys.sources import PriceValues, Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.findings import Findings
from dercosim.studies.scheduling.keys import SchedulingKeys, StoreRating
from dercosim.studies.scheduling.methods import Method, assess, schedule
from dercosim.studies.scheduling.shaving_problem import PeakShavingProblem
from dercosim.studies.site_experiment import SiteExperiment, TimedKeys

DEFAULTS = {"time": {"start": dt.datetime(2016, 5, 26), "zone": "Europe/Berlin", "step": "3min"}}
# The bundled net load: SimBench's profiles of a suburb and of PV, and their ratings in kW.
_DISTRICT = {"lv_semiurb4_pload": 8500, "PV3": -4400}


class Keys(SchedulingKeys, TimedKeys):
    """The keys of the study `peak-shaving`."""

    method: Method = "sca"
    net_load: Values | None = None
    price: PriceValues = "stylised"
    import_limit_mw: fields.Positive = 1.55
    export_limit_mw: fields.NotNegative = 0.5
    penalty_per_mw2h: fields.NotNegative = 10_000
    capacity_mwh: fields.Positive = 1.2
    power_mw: fields.Positive = 2.4
    initial_soc: fields.Fraction = 0.0
    efficiency: fields.Share = 0.96
    quadratic_per_mw: fields.NotNegative = 0.02


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Schedule the store by the chosen method, and replay the schedule on a store that keeps its limits."""
    experiment = SiteExperiment(keys, issues, once=True)
    clock = experiment.clock
    problem = _pose_problem(keys, experiment)
    store = problem.store
    try:
        solution = schedule(problem.solve, store, keys.method, keys.shrink, keys.segments)
    except SolveError as error:
        issues.add("time_limit", f"the solver ended with no schedule ({error}); raise it, or lengthen time.step")
        issues.raise_any()

    (planned_mw,) = solution.power_mw
    (actual_mw,), (actual_mwh,) = store.follow(solution.power_mw, clock.hours)
    table = pd.DataFrame(
        {
            "time": clock.times(0, clock.steps).tz_convert(clock.zone),
            "net_load_mw": problem.net_load_mw,
            "planned_transformer_mw": problem.net_load_mw + planned_mw,
            "actual_transformer_mw": problem.net_load_mw + actual_mw,
            "planned_storage_mw": planned_mw,
            "actual_storage_mw": actual_mw,
            "planned_energy_mwh": solution.energy_mwh[0],
            "actual_energy_mwh": actual_mwh,
        }
    )
    delivery_efficiency = 1 / (1 + store.losses.discharge.item())
    taken_mwh = delivery_efficiency * (store.initial_mwh.item() - actual_mwh[-1])
    figures, notes = assess(solution, store, keys.method, clock.hours)
    figures["actual_cost"] = problem.cost(actual_mw)
    figures["stock_cost"] = taken_mwh * problem.price_per_mwh.mean()
    figures["net_cost"] = figures["actual_cost"] + figures["stock_cost"]
    for name, power_mw in ("idle", 0 * planned_mw), ("planned", planned_mw), ("actual", actual_mw):
        figures[f"{name}_peak_violation_mw"] = problem.excess_mw(power_mw).max()
    figures["actual_profit"] = -clock.hours * problem.price_per_mwh @ actual_mw
    panels = {
        "Transformer, MW": ["net_load_mw", "planned_transformer_mw", "actual_transformer_mw"],
        "Charging, MW": ["planned_storage_mw", "actual_storage_mw"],
        "Stored, MWh": ["planned_energy_mwh", "actual_energy_mwh"],
    }
    return Findings(figures=figures, table=table, panels=panels, notes=notes + experiment.notes)


def _pose_problem(keys: Keys, experiment: SiteExperiment) -> PeakShavingProblem:
    """Read the net load and the prices, and return the problem in MW and MWh."""
    net_load_kw = experiment.power("net_load", keys.net_load, _DISTRICT)
    price_per_kwh = experiment.price("price", keys.price)
    experiment.note_euro_defaults(keys, "penalty_per_mw2h")
    experiment.check()
    rating = StoreRating(
        min_mwh=0,
        max_mwh=keys.capacity_mwh,
        initial_mwh=keys.initial_soc * keys.capacity_mwh,
        power_mw=keys.power_mw,
        efficiency=keys.efficiency,
        quadratic_per_mw=keys.quadratic_per_mw,
    )
    return PeakShavingProblem(
        store=keys.stores([rating]),
        net_load_mw=net_load_kw / 1e3,
        price_per_mwh=price_per_kwh * 1e3,
        lowest_mw=-keys.export_limit_mw,
        highest_mw=keys.import_limit_mw,
        penalty_per_mw2h=keys.penalty_per_mw2h,
        hours=experiment.clock.hours,
        time_limit_s=fields.seconds(keys.time_limit),
    )
