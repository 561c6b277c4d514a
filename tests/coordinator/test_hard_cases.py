import numpy as np
import pytest

import dercosim as dc
from dercosim.agents.optimisation import proximal
from dercosim.agents.optimisation.highs_lp import LinearProgramme
from dercosim.agents.optimisation.solve import SolveError
from dercosim.coordinator.methods import central

from support.scenarios import START, flywheel, household, producer, series, village, warned

optimisers = pytest.mark.parametrize("kind", ["admm", "central"])


def fail(*arguments, **options):
    raise SolveError("a planted failure")


@optimisers
def test_an_export_price_above_the_import_price_is_billed_truly_and_carries_no_guarantee(kind):
    scenario = village()
    settings = {"coordinator.kind": kind, "market.export_price": 0.4}
    result = dc.plan(scenario, settings=settings)
    assert "exporting pays more than importing costs" in warned(result)["no_guarantee"]["what"]
    exports = result.sites.query("p_kw < 0")
    assert exports.bill.to_numpy() == pytest.approx(0.4 * exports.p_kw)
    assert result.summary["violations"]["steps"] == 0


@optimisers
@pytest.mark.parametrize(("initial_soc", "back_kwh"), [(0.05, [0.15, 0.2]), (0.95, [0.85, 0.8])])
def test_a_battery_outside_its_range_comes_back_at_full_power(kind, initial_soc, back_kwh):
    battery = {"initial_soc": initial_soc, "min_soc": 0.2, "max_soc": 0.8, "power_kw": 0.1}
    settings = {f"prosumers.home.battery.{key}": value for key, value in battery.items()}
    result = dc.run(household(), settings=settings | {"coordinator.kind": kind})
    assert result.sites.energy_kwh[0] == pytest.approx(back_kwh[0], abs=1e-4)
    assert result.sites.energy_kwh[1:].between(0.2 - 1e-4, 0.8 + 1e-4).all()
    assert warned(result)["battery_range"]["where"] == ["home"]


@optimisers
def test_an_end_target_out_of_reach_gets_full_power(kind):
    settings = {"prosumers.home.battery.final_soc": 1, "prosumers.home.battery.power_kw": 0.2, "coordinator.kind": kind}
    result = dc.run(household(), settings=settings)
    assert result.sites.energy_kwh.to_numpy() == pytest.approx([0.2, 0.4, 0.6, 0.8], abs=1e-4)
    assert warned(result)["end_target"]["first"] == START.tz_convert("UTC").isoformat()


def test_a_load_that_no_control_can_fit_breaks_the_limits_least_and_only_then():
    load = series(3)
    load["2022-06-15 03:00":"2022-06-15 04:45"] = 220
    results = [
        dc.plan(village(), settings={"prosumers.at2.load": load, "coordinator.kind": k})
        for k in ("admm", "central", "local")
    ]
    admm_kvah, central_kvah, local_kvah = (result.summary["violations"]["overload_kvah"] for result in results)
    assert admm_kvah == pytest.approx(central_kvah, rel=0.02)
    assert 0 < admm_kvah < local_kvah / 2
    for result in results[:2]:
        assert result.steps.status.tolist() == ["infeasible"]
        overload = warned(result)["overload"]
        assert (overload["first"], overload["steps"], sorted(overload["where"])) == (
            "2022-06-15T01:00:00+00:00",
            2,
            ["line 0", "trafo 0"],
        )


@pytest.mark.parametrize("kind", ["none", "admm", "central"])
def test_a_load_with_no_power_flow_at_all_does_not_end_the_run(kind, tmp_path):
    load = series(3)
    load["2022-06-15 02:00":"2022-06-15 02:45"] = 20_000
    settings = {
        "prosumers.at5.load": load,
        "coordinator.kind": kind,
        "time.horizon": "4h",
        "coordinator.max_rounds": 40,
    }
    result = dc.plan(village(substations=[flywheel()]), tmp_path, settings=settings)
    assert warned(result)["no_power_flow"]["steps"] == 1
    assert result.steps.status[0] != "optimal"
    assert np.isfinite(result.sites.p_kw).all()


def test_at_the_round_limit_admm_says_so_and_is_safer_than_no_coordination():
    limited, local = (
        dc.plan(village(), settings={"coordinator.max_rounds": 6, "coordinator.kind": k}) for k in ("admm", "local")
    )
    assert limited.steps[["iterations", "converged", "status"]].to_numpy().tolist() == [[6, False, "round_limit"]]
    assert "limit of 6 rounds" in warned(limited)["round_limit"]["what"]
    assert limited.summary["violations"]["voltage_pu"] < local.summary["violations"]["voltage_pu"] / 4
    assert limited.buses.price.isna().all()


def test_a_failed_central_solve_applies_the_sites_own_rules(monkeypatch):
    monkeypatch.setattr(central, "solve", fail)
    failed, rule = (dc.plan(village(), settings={"coordinator.kind": kind}) for kind in ("central", "none"))
    assert failed.sites.equals(rule.sites)
    assert not failed.steps.converged.any()
    assert "a planted failure" in warned(failed)["failed"]["what"]


def test_when_one_sites_solver_fails_the_others_keep_the_limits(monkeypatch):
    monkeypatch.setattr(proximal, "solve", fail)
    result = dc.plan(village(substations=[flywheel(mode="site")]))
    assert result.steps.status.tolist() == ["failed"]
    assert warned(result)["solve_failed"]["where"] == ["wheel"]
    assert result.summary["violations"]["steps"] == 0


def test_failed_bids_and_flywheel_plans_fall_back_and_are_reported(monkeypatch):
    monkeypatch.setattr(LinearProgramme, "minimise", fail)
    scenario = village(producers=[producer()], substations=[flywheel(import_limit_kw=1, initial_soc=1)])
    result = dc.plan(scenario, settings={"coordinator.kind": "none"})
    wind = result.sites.query("site == 'wind'")
    assert result.market.bid_kw.dropna().to_numpy() == pytest.approx(np.minimum(wind.pv_kw + wind.curtailed_kw, 20))
    assert (warned(result)["bid_failed"]["where"], warned(result)["mpc_failed"]["where"]) == (["wind"], ["wheel"])
