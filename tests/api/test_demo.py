import pytest

import dercosim as dc
from dercosim.scenarios.readers.series.simbench import read_net

from support.feeders import assert_replays
from support.scenarios import turnover


@pytest.fixture(scope="module")
def uncoordinated():
    return dc.run("demo", settings={"coordinator.kind": "local"}).summary


@pytest.mark.slow
def test_local_control_breaks_the_limits(uncoordinated):
    assert uncoordinated["peak_loading_percent"] > 120
    assert uncoordinated["violations"]["voltage_pu"] > 0.015


@pytest.mark.slow
def test_admm_keeps_them_with_perfect_forecasts():
    assert dc.run("demo", settings={"forecast.kind": "perfect"}).summary["violations"]["steps"] == 0


@pytest.mark.slow
def test_admm_all_but_keeps_them_under_forecast_error(uncoordinated):
    result = dc.run("demo")
    summary = result.summary
    assert summary["violations"]["overload_kvah"] < 0.05 * uncoordinated["violations"]["overload_kvah"]
    assert summary["violations"]["voltage_pu"] < 0.005
    assert summary["sites"] == {"prosumer": 118, "producer": 1, "substation": 1}
    assert result.steps.converged.all()
    assert result.substations.flywheel_kw.max() > 10
    assert abs(summary["energy_balance_kwh"]["residual"]) < 1e-3
    assert abs(summary["money_balance"]["residual"]) < 1e-9
    assert "stylised" in str(result)
    assert_replays(read_net("1-LV-rural3--0-sw"), result, every=12)


@pytest.mark.slow
def test_admm_and_central_agree_on_it_with_the_flywheel_as_a_site():
    settings = {"forecast.kind": "perfect", "time.step": "30min", "substations.0.mode": "site"}
    settings["substations.0.export_limit_kw"] = None
    admm, central = (dc.plan("demo", settings=settings | {"coordinator.kind": kind}) for kind in ("admm", "central"))
    assert admm.summary["total_cost"] == pytest.approx(central.summary["total_cost"], abs=1e-3 * turnover(central))
    for result in admm, central:
        assert result.summary["violations"]["steps"] == 0
        assert result.substations.energy_kwh.max() > 5


@pytest.mark.slow
def test_it_runs_on_omies_prices(shared):
    prices = {"file": str(shared / "data/backtest/iberia-2022/marginalpdbc"), "column": "Spain"}
    result = dc.plan(
        "demo", settings={"market.day_ahead": prices, "time.start": "2022-05-26", "time.zone": "Europe/Madrid"}
    )
    first_row = (shared / prices["file"] / "marginalpdbc_20220526.1").read_text().splitlines()[1]
    assert 1e3 * result.market.day_ahead_price[0] == pytest.approx(float(first_row.split(";")[5]))
    assert "stylised" not in str(result)
