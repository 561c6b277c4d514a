"""A store shaves a transformer's peaks and trades: its plan against what it really does (Tziovani 2023, 3.6.2)."""

import datetime as dt

import numpy as np
import pandas as pd

from dercosim.agents.optimisation.solve import SolveError
from dercosim.scenarios.keys import fields
from dercosim.scenarios.keys.sources import PriceValues, Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.common import Findings, Scheduling, verdict
from dercosim.studies.scheduling.methods import Method, schedule
from dercosim.studies.scheduling.shaving import Shaving
from dercosim.studies.site_experiment import SiteExperiment, Timed

DEFAULTS = {"time": {"start": dt.datetime(2016, 5, 26), "zone": "Europe/Berlin", "step": "3min"}}
# The bundled net load: SimBench's profiles of a suburb and of PV, and their ratings in kW.
_DISTRICT = {"lv_semiurb4_pload": 8500, "PV3": -4400}


class Keys(Scheduling, Timed):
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


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    experiment = SiteExperiment(keys, issues, once=True)
    clock, problem = experiment.clock, _posed(keys, experiment)
    try:
        solution = schedule(problem, problem.store, keys.method, keys.shrink, keys.segments)
    except SolveError as error:
        issues.add("time_limit", f"the solver ended with no schedule ({error}); raise it, or lengthen time.step")
        issues.raise_any()

    (actual_mw,), (path_mwh,) = problem.store.follow(solution.power_mw, clock.hours)
    planned_mw = solution.power_mw[0]
    table = pd.DataFrame(
        {
            "time": clock.times(0, clock.steps).tz_convert(clock.zone),
            "net_load_mw": problem.net_load_mw,
            "planned_transformer_mw": problem.net_load_mw + planned_mw,
            "actual_transformer_mw": problem.net_load_mw + actual_mw,
            "planned_storage_mw": planned_mw,
            "actual_storage_mw": actual_mw,
            "planned_energy_mwh": solution.energy_mwh[0],
            "actual_energy_mwh": path_mwh,
        }
    )
    figures, notes = verdict(solution, problem.store, keys.method, clock.hours)
    figures["actual_cost"] = problem.cost(actual_mw)
    delivery_efficiency = 1 / (1 + problem.store.losses.discharge.item())
    taken_mwh = delivery_efficiency * (problem.store.initial_mwh.item() - path_mwh[-1])
    figures["stock_cost"] = taken_mwh * problem.price_per_mwh.mean()
    figures["net_cost"] = figures["actual_cost"] + figures["stock_cost"]
    for name, power_mw in ("idle", 0 * planned_mw), ("planned", planned_mw), ("actual", actual_mw):
        figures[f"{name}_peak_violation_mw"] = problem.excess_mw(power_mw).max()
    figures["actual_profit"] = -clock.hours * problem.price_per_mwh @ actual_mw
    columns = table.columns.tolist()
    panels = {"Transformer, MW": columns[1:4], "Charging, MW": columns[4:6], "Stored, MWh": columns[6:8]}
    return Findings(figures, table, panels, [*notes, *experiment.notes])


def _posed(keys: Keys, experiment: SiteExperiment) -> Shaving:
    net_load_kw, price_per_kwh = (
        experiment.power("net_load", keys.net_load, _DISTRICT),
        experiment.price("price", keys.price),
    )
    experiment.note_euro_defaults(keys, "penalty_per_mw2h")
    experiment.ready()
    sizes = [0, keys.capacity_mwh, keys.initial_soc * keys.capacity_mwh, keys.power_mw]
    return Shaving(
        store=keys.stores(np.array([[*sizes, keys.efficiency, keys.quadratic_per_mw]])),
        net_load_mw=net_load_kw / 1e3,
        price_per_mwh=price_per_kwh * 1e3,
        lowest_mw=-keys.export_limit_mw,
        highest_mw=keys.import_limit_mw,
        penalty_per_mw2h=keys.penalty_per_mw2h,
        hours=experiment.clock.hours,
        limit_s=fields.seconds(keys.time_limit),
    )
