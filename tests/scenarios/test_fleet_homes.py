"""A fleet's cars, heat pumps and connection limits."""

import datetime as dt

import numpy as np
import pytest

import dercosim as dc
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.loading.document import open_scenario, write_scenario

from support.feeders import terrace

CARS = {"fleet.vehicles.share": 0.5}
HEAT = {"fleet.heat_pumps.share": 0.3}


def homes(**changes):
    given = {
        "time": dc.Time(start=dt.datetime(2025, 1, 14, 12), zone="Europe/Berlin", step="1h"),
        "grid": dc.Grid(source=terrace(20, rating_kva=500)),
        "market": dc.Market(day_ahead=0.2),
        "coordinator": dc.Coordinator(kind="none"),
        "fleet": dc.Fleet(),
    }
    return dc.Scenario(**given | changes)


def set_up(settings, scenario=None):
    return prepare(*open_scenario(scenario or homes(), settings), once=False)


def devices(settings, scenario=None):
    return {site.name: site.agent[0].parameters for site in set_up(settings, scenario).sites if site.agent}


def test_each_table_works_with_its_share_alone_and_says_what_is_synthetic():
    result = dc.run(homes(), settings=CARS | HEAT | {"fleet.pv.share": 0.2, "fleet.battery.share": 0.5})
    kinds = result.accounts.site.str.partition("/")[2].value_counts().to_dict()
    assert kinds == {"": 20, "car": 10, "heat_pump": 6}
    assert (
        result.sites.groupby("site").capacity_kwh.max()[result.accounts.query("kind == 'prosumer'").site] > 0
    ).sum() == 2
    assert result.summary["shortfall_kwh"] == 0
    synthetic = {note.partition(":")[0] for note in result.summary["notes"] if "are synthetic" in note}
    assert synthetic == {"fleet.pv", "fleet.battery", "fleet.vehicles", "fleet.heat_pumps"}


def test_a_larger_share_keeps_the_homes_with_their_visits_and_buildings():
    some = devices(CARS | HEAT)
    more = devices({"fleet.vehicles.share": 0.9, "fleet.heat_pumps.share": 0.8})
    assert (len(some), len(more)) == (16, 34)
    assert {name: more[name] for name in some} == some
    assert devices(CARS | HEAT | {"seed": 1}).keys() != some.keys()


def test_visits_differ_by_home_and_day_and_keep_to_their_ranges():
    visits = [car["visits"] for car in devices({"fleet.vehicles.share": 1, "time.duration": "30d"}).values()]
    arrival_h = np.array([[visit.arrive.hour + visit.arrive.minute / 60 for visit in own[:30]] for own in visits])
    energy_kwh = np.array([[visit.energy_kwh for visit in own[:30]] for own in visits])
    assert 15 <= arrival_h.min() < arrival_h.max() <= 21
    assert 2 <= energy_kwh.min() < energy_kwh.max() <= 16
    # Each of the two halves of a range of 6 h has the standard deviation 3/√12.
    assert arrival_h.std(axis=1).mean() == pytest.approx(0.87, abs=0.1)
    assert arrival_h.mean(axis=1).std() == pytest.approx(0.87, abs=0.3)
    assert {(visit.depart.date() - visit.arrive.date()).days for own in visits for visit in own} == {1}


def test_a_visit_does_not_depend_on_the_runs_start_or_length():
    long = devices(CARS | {"time.duration": "9d", "time.start": "2025-01-10T03:00:00"})
    for name, car in devices(CARS).items():
        assert set(car["visits"]) < set(long[name]["visits"])


@pytest.mark.parametrize(("start", "hours"), [("2025-03-29T12:00:00", 7), ("2025-10-25T12:00:00", 9)])
def test_a_night_in_which_clocks_change_is_shorter_or_longer(start, hours):
    cars = {"share": 0.05, "arrive": "22:00:00", "depart": "06:00:00", "energy_kwh": 10, "power_kw": 1}
    result = dc.run(homes(), settings={"time.start": start, "fleet.vehicles": cars | {"parameters": {"efficiency": 1}}})
    assert result.sites.query("kind == 'agent'").p_kw.sum() == pytest.approx(hours)
    assert result.summary["shortfall_kwh"] == pytest.approx(10 - hours)


def test_arrivals_may_lie_on_both_sides_of_midnight():
    cars = devices({"fleet.vehicles": {"arrive": ["22:00:00", "02:00:00"]}, "time.duration": "3d"})
    visits = [visit for car in cars.values() for visit in car["visits"]]
    assert {visit.arrive.hour for visit in visits} == {22, 23, 0, 1}
    assert max(visit.depart - visit.arrive for visit in visits) <= dt.timedelta(hours=11)


def test_a_heat_pump_is_sized_for_its_building_and_holds_its_temperature():
    table = {"share": 0.05, "loss_kw_per_k": 0.22, "time_constant_h": 50, "series": {"outdoor_c": 0, "cop": 4}}
    (pump,) = devices({"fleet.heat_pumps": table}).values()
    assert pump == pytest.approx({"loss_kw_per_k": 0.22, "capacity_kwh_per_k": 11, "power_kw": 3.2})
    result = dc.run(homes(), settings={"fleet.heat_pumps": table | {"parameters": {"min_c": 18}}})
    assert result.sites.query("kind == 'agent'").p_kw.to_numpy() == pytest.approx(0.22 * 18 / 4)


def test_copies_and_feeders_draw_their_own_devices_and_more_copies_change_none():
    feeders = [dc.Feeder(name=name, source=terrace(4), copies=2) for name in ("north", "south")]
    scenario = homes(grid=dc.Grid(feeders=feeders))
    cars = devices({"fleet.vehicles.share": 1}, scenario)
    assert len({car["visits"] for car in cars.values()}) == 16
    more = set_up({"fleet.vehicles.share": 1, "grid.feeders.north.copies": 3}, scenario).sites
    assert {site.name: site.agent[0].parameters for site in more if site.name in cars} == cars
    assert [(car.name, car.node) for car in more[1::2]] == [(f"{home.name}/car", home.node) for home in more[::2]]


def test_the_import_limit_holds_for_a_home_with_its_own_and_listed_devices():
    visit = {"arrive": dt.time(15), "depart": dt.time(9), "energy_kwh": 20}
    guest = dc.Agent(name="guest", kind="vehicles", behind="load3", parameters={"visits": [visit]})
    settings = {"fleet.vehicles.share": 1, "fleet.heat_pumps.share": 1, "fleet.import_limit_kw": 8}
    sites = dc.run(homes(agents=[guest]), settings=settings).sites
    meter = sites.site.replace("guest", "load3").str.partition("/")[0]
    peak_kw = sites.groupby([meter, "time"]).p_kw.sum().unstack().max(axis=1)
    assert [peak_kw.max(), peak_kw.median(), peak_kw["load3"]] == pytest.approx([8, 8, 8])


def test_a_load_above_the_import_limit_goes_unserved_at_a_price():
    summary = dc.run(homes(), settings={"fleet.import_limit_kw": 0.75}).summary
    assert summary["shortfall_kwh"] == pytest.approx(20 * 24 * 0.25)
    assert summary["supply_cost"] == pytest.approx(50 * 0.2 * summary["shortfall_kwh"])
    assert any("lies below some loads" in note for note in summary["notes"])


@pytest.mark.parametrize("kind", ["none", "admm"])
def test_the_cap_on_exports_follows_the_pv_of_each_site_and_copy(kind):
    pv = {"size_kw": [10, 20], "profile": 1, "export_share": 0.6}
    settings = {"fleet.pv": pv, "grid.copies": 2, "grid.variation": 0.2, "coordinator.kind": kind}
    sites = dc.plan(homes(), settings=settings | {"time.horizon": "2h"}).sites
    assert -sites.p_kw.to_numpy() == pytest.approx(0.6 * (sites.pv_kw + sites.curtailed_kw).to_numpy(), abs=0.01)


def test_of_simbenchs_loads_only_homes_get_devices_and_large_others_get_no_limit():
    settings = {"grid.source": "simbench:1-LV-semiurb4--2-sw", "fleet.vehicles.share": 1, "fleet.import_limit_kw": 9}
    setup = set_up(settings, "congested")
    loads = setup.grids.read[0].file.net.load
    is_household = loads.profile.str.startswith("H0")
    assert 0 < is_household.sum() < len(loads)
    assert {site.name for site in setup.sites if site.agent} == {f"load{row}/car" for row in loads.index[is_household]}
    unlimited = {site.name for site in setup.sites if site.terms.import_kw == np.inf}
    assert unlimited == {f"load{row}" for row in loads.index[~is_household & (loads.p_mw > 0.009)]} != set()
    assert len(devices(settings | {"fleet.homes": "all"}, "congested")) == len(loads)


def test_a_results_scenario_draws_the_same_fleet(tmp_path):
    settings = {"fleet.vehicles.arrive": ["17:00:00", "19:00:00"], "fleet.heat_pumps.series.outdoor_c": [0, 5]}
    scenario, _ = open_scenario(homes(), settings)
    write_scenario(scenario, tmp_path)
    assert devices({}, tmp_path / "scenario.toml") == devices(settings)


def test_a_home_and_its_devices_gain_or_lose_as_one_under_locational_settlement():
    settings = {"fleet.vehicles.share": 1, "fleet.heat_pumps.share": 1, "market.settlement": "locational"}
    result = dc.plan(homes(), settings=settings | {"coordinator.kind": "admm"})
    gains = result.accounts.groupby(result.accounts.site.str.split("/").str[0]).gain.sum()
    against = result.summary["against_local"]
    assert against["losing"] == (gains < -0.005).sum() > 0
    assert against["least_gain"] == pytest.approx(gains.min())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fleet.vehicles.share": 60}, "fleet.vehicles.share: must be less than or equal to 1"),
        ({"fleet.vehicles.arrive": ["21:00:00", "15:00:00"]}, "fleet.vehicles: has times .* that overlap"),
        ({"fleet.vehicles.depart": ["06:00:00", "16:00:00"]}, "that overlap"),
        ({"fleet.pv.size_kw": -1}, "fleet.pv.size_kw.*must be greater"),
        ({"fleet.vehicles.arrive": 18}, "fleet.vehicles.arrive: must be a time of day"),
        ({"fleet.vehicles.efficiency": 0.9}, "fleet.vehicles: .*write it as parameters.efficiency"),
        ({"fleet.heat_pumps.min_c": 19}, "fleet.heat_pumps: .*write it as parameters.min_c"),
        ({"fleet.heat_pumps.outdoor_c": 0}, "fleet.heat_pumps: .*write it as series.outdoor_c"),
        ({"fleet.vehicles.parameters.eficiency": 1}, "fleet.vehicles: .*eficiency"),
        ({"fleet.heat_pumps.loss_kw_per_k": [0, 1]}, "loss_kw_per_k: must be greater than 0"),
        ({"fleet.heat_pumps.series.outdoor_c": 275}, "fleet.heat_pumps.series.outdoor_c: .*kelvin"),
    ],
)
def test_bad_input_names_the_fleets_key(settings, message):
    with pytest.raises(dc.InputError, match=message):
        dc.check(homes(), settings=settings)


@pytest.mark.slow
def test_in_winter_following_the_price_overloads_the_transformer_and_admm_does_not():
    local = dc.plan("winter", settings={"coordinator.kind": "local"})
    overloads = local.events.query("kind == 'overload' and `where`.str.startswith('trafo')")
    assert len(overloads)
    assert overloads.time.dt.tz_convert("Europe/Berlin").dt.hour.between(0, 5).all()
    admm = dc.plan("winter").summary
    assert (admm["violations"]["steps"], admm["shortfall_kwh"], admm["statuses"]) == (0, 0, {"optimal": 1})
