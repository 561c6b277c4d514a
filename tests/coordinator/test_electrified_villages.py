"""ADMM against the central programme on SimBench villages with synthetic cars and heat pumps."""

import pytest

import dercosim as dc

VILLAGES = [
    ("1-LV-rural1--0-sw", "2016-03-26T12:00:00", "30min", {}),  # the night on which the clocks go forward
    ("1-LV-rural2--0-sw", "2016-12-05T12:00:00", "1h", {"fleet.vehicles.share": 1}),
    ("1-LV-semiurb4--0-sw", "2016-10-29T15:00:00", "20min", {"market.peak_fee_per_kw": 0.1, "grid.max_loading": 0.4}),
    ("1-LV-semiurb5--0-sw", "2016-02-09T09:00:00", "1h", {"fleet.import_limit_kw": 9, "grid.max_loading": 0.5}),
    ("1-LV-urban6--0-sw", "2016-06-14T12:00:00", "30min", {"fleet.vehicles.announced": False}),
    (
        "1-LV-rural3--0-sw",
        "2016-01-07T18:00:00",
        "2h",
        {"fleet.vehicles.discharge_kw": 5, "fleet.vehicles.below_kwh": 10, "fleet.heat_pumps.share": 0.7},
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "start", "step", "settings"), VILLAGES)
def test_admm_keeps_the_limits_at_the_central_optimum(grid, start, step, settings):
    village = {"grid.source": f"simbench:{grid}", "time.start": start, "time.step": step, "audit.method": "central"}
    result = dc.plan("winter", settings=village | settings)
    assert list(result.steps.status) == ["optimal"]
    assert abs(result.summary["audit"]["max_gap"]) < 1e-3
    assert result.summary["violations"]["steps"] == 0
    assert result.summary["shortfall_kwh"] < 0.01
