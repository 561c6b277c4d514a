import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jsonschema import Draft202012Validator

import dercosim as dc
from dercosim import plugins
from dercosim.agents.devices.batch import DeviceSpec
from dercosim.models.clock import Clock
from dercosim.tools.schema import json_schema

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


@pytest.mark.parametrize("kind", ["local", "central"])
def test_a_vehicle_below_its_energy_at_arrival_is_not_taken_for_a_battery_short_of_its_target(kind):
    stay = visit(1, 3, 0, discharge_kw=4, below_kwh=3)
    result, power_kw = charged(stay, kind=kind, wear_per_kwh=0.01, settings={"time.replan": "1h"})
    assert power_kw == pytest.approx([0, -3, 3, 0], abs=0.01)
    assert "end_target" not in warned(result)


def test_the_chart_does_not_hold_its_charge_against_the_batteries_capacity():
    def lines(result, title="Stored energy"):
        return {line.name: max(line.y) for line in result.plots[title].data}

    alone, _ = charged(visit(0, 6, 16), kind="none", settings={"prosumers.home.battery": None})
    assert "Stored energy" not in alone.plots
    assert lines(alone, "Energy gained by parked vehicles") == {"car": pytest.approx(16)}
    with_battery = lines(charged(visit(0, 6, 16), kind="none")[0])
    assert with_battery["in batteries"] <= with_battery["limit"] < 16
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


class Derived(plugins.Vehicles):
    """It changes nothing, but runs as a plug-in."""


def alone(*visits, start="2025-06-03", kind="vehicles", settings=None, **keys):
    """The result of a charging site in Berlin that is left alone for 12 hours, and its power in each hour."""
    car = dc.Agent(name="car", kind=kind, parameters={"visits": visits, "efficiency": 1} | keys)
    time = dc.Time(start=dt.datetime.fromisoformat(start), zone="Europe/Berlin", step="1h", duration="12h")
    scenario = dc.Scenario(time=time, market=dc.Market(day_ahead=0.3), agents=[car])
    result = dc.run(scenario, settings={"coordinator.kind": "none"} | (settings or {}))
    return result, result.sites.p_kw.tolist()


@pytest.mark.parametrize(
    ("start", "arrive", "depart", "hours"),
    [
        ("2025-06-03T20:00", "22:00", "06:00", 8),
        ("2025-03-29T20:00", "22:00", "06:00", 7),
        ("2025-10-25T20:00", "22:00", "06:00", 9),
        ("2025-03-29T20:00", "2025-03-29T22:00", "2025-03-30T06:00", 7),
        ("2025-03-29T20:00", "02:30", "06:00", 3),  # the clocks jump from 02:00 to 03:00
        ("2025-03-29T20:00", "02:10", "02:50", 0),
        ("2025-10-25T20:00", "02:30", "06:00", 4.5),
        ("2025-10-25T20:00", "2025-10-26T02:30+01:00", "2025-10-26T06:00", 3.5),
        ("2025-06-03T20:00", "10:00+13:00", "12:15+13:00", 2.25),
        ("2025-06-03T20:00", "10:00-11:00", "12:15-11:00", 2.25),
    ],
)
def test_a_visit_lasts_as_long_as_the_clocks_say(start, arrive, depart, hours):
    result, power_kw = alone({"arrive": arrive, "depart": depart, "energy_kwh": 10, "power_kw": 1}, start=start)
    assert sum(power_kw) == pytest.approx(hours)
    assert result.summary["shortfall_kwh"] == pytest.approx(10 - hours if hours else 0)


@pytest.mark.parametrize("kind", ["vehicles", Derived])
def test_a_vehicle_that_is_there_at_the_start_has_its_share_for_the_time_gone_by(kind):
    result, power_kw = alone(visit(18, 6, 12), kind=kind, efficiency=0.8)
    assert power_kw[:3] == pytest.approx([4, 3.5, 0])  # half of 12 kWh is left, at 80%
    assert result.sites.energy_kwh[0] == pytest.approx(6 + 3.2)
    assert result.summary["stock_cost"] == pytest.approx(-7.5 * 0.3)


@pytest.mark.parametrize("kind", ["none", "local", "central"])
@pytest.mark.parametrize(("energy_kwh", "shortfall_kwh"), [(6, 0), (11, 3)])
def test_behind_a_fuse_it_gets_what_the_load_leaves(kind, energy_kwh, shortfall_kwh):
    settings = {"prosumers.home.import_limit_kw": 3, "prosumers.home.battery": None}
    result, power_kw = charged(visit(0, 4, energy_kwh), kind=kind, behind="home", settings=settings)
    assert power_kw == pytest.approx([2, 2, 2, 2 if shortfall_kwh else 0], abs=1e-3)
    assert result.summary["shortfall_kwh"] == pytest.approx(shortfall_kwh, abs=1e-2)
    assert result.sites.unserved_kw.max() < 1e-6


@pytest.mark.parametrize("kind", ["vehicles", Derived])
@pytest.mark.parametrize(
    ("arrive", "announced", "replan", "expected_kw"),
    [
        ("01:00", True, "4h", [0, 1, 4, 0]),
        ("01:00", False, "1h", [0, 1, 4, 0]),
        ("01:00", False, "2h", [0, 4, 1, 0]),
        ("01:30", True, "1h", [0, 1, 4, 0]),
        ("01:30", False, "1h", [0, 2, 3, 0]),
        ("00:00", False, "4h", [4, 0, 1, 0]),
    ],
)
def test_a_vehicle_of_which_the_plan_did_not_know_is_left_alone(kind, arrive, announced, replan, expected_kw):
    stay = visit(0, 4, 5, announced=announced) | {"arrive": arrive}
    settings = {"time.replan": replan, "agents.car.kind": kind}
    result, power_kw = charged(stay, kind="local", settings=settings)
    assert power_kw == pytest.approx(expected_kw, abs=0.01)
    assert "shortfall" not in warned(result)


def test_no_plan_makes_room_for_a_vehicle_that_is_not_announced():
    """The second vehicle needs the whole limit in the third hour, in which the first would rather charge."""
    for announced, expected_kw in (True, [0, 4, 4, 0]), (False, [0, 0, 4, 4]):
        _, power_kw = charged(visit(1, 4, 4), visit(2, 3, 4, announced=announced), kind="local", limit_kw=4)
        assert power_kw == pytest.approx(expected_kw, abs=0.01)


def test_a_vehicle_that_is_left_alone_keeps_the_sites_limit_and_lets_the_urgent_one_go_first():
    visits = visit(2, 3, 3), visit(2, 4, 6, announced=False)
    result, power_kw = charged(*visits, kind="local", limit_kw=5, settings={"time.replan": "4h"})
    assert power_kw == pytest.approx([0, 0, 5, 4], abs=0.01)
    assert "shortfall" not in warned(result)


def batch_of(*sites):
    clock = Clock(
        start=pd.Timestamp("2025-06-03", tz="UTC"),
        zone="UTC",
        step_s=3600,
        steps=24,
        horizon=4,
        replan=1,
        history=0,
        data_end=28,
    )
    specs = [DeviceSpec(2 * k + 1, plugins.Vehicles(**site), {}) for k, site in enumerate(sites)]
    return plugins.Vehicles.batch(clock, specs, 10.0)


def test_later_intervals_are_cut_only_at_changes_of_price_and_at_the_sites_own_departures():
    late = visit(1, 9, 8) | {"depart": "09:30"}
    batch = batch_of({"visits": [late, visit(0, 5, 8)]}, {"visits": [visit(0, 2, 1)]})
    stores = batch.stores(0, np.full(4, 0.2), np.array([0.1, 0.1, 0.1, 0.5]))
    assert stores.site.tolist() == [1, 1, 3]
    assert stores.hours[1, 4:].tolist() == [1, 2, 1, 1.5]
    assert stores.later_price[1, 4:] == pytest.approx(np.array([0.1, 0.1, 0.5, 0.2]) + 0.05 * 0.2)
    assert stores.charge_kw.tolist() == [[4] * 5 + [0] * 3, [0] + [4] * 7, [4] * 2 + [0] * 6]


def test_sites_in_one_batch_do_what_each_does_alone_and_conserve_energy():
    rng = np.random.default_rng(0)
    sites = [
        {
            "visits": [visit(*sorted(rng.choice(24, 2, replace=False)), 30) for _ in range(count)],
            "limit_kw": 6 if count == 3 else None,
            "efficiency": 0.9,
        }
        for count in (1, 3, 2, 1, 4)
    ]
    together = batch_of(*sites)
    singles = [batch_of(site) for site in sites]
    delivered_kwh = np.zeros(len(sites))
    for step, order_kw in enumerate(rng.uniform(0, 9, (24, len(sites)))):
        order_kw[-1] = np.nan
        done = together.act(step, together.feasible_kw(step, order_kw))
        for k, single in enumerate(singles):
            own = single.act(step, single.feasible_kw(step, order_kw[[k]]))
            assert (own.p_kw.item(), own.energy_kwh.item()) == pytest.approx((done.p_kw[k], done.energy_kwh[k]))
        delivered_kwh += 0.9 * done.p_kw + done.shortfall_kwh
    assert delivered_kwh == pytest.approx([30 * len(site["visits"]) for site in sites])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"visits": []}, "parameters.visits: is empty; add an entry"),
        ({"visits": visit(1, 2, 3)}, "parameters.visits: must be a list, not .*; put it in"),
        ({"visits": [7]}, "parameters.visits.0: must be a table, with keys from: arrive, depart, energy_kwh"),
        ({"vists": [visit(1, 2, 3)]}, "parameters.vists: is not a known key; did you mean 'visits'"),
        ({"visits": [visit(1, 2, 3, anounced=False)]}, "visits.0.anounced: .* did you mean 'announced'"),
        ({"visits": [visit(1, 2, 3) | {"arrive": 18}]}, "visits.0.arrive: must be a time of day such as .* not 18"),
        ({"visits": [visit(1, 2, 3) | {"depart": "6pm"}]}, "visits.0.depart: must be a time of day such as"),
        ({"visits": [visit(1, 2, 3)], "efficiency": 95}, "efficiency: .*; write a fraction, such as 0.95"),
        (
            {"visits": [{"arrive": "2022-06-15T01:30Z", "depart": "2022-06-15T02:00", "energy_kwh": 1}]},
            "depart must be after arrive",
        ),
    ],
)
def test_a_wrong_parameter_gets_one_message_with_its_key_and_cure(parameters, message):
    scenario = household(agents=[dc.Agent(name="car", kind="vehicles", parameters=parameters)])
    with pytest.raises(dc.InputError, match=f"agents.car: .*{message}") as caught:
        dc.check(scenario, settings={"time.zone": "Europe/Madrid"})
    assert len(caught.value.faults) == 1


def test_visits_in_another_year_are_noted():
    for year, is_noted in (2024, True), (2025, False):
        result, _ = alone({"arrive": f"{year}-06-03T01:00", "depart": f"{year}-06-03T05:00", "energy_kwh": 1})
        assert any("no vehicle visits car" in note for note in result.summary["notes"]) == is_noted


def test_the_schema_checks_the_parameters_of_built_in_devices_alone():
    validator = Draft202012Validator(json_schema())

    def is_valid(kind, **keys):
        agent = {"name": "a", "kind": kind} | keys
        return validator.is_valid({"time": {"start": "2025-06-03"}, "market": {"day_ahead": 1}, "agents": [agent]})

    stay = {"arrive": "18:00:00", "depart": "06:00:00", "energy_kwh": 9}
    tank = {"power_kw": 2, "volume_l": 200}
    assert is_valid("vehicles", parameters={"visits": [stay]})
    assert is_valid("mine:Car", parameters={"visits": 3})
    assert is_valid("water_heater", parameters=tank, series={"draw_kw": 1})
    assert not is_valid("vehicles")
    assert not is_valid("vehicles", parameters={"visits": [stay | {"power": 3}]})
    assert not is_valid("vehicles", parameters={"visits": [stay], "efficiency": 95})
    assert not is_valid("water_heater", parameters=tank, series={"draw_kw": 1, "drw": 1})


def test_the_manuals_example_draws_what_it_says(tmp_path):
    page = (Path(__file__).parents[2] / "docs/vehicles.md").read_text()
    (tmp_path / "s.toml").write_text(page.split("```toml")[1].split("```")[0])
    power_kw = dc.plan(tmp_path / "s.toml").sites.query("site == 'car'").device_kw.to_numpy()
    assert [*power_kw[:3], power_kw[3:].sum()] == pytest.approx([0, 6, 6, 8], abs=0.01)
