"""Fair control against self-consumption in twelve cases, and under errors in PV (Tziovani 2023, 4.5.3, 4.5.4)."""

from dataclasses import replace
from itertools import product
from typing import Annotated

import pandas as pd
from pydantic import Field

from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.fields import Whole
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.case_result import CaseResult, run_case
from dercosim.studies.findings import Findings
from dercosim.studies.grid.variants import FeederKeys, with_clouds, with_coordinator, with_keys, with_load_share

DEFAULTS: Document = {}
_LOAD_SHARES = {"low": 0.7, "medium": 1.0, "high": 1.3}
_PLANNED_SCHEMES = "none", "perfect"
_CLOSED_LOOP_SCHEMES = "none", "perfect", "no_update", "updated"

_Results = dict[str, CaseResult]  # of one case, by scheme


class Keys(FeederKeys):
    """The keys of the study `grid-control`."""

    skies: Annotated[Whole, Field(ge=0, le=100)] = 4


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Plan twelve days with and without control, then run closed loops in which the clouds were forecast wrongly."""
    setup = keys.setup(issues)
    cases = _run_planned_days(setup)
    planned_count = len(cases)

    # The closed loops keep the weight that is fair on the day that they expect.
    weight = cases["medium, cloudy, working"]["perfect"].loss_weight
    closed_loop = keys.setup(issues, once=False, forecast="series")
    closed_loop = with_coordinator(closed_loop, loss_weight=weight, margin_pu=0, margin_loading=0)
    for sky in range(1, keys.skies + 1):
        actual = with_clouds(closed_loop, f"sky {sky}")
        expected = with_clouds(closed_loop, "cloudy")
        cases[f"PV error {sky}"] = _run_with_pv_error(actual, expected)

    rows = []
    notes = [*setup.notes, "the clouds are synthetic"]
    for case, results in cases.items():
        row: dict[str, object] = {"case": case}
        for scheme, result in results.items():
            for name, value in _scheme_figures(result, uncontrolled=results["none"]).items():
                row[f"{scheme}_{name}"] = value
            notes += result.failure_notes(f"{case}, {scheme}")
        rows.append(row)
    table = pd.DataFrame(rows)

    schemes = _CLOSED_LOOP_SCHEMES if keys.skies else _PLANNED_SCHEMES
    figures = {"loss_weight": weight}
    for scheme in schemes:
        figures[f"{scheme}_min_vm_pu"] = 1 - table[f"{scheme}_drop_pu"].max()
    for cost, scheme in product(("site_cost", "net_cost", "loss_cost"), _PLANNED_SCHEMES):
        figures[f"{scheme}_median_{cost}"] = table[f"{scheme}_{cost}"][:planned_count].median()
    currency = setup.scenario.currency
    panels = {
        "Lowest voltage, p.u. below 1": [f"{scheme}_drop_pu" for scheme in schemes],
        f"Sites' saving, {currency}": [f"{scheme}_saving" for scheme in schemes],
        f"Losses, {currency}": [f"{scheme}_loss_cost" for scheme in schemes],
    }
    return Findings(figures=figures, table=table, panels=panels, notes=notes)


def _run(setup: Setup) -> CaseResult:
    return run_case(setup, site_columns=("q_kvar",))


def _run_planned_days(setup: Setup) -> dict[str, _Results]:
    """Run self-consumption and fair control for each level of load, in sun and cloud, with work and without."""
    cases = {}
    for (load, share), sky, day in product(_LOAD_SHARES.items(), ("sunny", "cloudy"), ("working", "idle")):
        under_sky = with_clouds(setup, "cloudy") if sky == "cloudy" else setup
        variant = with_load_share(under_sky, share, is_working_day=day == "working")
        cases[f"{load}, {sky}, {day}"] = {
            "none": _run(with_coordinator(variant, kind="none")),
            "perfect": _run(with_coordinator(variant, loss_weight="fair")),
        }
    return cases


def _run_with_pv_error(actual: Setup, expected: Setup) -> _Results:
    """Run each scheme on the actual generation, with the expected one as its forecast. Loads are known."""
    sites = []
    for site, expected_site in zip(actual.sites, expected.sites, strict=True):
        load_forecast = site.load_kw, site.load_kvar
        sites.append(replace(site, load_forecast=load_forecast, pv_forecast_kw=expected_site.available_kw))
    setup = replace(actual, sites=sites)
    return {
        "none": _run(with_coordinator(setup, kind="none")),
        "perfect": _run(with_keys(setup, "forecast", kind="perfect")),
        "no_update": _run(with_keys(setup, "forecast", update=False)),
        "updated": _run(with_keys(setup, "forecast", update=True)),
    }


def _scheme_figures(result: CaseResult, uncontrolled: CaseResult) -> dict[str, float]:
    """Return the table's figures for one scheme in one case."""
    return {
        "site_cost": result.site_cost,
        "loss_cost": result.figure("loss_cost"),
        "stock_cost": result.figure("stock_cost"),
        "net_cost": result.site_net_cost,
        "saving": uncontrolled.site_net_cost - result.site_net_cost,
        "drop_pu": 1 - result.figure("min_vm_pu"),
        "rise_pu": round(result.figure("max_vm_pu") - 1, 9),
        "peak_kvar": result.site_values("q_kvar").sum(axis=0).max(),
    }
