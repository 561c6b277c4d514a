import pandas as pd
import pytest

import dercosim as dc

from support.scenarios import producer, turnover, village, warned


def planned(kind, planner, plant="linear", level=0.12, workers=2):
    """Two sites and a producer change their batteries, and two stay standard."""
    scenario = village(step="2h", level=level, producers=[producer()])
    settings = {"coordinator.kind": kind, "execution.workers": workers, "execution.backend": "local"}
    sites = ["prosumers.at3", "prosumers.at5"]
    if plant != "linear":
        sites.append("producers.wind")
    for site in sites:
        settings |= {f"{site}.battery.planner": planner, f"{site}.battery.plant": plant}
        settings[f"{site}.battery.wear_model"] = "none"  # so that costs compare where a planner ignores that wear
    return dc.plan(scenario, settings=settings)


@pytest.mark.parametrize(
    ("kind", "level", "share"),
    [("self-discharging", 0.12, 1e-3), ("quadratic", 0.12, 1e-3), ("quadratic", -0.04, 1e-2)],
)
@pytest.mark.slow_after(1)
def test_convex_planners_take_part_in_full(kind, level, share):
    admm, central = (planned(coordinator, kind, kind, level) for coordinator in ("admm", "central"))
    assert admm.summary["total_cost"] == pytest.approx(central.summary["total_cost"], abs=share * turnover(central))
    for result in admm, central:
        assert result.steps.status[0] == ("optimal" if level > 0 else "feasible")
        assert result.summary["violations"]["steps"] == 0
        assert result.summary["clipped_kwh"] < 0.1


@pytest.mark.parametrize(
    "planner",
    [
        {"kind": "linear", "form": "exact"},
        {"kind": "silva", "model": "simple"},
        {"kind": "tenfen", "wear": "cycles", "switch_only": True},
        "abugchem",
    ],
    ids=str,
)
@pytest.mark.slow_after(1)
def test_other_planners_are_heuristics_in_admm_and_fixed_plans_in_central(planner):
    local, admm, central = (planned(kind, planner) for kind in ("local", "admm", "central"))
    own, fixed = (result.sites.query("site in ['at3', 'at5']").battery_kw.to_numpy() for result in (local, central))
    assert fixed == pytest.approx(own, abs=1e-3)
    assert "kept their own plans" in warned(central)["no_guarantee"]["what"]
    assert "heuristic" in warned(admm)["no_guarantee"]["what"]
    assert (
        admm.summary["violations"]["steps"]
        == central.summary["violations"]["steps"]
        == 0
        < local.summary["violations"]["steps"]
    )
    assert admm.summary["total_cost"] < central.summary["total_cost"] + 0.01 * turnover(central)


@pytest.mark.parametrize("planner", ["aaslid", "silva"])
@pytest.mark.slow
def test_heuristics_give_the_same_result_on_any_number_of_workers(planner):
    one, two = (planned("admm", planner, workers=workers) for workers in (1, 2))
    assert one.steps.status[0] == "feasible"
    pd.testing.assert_frame_equal(one.sites, two.sites, atol=1e-9, rtol=0)
