"""Every planner drives the same realistic battery over the same days."""

import datetime as dt
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from dercosim.scenarios.keys.fields import NotNegative
from dercosim.scenarios.keys.scenario import Coordinator
from dercosim.scenarios.keys.sites import Prosumer
from dercosim.scenarios.loading.errors import IssueCollector, suggest
from dercosim.studies.case_result import run_case
from dercosim.studies.findings import Findings
from dercosim.studies.site_experiment import SiteExperiment, SiteKeys, with_planner

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 26), "zone": "Europe/Berlin", "duration": "48h", "step": "1h"},
    "battery": {"capacity_kwh": 10, "power_kw": 5, "plant": "cell"},
}
_RULE = "self-consumption"  # the one case that follows a rule, and so never asks its planner
_PLANNERS: dict[str, Any] = {
    _RULE: "linear",
    "lossless": "lossless",
    "linear": "linear",
    "self-discharging": "self-discharging",
    "quadratic": "quadratic",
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
    """The keys of the study `planner-vs-plant`."""

    planners: Annotated[tuple[str, ...], Field(min_length=1)] = tuple(_PLANNERS)
    import_fee: NotNegative = 0.08
    replacement_per_kwh: NotNegative = 400.0


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Run the household in the closed loop under each planner, and table its costs with wear by rainflow."""
    experiment = SiteExperiment(keys, issues)
    load_kw = experiment.power("load", keys.load, {"H0-A_pload": 10})
    generation_kw = experiment.power("generation", keys.generation, {"PV3": 8})
    price = experiment.price("price", keys.price)
    export_price = experiment.price("export_price", keys.export_price, price)
    for name in keys.planners:
        if name not in _PLANNERS:
            issues.add("planners", f"{name!r} is none of them; {suggest(name, _PLANNERS)}")
    batteries = {name: with_planner(keys.battery, _PLANNERS[name]) for name in keys.planners if name in _PLANNERS}
    experiment.note_euro_defaults(keys, "import_fee", "replacement_per_kwh")
    experiment.check(*batteries.values())

    rows = []
    notes = []
    at_export_price = {}  # each planner's net cost, if the energy that it used up is valued at that price
    for name, battery in batteries.items():
        site = Prosumer(name="home", load=experiment.series(load_kw), pv=experiment.pv(generation_kw), battery=battery)
        coordinator = Coordinator(kind="none" if name == _RULE else "local")
        result = run_case(experiment.setup([site], price + keys.import_fee, export_price, coordinator=coordinator))
        bill = result.figure("bills")
        # The run's own wear cost follows the battery's wear model, while all are to be compared by rainflow.
        wear_cost = result.life_used * keys.replacement_per_kwh * battery.capacity_kwh
        stock_cost = result.figure("stock_cost")
        net_cost = bill + wear_cost + stock_cost
        at_export_price[name] = bill + wear_cost + result.figure("stock_cost_at_export_price")
        rows.append(
            {
                "planner": name,
                "bill": bill,
                "wear_cost": wear_cost,
                "stock_cost": stock_cost,
                "total_cost": net_cost,  # the earlier name of the next
                "net_cost": net_cost,
                "life_used": result.life_used,
                "clipped_kwh": result.figure("clipped_kwh"),
                "final_kwh": result.tables.totals.energy_kwh.iloc[-1],
                "solve_s": result.solve_s,
            }
        )
        notes += result.failure_notes(name)

    table = pd.DataFrame(rows)
    notes.append("planners end with different energies; stock_cost values what each used up at the mean import price")
    cheapest = table.planner[table.net_cost.argmin()]
    cheapest_at_export_price = min(at_export_price, key=at_export_price.__getitem__)
    if cheapest_at_export_price != cheapest:
        notes.append(f"at the mean export price, {cheapest_at_export_price} would be the cheapest, not {cheapest}")
    panels = {
        f"Cost, {keys.currency}": ["bill", "wear_cost", "net_cost"],
        "Clipped, kWh": ["clipped_kwh"],
        "One solve, s": ["solve_s"],
    }
    return Findings(figures={"lowest_total_cost": cheapest}, table=table, panels=panels, notes=experiment.notes + notes)
