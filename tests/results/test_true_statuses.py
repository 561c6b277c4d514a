"""Statuses and warnings where limits cannot be kept."""

import numpy as np
import pandapower as pp
import pytest

import dercosim as dc
from dercosim.coordinator import audit

from support.feeders import cable, empty_net, street
from support.premises import alone
from support.scenarios import flywheel, village, warned

optimisers = pytest.mark.parametrize("kind", ["admm", "central"])


def behind_a_thin_cable(kind, others=(), **home):
    """The cable carries 13.9 kW, and the home draws 18 kW."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    cable(net, 0, pp.create_bus(net, 0.4), km=0.01, max_i_ka=0.02)
    scenario = alone([0.2] * 3, None, bus=1, load=18, others=others, **home)
    return dc.plan(scenario.model_copy(update={"grid": dc.Grid(source=net)}), settings={"coordinator.kind": kind})


def neighbour(export_limit_kw, **keys):
    battery = dc.Battery(capacity_kwh=50, power_kw=8, initial_soc=1, final_soc=0.1, **keys)
    return dc.Prosumer(name="store", bus=1, export_limit_kw=export_limit_kw, battery=battery)


@optimisers
@pytest.mark.parametrize("planner", ["linear", "quadratic"])
def test_a_sites_export_limit_is_not_traded_against_the_grids(kind, planner):
    result = behind_a_thin_cable(kind, [neighbour(2, planner=planner)])
    assert result.steps.status.item() == "infeasible"
    assert result.sites.query("site == 'store'").p_kw.to_numpy() == pytest.approx(-2, abs=0.01)
    assert result.summary["peak_loading_percent"] == pytest.approx(100 * 16 / 13.86, abs=1)
    assert behind_a_thin_cable(kind, [neighbour(6, planner=planner)]).summary["violations"]["steps"] == 0


@optimisers
@pytest.mark.parametrize("keys", [{}, {"tier": dc.Tier(above_kw=30, fee=0.1)}], ids=["kernel", "general"])
def test_an_import_limit_that_does_not_bind_sheds_no_load(kind, keys):
    result = behind_a_thin_cable(kind, import_limit_kw=40, **keys)
    assert result.steps.status.item() == "infeasible"
    assert result.summary["shortfall_kwh"] == pytest.approx(0, abs=1e-6)


@optimisers
def test_an_import_limit_that_binds_sheds_no_more_for_the_grid(kind):
    result = behind_a_thin_cable(kind, import_limit_kw=16)
    assert result.steps.status.item() == "infeasible"
    assert result.summary["shortfall_kwh"] == pytest.approx(3 * 2, abs=1e-3)


@pytest.mark.parametrize("kind", ["none", "local", "admm", "central"])
def test_a_sites_limit_that_no_device_can_keep_is_a_warning(kind):
    result = dc.run(alone([0.1] * 2, None, load=-9, export_limit_kw=4), settings={"coordinator.kind": kind})
    assert warned(result)["site_limit"]["worst"]["by"] == pytest.approx(5)
    assert "export_limit_kw" in warned(result)["site_limit"]["what"]
    assert result.summary["violations"]["steps"] == 2
    assert set(result.steps.status) == {"rule" if kind == "none" else "infeasible"}


def test_a_plan_that_the_plant_cannot_follow_is_not_called_optimal():
    """The planner counts on all of the battery's energy, of which the plant delivers 60%."""
    battery = dc.Battery(
        capacity_kwh=14, power_kw=8, initial_soc=1, min_soc=0, final_soc=0, planner="lossless", discharge_efficiency=0.6
    )
    result = behind_a_thin_cable("admm", [dc.Prosumer(name="store", bus=1, battery=battery)])
    assert result.steps.status.item() == "infeasible"
    assert "could not follow" in warned(result)["infeasible"]["what"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("band_pu", [(0.999, 1.001), (1.02, 1.021)])
@pytest.mark.slow_after(1)
def test_an_impossible_band_is_infeasible_well_within_the_round_limit(seed, band_pu):
    scenario = village(seed, step="2h", grid=dc.Grid(source=street(4, seed), v_min=band_pu[0], v_max=band_pu[1]))
    admm, central = (dc.plan(scenario, settings={"coordinator.kind": kind}) for kind in ("admm", "central"))
    assert admm.steps.status.item() == central.steps.status.item() == "infeasible"
    assert admm.steps.iterations.item() < scenario.coordinator.max_rounds / 2


def test_the_audit_costs_a_plan_with_vehicles_and_a_flywheel():
    visits = [{"arrive": "09:00", "depart": "18:00", "energy_kwh": 25, "discharge_kw": 7}]
    cars = dc.Agent(name="cars", kind="vehicles", bus=3, parameters={"visits": visits})
    scenario = village(size_kw=15, agents=[cars], substations=[flywheel()], audit=dc.Audit(method="central"))
    assert abs(dc.plan(scenario).audit.gap.item()) < 1e-3


def test_an_audit_that_fails_says_why_and_the_run_is_kept(monkeypatch, tmp_path):
    def fail(*arguments):
        raise ArithmeticError("no luck")

    monkeypatch.setattr(audit.Central, "coordinate", fail)
    dc.plan(village(audit=dc.Audit(method="central")), out=tmp_path / "out")
    result = dc.load(tmp_path / "out")
    assert np.isnan(result.audit.gap.item())
    assert "no luck" in result.audit.best_status.item()
    assert "no luck" in warned(result)["audit_failed"]["what"]
    assert result.steps.status.item() == "optimal"


@pytest.mark.parametrize("model", ["energy", "charge"])
def test_a_converters_standby_beside_an_empty_battery_is_no_failure(model):
    battery = {"initial_soc": 0.1, "plant": "cell"}
    result = dc.plan(alone([0.2] * 3, {"kind": "aaslid", "model": model}, load=3, import_limit_kw=2, battery=battery))
    assert result.steps.converged.all()
    assert result.summary["shortfall_kwh"] == pytest.approx(3, abs=0.06)
