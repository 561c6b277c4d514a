"""Every planner drives the same realistic battery over the same days."""

import datetime as dt
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from dercosim.scenarios.keys.fields import NotNegative
from dercosim.scenarios.keys.scenario import Coordinator
from dercosim.scenarios.keys.sites import Prosumer
from dercosim.scenarios.loading.errors import IssueCollector, suggest
from dercosim.studies.common import Findings
from dercosim.studies.site_experiment import SiteExperiment, SiteKeys, with_planner

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 26), "zone": "Europe/Berlin", "duration": "48h", "step": "1h"},
    "battery": {"capacity_kwh": 10, "power_kw": 5, "plant": "cell"},
}
_RULE = "self-consumption"
_PLANNERS: dict[str, Any] = {
    _RULE: "linear",
    **{kind: kind for kind in ("lossless", "linear", "self-discharging", "quadratic")},
    "linear-exact": {"kind": "linear", "form": "exact"},
    "quadratic-exact": {"kind": "quadratic", "form": "exact"},
    "quadratic-segments": {"kind": "quadratic", "form": "segments"},
    "silva": "silva",
    "tenfen": "tenfen",
    "aaslid": "aaslid",
    "aaslid-energy": {"kind": "aaslid", "model": "energy"},
    "abugchem": {"kind": "abugchem", "levels": [k / 10 for k in range(-10, 11)]},
}


class Keys(SiteKeys):
    planners: Annotated[tuple[str, ...], Field(min_length=1)] = tuple(_PLANNERS)
    import_fee: NotNegative = 0.08
    replacement_per_kwh: NotNegative = 400.0


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    experiment, rows, notes = SiteExperiment(keys, issues), [], []
    load_kw = experiment.power("load", keys.load, {"H0-A_pload": 10})
    generation_kw = experiment.power("generation", keys.generation, {"PV3": 8})
    price = experiment.price("price", keys.price)
    sell = experiment.price("export_price", keys.export_price, price)
    for name in (name for name in keys.planners if name not in _PLANNERS):
        issues.add("planners", f"{name!r} is none of them; {suggest(name, _PLANNERS)}")
    batteries = {name: with_planner(keys.battery, _PLANNERS[name]) for name in keys.planners if name in _PLANNERS}
    experiment.note_euro_defaults(keys, "import_fee", "replacement_per_kwh")
    experiment.ready(*batteries.values())
    at_export_price = {}  # each planner's net cost, if the energy that it used up is valued at that price
    for name, battery in batteries.items():
        site = Prosumer(name="home", load=experiment.series(load_kw), pv=experiment.pv(generation_kw), battery=battery)
        trial = experiment.trial(
            [site], price + keys.import_fee, sell, coordinator=Coordinator(kind="none" if name == _RULE else "local")
        )
        wear_cost = trial.life_used * keys.replacement_per_kwh * battery.capacity_kwh
        final_kwh = trial.measured("energy_kwh")[0, -1]
        spent = trial.bills.sum() + wear_cost
        at_export_price[name] = spent + trial.stock_costs("export_price").sum()
        costs = {
            "bill": trial.bills.sum(),
            "wear_cost": wear_cost,
            "stock_cost": trial.stock_cost,
            "total_cost": spent + trial.stock_cost,  # the earlier name of the next
            "net_cost": spent + trial.stock_cost,
            "life_used": trial.life_used,
        }
        energies = {
            "clipped_kwh": experiment.clock.hours * trial.total("clipped_kw"),
            "final_kwh": final_kwh,
        }
        rows.append({"planner": name, **costs, **energies, "solve_s": trial.solve_s})
        notes += trial.doubts(name)
    table = pd.DataFrame(rows)
    panels = {
        f"Cost, {keys.currency}": ["bill", "wear_cost", "net_cost"],
        "Clipped, kWh": ["clipped_kwh"],
        "One solve, s": ["solve_s"],
    }
    notes.append("planners end with different energies; stock_cost values what each used up at the mean import price")
    cheapest = table.planner[table.net_cost.argmin()]
    cheapest_at_export_price = min(at_export_price, key=at_export_price.__getitem__)
    if cheapest_at_export_price != cheapest:
        notes.append(f"at the mean export price, {cheapest_at_export_price} would be the cheapest, not {cheapest}")
    return Findings({"lowest_total_cost": cheapest}, table, panels, [*experiment.notes, *notes])
