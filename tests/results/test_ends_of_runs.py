"""Energy that is left in stores, or still owed, as a run or a horizon ends. All values are worked out by hand."""

import datetime as dt

import pytest

import dercosim as dc

from support.feeders import street
from support.premises import alone, hourly
from support.scenarios import START, flywheel, household, village, warned

IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0}


def cars(*visits, hours, horizon, market, currency="EUR", **keys):
    """Each visit is the hour of arrival, that of departure, and the energy due."""
    visits = [{"arrive": dt.time(a), "depart": dt.time(d), "energy_kwh": kwh, "power_kw": 7} for a, d, kwh in visits]
    return dc.Scenario(
        time=dc.Time(start=START, zone="Europe/Madrid", step="1h", duration=f"{hours}h", horizon=f"{horizon}h"),
        currency=currency,
        market=market,
        agents=[dc.Agent(name="cars", kind="vehicles", parameters={"visits": visits, "efficiency": 1} | keys)],
    )


def test_a_drained_battery_costs_what_it_delivered_and_saves_nothing():
    scenario = alone([0.25] * 4, load=2, battery={"initial_soc": 1.0, "discharge_efficiency": 0.9})
    summary = dc.run(scenario, settings={"coordinator.kind": "none", "market.export_price": 0.05}).summary
    assert summary["total_cost"] == pytest.approx(0, abs=1e-9)
    assert summary["stock_cost"] == summary["net_cost"] == pytest.approx(8 * 0.25)
    assert summary["stock_cost_at_export_price"] == pytest.approx(8 * 0.05)
    assert summary["savings"]["bill"]["total"] == pytest.approx(0, abs=1e-9)
    assert summary["savings"]["co2_kg"]["total"] == pytest.approx(0, abs=1e-9)


def test_a_filled_battery_is_credited_at_the_mean_import_price():
    scenario = alone([0.1, 0.3], pv=dc.PV(power=2, inverter_kva=2), battery=IDEAL, market={"import_fee": 0.1})
    result = dc.run(scenario, settings={"coordinator.kind": "none"})
    assert result.summary["stock_cost"] == pytest.approx(-4 * 0.3)
    assert result.accounts.net_cost.item() == pytest.approx(-4 * 0.3)


def test_a_producers_and_a_flywheels_energy_is_worth_the_day_ahead_price():
    battery = dc.ProducerBattery(capacity_kwh=10, power_kw=5, initial_soc=1, final_soc=0, **IDEAL)
    scenario = dc.Scenario(
        time=dc.Time(start=START, zone="Europe/Madrid", step="1h", secondary_step="15min", mpc_step="30min"),
        grid=dc.Grid(source=street(2)),
        market=dc.Market(day_ahead=0.1, import_fee=0.2),
        producers=[dc.Producer(name="park", bus=2, power=0, inverter_kva=5, battery=battery)],
        substations=[flywheel(initial_soc=1, discharge_loss=0.25)],
    )
    result = dc.plan(scenario)
    left_kwh = result.sites.groupby("site").energy_kwh.last()
    stock_cost = result.accounts.set_index("site").stock_cost
    assert stock_cost["park"] == pytest.approx(10 * 0.1, abs=1e-3)
    assert left_kwh["wheel"] < 5
    assert stock_cost["wheel"] == pytest.approx((15 - left_kwh["wheel"]) / 1.25 * 0.1)


@pytest.mark.parametrize("kind", ["none", "local", "admm"])
def test_a_car_that_is_still_parked_is_owed_the_rest(kind):
    scenario = cars((1, 9, 14), hours=2, horizon=2, market=dc.Market(day_ahead=0.25), efficiency=0.8)
    summary = dc.run(scenario, settings={"coordinator.kind": kind}).summary
    assert summary["net_cost"] == pytest.approx(14 / 0.8 * 0.25, abs=1e-3)
    assert summary["stock_cost"] > 0
    assert summary["shortfall_kwh"] == 0


@pytest.mark.parametrize("planner", ["linear", "quadratic", {"kind": "silva", "model": "simple", "wear_cap": False}])
@pytest.mark.parametrize("kind", ["local", "admm", "central"])
@pytest.mark.slow_after(1)
def test_free_energy_is_stored_before_it_is_curtailed(planner, kind):
    pv = dc.PV(power=hourly([3, 3, 3, 0, 0, 0, 0, 0]), inverter_kva=3)
    battery = IDEAL | {"initial_soc": 0, "quadratic_loss": 0}
    scenario = alone([0.2] * 8, planner, load=1, pv=pv, export_limit_kw=0, battery=battery)
    summary = dc.run(scenario, settings={"coordinator.kind": kind, "time.horizon": "2h"}).summary
    assert summary["curtailment_kwh"] == pytest.approx(0, abs=0.02)
    assert summary["bills"] == pytest.approx(0, abs=0.005)


def test_a_duty_beyond_the_horizon_is_not_put_off_into_dear_hours():
    market = dc.Market(day_ahead=0.4, export_price=0, periods=[dc.Period(start="00:00", end="02:00", import_price=0.1)])
    assert dc.run(cars((0, 8, 14), hours=8, horizon=2, market=market)).summary["bills"] == pytest.approx(1.4, abs=1e-3)


def test_a_shared_limit_is_counted_once_beyond_the_horizon():
    visits = [(0, 5, 10)] * 4
    summary = dc.run(cars(*visits, hours=5, horizon=1, market=dc.Market(day_ahead=0.3), limit_kw=8)).summary
    assert summary["shortfall_kwh"] == 0
    assert summary["total_cost"] == pytest.approx(40 * 0.3, abs=0.01)


@pytest.mark.parametrize(("currency", "price"), [("JPY", 31), ("IDR", 1700), ("XAU", 1e-4)])
def test_default_penalties_follow_the_prices(currency, price):
    scenario = cars((1, 4, 12), hours=5, horizon=5, market=dc.Market(day_ahead=price), currency=currency)
    assert dc.plan(scenario).summary["total_cost"] == pytest.approx(12 * price, rel=1e-4)
    short = dc.plan(alone([price] * 2, None, load=3, import_limit_kw=2)).summary
    assert short["shortfall_kwh"] == pytest.approx(2)
    assert short["supply_cost"] == pytest.approx(2 * 50 * price)


def test_a_visits_time_without_an_offset_is_in_the_scenarios_zone():
    arrive = dt.datetime(2022, 6, 14, 23, tzinfo=dt.UTC)  # 01:00 in Madrid
    visit = {"arrive": arrive, "depart": dt.datetime(2022, 6, 15, 3), "energy_kwh": 8, "power_kw": 4}
    car = dc.Agent(name="car", kind="vehicles", parameters={"visits": [visit], "efficiency": 1})
    result = dc.plan(household(agents=[car]), settings={"time.zone": "Europe/Madrid"})
    assert result.sites.query("site == 'car'").p_kw.tolist() == pytest.approx([0, 4, 4, 0], abs=1e-3)


def test_the_billed_row_has_the_shared_meters_import_and_export():
    flat = dc.Prosumer(name="flat", behind="home", load=hourly([5, 1]))
    accounts = dc.plan(alone([0.2, 0.2], None, pv=dc.PV(power=4, inverter_kva=4), others=[flat])).accounts
    assert accounts[["import_kwh", "export_kwh"]].to_numpy().ravel() == pytest.approx([1, 3, 0, 0], abs=1e-4)


def test_a_locational_gain_allows_for_the_energy_left_in_a_battery():
    settings = {"time.start": "2022-06-15T09:00:00", "time.duration": "6h", "time.horizon": "8h"}
    local = dc.run(village(), settings=settings | {"coordinator.kind": "local"}).accounts
    result = dc.run(village(), settings=settings | {"market.settlement": "locational"})
    accounts = result.accounts
    assert (accounts.stock_cost - local.stock_cost).abs().max() > 0.1
    assert accounts.local_cost.to_numpy() == pytest.approx(local.cost)
    assert accounts.gain.to_numpy() == pytest.approx(local.net_cost - accounts.net_cost)
    assert result.summary["against_local"]["gain"] == pytest.approx(accounts.gain.sum())


@pytest.mark.parametrize("key", ["battery.capacity_kwh", "battery.power_kw", "pv.inverter_kva"])
def test_a_device_of_size_zero_is_none(key):
    scenario = alone([0.1, 0.4], "tenfen", load=2, pv=dc.PV(power=1, inverter_kva=1))
    sized = dc.plan(scenario, settings={f"prosumers.home.{key}": 0})
    without = dc.plan(scenario, settings={f"prosumers.home.{key.partition('.')[0]}": None})
    assert sized.sites.equals(without.sites)
    assert sized.summary["notes"] == without.summary["notes"]


def test_a_sweep_of_a_fleets_sizes_can_include_none():
    varied = {"fleet.pv.size_kw": [0, 10], "fleet.battery.capacity_kwh": [0, 10]}
    runs = dc.sweep("congested", vary=varied, once=True, settings={"coordinator.kind": "local", "time.step": "2h"}).runs
    bare = dc.plan("congested", settings={"fleet.pv": None, "fleet.battery": None, "time.step": "2h"})
    assert runs.net_cost[0] == pytest.approx(bare.summary["net_cost"])
    assert runs.net_cost[0] > runs.net_cost[1] > runs.net_cost[2] > runs.net_cost[3]


@pytest.mark.parametrize("kind", ["none", "admm", "central"])
@pytest.mark.parametrize(("export_limit_kw", "profit"), [(None, 0), (1, 0.4)])
def test_a_producer_of_size_zero_trades_with_its_battery_if_it_has_a_limit(kind, export_limit_kw, profit):
    battery = dc.ProducerBattery(capacity_kwh=1, power_kw=1, initial_soc=0, **IDEAL)
    park = dc.Producer(name="park", power=5, inverter_kva=0, export_limit_kw=export_limit_kw, battery=battery)
    scenario = alone([0.1, 0.3, 0.2, 0.4] + [0.3] * 20, None).model_copy(update={"producers": [park]})
    result = dc.plan(scenario, settings={"coordinator.kind": kind})
    assert result.summary["bills"] == pytest.approx(-profit, abs=1e-3)
    assert not warned(result)


@pytest.mark.parametrize("name", ["finite-input", "bidding"])
def test_a_study_of_a_battery_refuses_one_of_size_zero(name):
    with pytest.raises(dc.InputError, match="battery: this study needs a battery"):
        dc.study(name, settings={"battery.capacity_kwh": 0})
