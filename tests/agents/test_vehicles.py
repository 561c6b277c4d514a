import datetime as dt

import numpy as np
import pytest

import dercosim as dc
from dercosim import plugins

from support.scenarios import START, household, village, warned


def visit(arrive, depart, energy_kwh, **keys):
    return {"arrive": dt.time(arrive), "depart": dt.time(depart), "energy_kwh": energy_kwh, "power_kw": 4} | keys


def charged(*visits, kind="admm", behind=None, settings=None, **keys):
    """Prices are 0.1, 0.3, 0.2 and 0.4 in the four hours from midnight."""
    car = dc.Agent(name="car", kind="vehicles", behind=behind, parameters={"visits": visits, "efficiency": 1} | keys)
    settings = {"coordinator.kind": kind, "time.zone": "Europe/Madrid"} | (settings or {})
    result = dc.run(household(agents=[car]), settings=settings)
    return result, result.sites.query("site == 'car'").p_kw.tolist()


@pytest.mark.parametrize(
    ("kind", "expected_kw"), [("none", [4, 2, 0, 0]), ("admm", [4, 0, 2, 0]), ("central", [4, 0, 2, 0])]
)
def test_it_has_what_is_due_by_the_time_it_leaves(kind, expected_kw):
    result, power_kw = charged(visit(0, 4, 6), kind=kind)
    assert power_kw == pytest.approx(expected_kw, abs=0.01)
    assert "shortfall" not in warned(result)


def test_a_demand_that_cannot_be_met_gets_what_is_possible_and_the_rest_is_reported():
    result, power_kw = charged(visit(1, 3, 20), efficiency=0.9)
    assert power_kw == pytest.approx([0, 4, 4, 0], abs=1e-4)
    assert warned(result)["shortfall"]["worst"]["by"] == pytest.approx(20 - 7.2, abs=1e-3)
    assert result.summary["supply_cost"] == pytest.approx(12.8 * 50 * 0.25, abs=0.01)  # 50 times the mean price


def test_it_discharges_only_as_far_as_it_may_and_pays_its_wear():
    result, power_kw = charged(visit(1, 3, 0, discharge_kw=4, below_kwh=3), wear_per_kwh=0.01)
    assert power_kw == pytest.approx([0, -3, 3, 0], abs=0.01)
    assert result.summary["wear_cost"] == pytest.approx(0.03, abs=1e-3)


def test_the_chart_does_not_hold_its_charge_against_the_batteries_capacity():
    def lines(result):
        return {line.name: max(line.y) for line in result.plots["Stored energy"].data}

    alone, _ = charged(visit(0, 6, 16), kind="none", settings={"prosumers.home.battery": None})
    assert lines(alone) == {"stored": pytest.approx(16)}
    assert set(lines(charged(visit(0, 6, 16), kind="none")[0])) == {"stored"}
    assert set(lines(dc.run(household()))) == {"stored", "limit"}


def test_a_charging_site_shares_its_limit_so_that_all_are_served():
    result, power_kw = charged(visit(0, 4, 7), visit(0, 2, 7), visit(2, 4, 2), limit_kw=4)
    assert power_kw == pytest.approx([4, 4, 4, 4], abs=0.01)
    assert "shortfall" not in warned(result)


def test_behind_a_prosumers_meter_it_takes_the_roofs_surplus():
    sun = household().market.day_ahead * 0 + [0, 0, 0, 5]
    settings = {
        "market.import_fee": 1,
        "prosumers.home.pv": dc.PV(power=sun, inverter_kva=5),
        "prosumers.home.battery": None,
    }
    result, power_kw = charged(visit(0, 4, 4), behind="home", settings=settings)
    assert power_kw == pytest.approx([0, 0, 0, 4], abs=0.01)
    assert result.summary["bills"] == pytest.approx(1.1 + 1.3 + 1.2, abs=0.01)
    assert charged(visit(0, 4, 4), settings=settings)[1] == pytest.approx([4, 0, 0, 0], abs=0.01)


def test_admm_and_central_keep_a_depot_within_the_feeders_limits_at_the_same_cost():
    visits = [
        {
            "arrive": START.to_pydatetime(),
            "depart": dt.datetime(2022, 6, 15, 6, tzinfo=START.tz),
            "energy_kwh": 70,
            "power_kw": 50,
        }
    ] * 3
    scenario = village(agents=[dc.Agent(name="depot", kind="vehicles", bus=2, parameters={"visits": visits})])
    local, admm, central = (
        dc.plan(scenario, settings={"coordinator.kind": k, "time.horizon": "8h"}) for k in ("local", "admm", "central")
    )
    assert local.summary["violations"]["steps"] > admm.summary["violations"]["steps"] == 0
    assert admm.summary["total_cost"] == pytest.approx(central.summary["total_cost"], rel=1e-3)
    assert admm.sites.query("site == 'depot'").p_kw.sum() == pytest.approx(210 / 0.95, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow_after(1)
def test_it_keeps_the_contract(seed):
    rng = np.random.default_rng(seed)
    visits = [
        visit(*rng.choice(24, 2, replace=False), rng.uniform(0, 30), discharge_kw=3, below_kwh=5)
        for _ in range(1 + seed)
    ]
    assert plugins.check_agent("vehicles", {"visits": visits, "limit_kw": 9}) == []
