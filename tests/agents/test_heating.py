"""Heat pumps and tanks, against an ODE solver and against values that are worked out by hand."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import dercosim as dc
from dercosim.agents.devices.batch import DeviceSpec
from dercosim.agents.devices.heat_pumps import HeatPump
from dercosim.agents.devices.water_heaters import WaterHeater
from dercosim.models.clock import Clock

from support.scenarios import warned

START = pd.Timestamp("2025-01-14", tz="UTC")
HOUSE = {"power_kw": 2, "loss_kw_per_k": 0.15, "capacity_kwh_per_k": 5}
TANK = {"power_kw": 2, "volume_l": 200}
TANK_KWH_PER_K = 200 * 4.186 / 3600


def heated(parameters, series, kind="heat_pump", coordinator="none", hours=6, price=0.3, step="1h", **home):
    """A home with no load of its own, and one device that follows a single plan."""
    span = f"{hours}h"
    return dc.Scenario(
        time=dc.Time(start=START, step=step, duration=span, horizon=span, replan=span),
        market=dc.Market(day_ahead=price),
        coordinator=dc.Coordinator(kind=coordinator),
        prosumers=[dc.Prosumer(**{"name": "home", "load": 0} | home)],
        agents=[dc.Agent(name="heat", kind=kind, behind="home", parameters=parameters, series=series)],
    )


def own_rows(result):
    return result.sites[result.sites.site == "heat"].reset_index()


def hourly(values):
    return pd.Series(values, pd.date_range(START, periods=len(values), freq="h"), dtype=float)


def hourly_temperatures_c(device, series, power_kw, steps_per_hour):
    steps = steps_per_hour * len(power_kw)
    clock = Clock(START, "UTC", 3600 // steps_per_hour, steps, horizon=steps, replan=1, history=0, data_end=steps)
    by_step = {name: values.repeat(steps_per_hour) for name, values in series.items()}
    batch = device.batch(clock, [DeviceSpec(row=0, parameters=device, series=by_step)], shortfall_price=10)
    done = [batch.act(step, power_kw[[step // steps_per_hour]]) for step in range(steps)]
    return [step.temperature_c[0] for step in done[steps_per_hour - 1 :: steps_per_hour]]


def integrated_c(slope, initial_c, hours):
    temperatures_c = [initial_c]
    for hour in range(hours):
        solution = solve_ivp(slope, (0, 1), temperatures_c[-1:], args=(hour,), rtol=1e-11, atol=1e-11)
        temperatures_c.append(solution.y[0, -1])
    return temperatures_c[1:]


@pytest.mark.parametrize("steps_per_hour", [1, 4, 60])
def test_the_building_follows_its_differential_equation_at_any_step(steps_per_hour):
    rng = np.random.default_rng(0)
    outdoor_c, gains_kw, power_kw = rng.uniform(-10, 10, 8), rng.uniform(0, 1, 8), rng.uniform(0, 2, 8)
    plant = {"loss_kw_per_k": 0.4, "capacity_kwh_per_k": 1.5, "cop_factor": 0.9}
    pump = HeatPump(**HOUSE, initial_c=21, supply_c=35, carnot_share=0.5, plant=plant)

    def slope(_, room_c, hour):
        cop = 0.9 * 0.5 * 308.15 / (35 - outdoor_c[hour])
        return (cop * power_kw[hour] + gains_kw[hour] - 0.4 * (room_c - outdoor_c[hour])) / 1.5

    got_c = hourly_temperatures_c(pump, {"outdoor_c": outdoor_c, "gains_kw": gains_kw}, power_kw, steps_per_hour)
    assert got_c == pytest.approx(integrated_c(slope, 21, 8), abs=1e-8)


@pytest.mark.parametrize(("steps_per_hour", "loss_kw_per_k"), [(1, 0.01), (12, 0.01), (4, 0)])
def test_the_tank_follows_its_differential_equation_at_any_step(steps_per_hour, loss_kw_per_k):
    draw_kw, power_kw = np.random.default_rng(1).uniform(0, 2, (2, 8))
    tank = WaterHeater(**TANK, initial_c=55, ambient_c=15, loss_kw_per_k=loss_kw_per_k)

    def slope(_, water_c, hour):
        return (power_kw[hour] - draw_kw[hour] - loss_kw_per_k * (water_c - 15)) / TANK_KWH_PER_K

    got_c = hourly_temperatures_c(tank, {"draw_kw": draw_kw}, power_kw, steps_per_hour)
    assert got_c == pytest.approx(integrated_c(slope, 55, 8), abs=1e-8)


def test_the_thermostat_holds_the_true_temperature_of_a_leakier_building():
    parameters = HOUSE | {"cop": 3, "setpoint_c": 21, "plant": {"loss_kw_per_k": 0.2}}
    result = dc.run(heated(parameters, {"outdoor_c": 0}))
    assert own_rows(result).temperature_c.tolist() == pytest.approx([21] * 6)
    assert own_rows(result).device_kw.tolist() == pytest.approx([0.2 * 21 / 3] * 6)
    assert result.summary["net_cost"] == pytest.approx(6 * 1.4 * 0.3)


@pytest.mark.parametrize("coordinator", ["none", "local"])
def test_the_room_is_warm_when_the_set_back_ends(coordinator):
    series = {"outdoor_c": 0, "min_c": {"06:00": 20, "22:00": 18}}
    result = dc.run(heated(HOUSE | {"cop": 3, "initial_c": 18}, series, coordinator=coordinator, hours=8))
    room_c = own_rows(result).temperature_c
    assert room_c[[0, 5, 7]].tolist() == pytest.approx([18, 20, 20], abs=1e-3)
    assert (result.summary["discomfort_kh"], result.summary["warnings"]) == (0, [])


def test_a_short_horizon_ends_warm_enough_for_what_follows():
    scenario = heated(HOUSE | {"cop": 3}, {"outdoor_c": 0, "min_c": {"06:00": 20, "22:00": 18}}, coordinator="local")
    settings = {"time.horizon": "1h", "time.replan": "1h", "time.duration": "7h"}
    assert dc.run(scenario, settings=settings).summary["discomfort_kh"] == 0


@pytest.mark.parametrize("coordinator", ["local", "admm", "central"])
def test_a_tank_is_heated_in_the_cheap_hour_as_far_as_it_may_be(coordinator):
    parameters = TANK | {"power_kw": 6, "loss_kw_per_k": 0, "initial_c": 45}
    series = {"draw_kw": hourly([0, 0, 0, 6])}
    price = hourly([0.3, 0.1, 0.4, 0.35])
    result = dc.run(heated(parameters, series, "water_heater", coordinator, hours=4, price=price))
    stored_kwh = 20 * TANK_KWH_PER_K
    assert own_rows(result).device_kw.tolist() == pytest.approx([0, stored_kwh, 0, 6 - stored_kwh], abs=0.01)


def test_a_dear_hour_is_worth_discomfort_only_at_a_low_price_of_it():
    price = hourly([1.5, 0.05, 0.05, 0.05])
    parameters = HOUSE | {"cop": 3, "power_kw": 4}
    kept = dc.run(heated(parameters, {"outdoor_c": 0}, coordinator="local", hours=4, price=price))
    assert (kept.summary["discomfort_kh"], kept.summary["supply_cost"]) == (0, 0)
    parameters["discomfort_per_kh"] = 1
    left = dc.run(heated(parameters, {"outdoor_c": 0}, coordinator="local", hours=4, price=price))
    cooled_k = 20 * (1 - np.exp(-0.15 / 5))
    assert left.summary["discomfort_kh"] == pytest.approx(cooled_k, abs=1e-3)
    assert left.summary["supply_cost"] == pytest.approx(cooled_k, abs=1e-3)


@pytest.mark.parametrize("coordinator", ["none", "local"])
def test_what_a_small_fuse_withholds_is_counted_once(coordinator):
    scenario = heated(
        HOUSE | {"cop": 3}, {"outdoor_c": -10}, coordinator=coordinator, step="5min", load=1, import_limit_kw=2
    )
    result = dc.run(scenario)
    summary = result.summary
    assert own_rows(result).device_kw.to_numpy() == pytest.approx(1, abs=1e-4)
    # At 1 kW the room heads for 10 °C, and it would have taken 1.5 kW to hold 20 °C.
    assert own_rows(result).temperature_c.iloc[-1] == pytest.approx(10 + 10 * np.exp(-6 * 0.15 / 5), abs=1e-3)
    owed_kwh = summary["stock_cost"] / 0.3
    assert summary["shortfall_kwh"] > 0.2
    assert summary["shortfall_kwh"] + owed_kwh == pytest.approx(6 * 0.5, abs=0.005)
    assert warned(result)["discomfort"]["where"] == ["heat"]
    assert result.sites.unserved_kw.max() < 1e-6


def test_a_drained_tank_gets_no_colder_than_the_mains():
    parameters = TANK | {"power_kw": 1, "loss_kw_per_k": 0, "initial_c": 50}
    result = dc.run(heated(parameters, {"draw_kw": 11}, "water_heater", hours=2))
    assert own_rows(result).temperature_c.tolist() == pytest.approx([10, 10])
    assert result.summary["shortfall_kwh"] == pytest.approx(2 * (11 - 1) - 40 * TANK_KWH_PER_K)


@pytest.mark.parametrize("coordinator", ["none", "local"])
def test_a_room_that_summer_overheats_costs_nothing(coordinator):
    result = dc.run(heated(HOUSE | {"initial_c": 22.5}, {"outdoor_c": 35}, coordinator=coordinator))
    assert result.summary["devices"]["heat_pump"]["max_temperature_c"] > 24
    figures = [result.summary[key] for key in ("net_cost", "total_cost", "shortfall_kwh", "discomfort_kh")]
    assert figures == pytest.approx([0] * 4, abs=1e-4)
    assert not result.summary["warnings"]


def test_a_plan_ends_at_final_c_and_is_credited_with_the_heat():
    parameters = HOUSE | {"cop": 4, "initial_c": 20, "final_c": 22}
    result = dc.run(heated(parameters, {"outdoor_c": 10}, coordinator="local"))
    assert own_rows(result).temperature_c.iloc[-1] == pytest.approx(22, abs=1e-3)
    assert result.summary["stock_cost"] == pytest.approx(-2 * 5 / 4 * 0.3, abs=1e-3)


def test_the_manuals_example_runs_and_says_that_its_weather_is_synthetic():
    manual = (Path(__file__).parents[2] / "docs/heating.md").read_text(encoding="utf-8")
    scenario = dc.Scenario.model_validate(tomllib.loads(re.search("```toml\n(.*?)```", manual, re.DOTALL)[1]))
    summary = dc.plan(scenario).summary
    assert not summary["warnings"]
    assert any("outdoor temperature is stylised" in note for note in summary["notes"])


@pytest.mark.parametrize(
    ("kind", "parameters", "series", "message"),
    [
        ("heat_pump", HOUSE | {"initial_c": 294.15}, {}, "initial_c.*looks like kelvin for 21.0 °C"),
        ("heat_pump", HOUSE | {"min_c": 68}, {}, "min_c.*looks like Fahrenheit for 20.0 °C"),
        ("heat_pump", HOUSE, {"outdoor_c": 275}, "series.outdoor_c: .*looks like kelvin"),
        ("heat_pump", HOUSE, {"min_c": {"06:00": 68, "22:00": 60}}, "series.min_c: .*looks like Fahrenheit"),
        ("heat_pump", HOUSE, {"outdoor": 5}, "series.outdoor: .*did you mean 'outdoor_c'"),
        ("heat_pump", HOUSE | {"outdoor_c": 5}, {}, "parameters.outdoor_c: is a series; write it as series.outdoor_c"),
        ("water_heater", TANK | {"draw_kw": 1}, {}, "write it as series.draw_kw"),
        ("heat_pump", HOUSE, {"cop": 0}, "series.cop: falls to 0"),
        ("heat_pump", HOUSE, {"cop": "stylised"}, "series.cop: has no stylised values"),
        ("heat_pump", HOUSE | {"cop": 3}, {"cop": 3}, "also given as parameters.cop"),
        ("heat_pump", HOUSE | {"min_c": {"06:00": 20}}, {}, "go under `series`"),
        ("heat_pump", HOUSE, {"min_c": {"02:00": 24, "04:00": 18}}, "min_c is 24 at 02:00, which is above max_c of 23"),
        ("heat_pump", HOUSE | {"final_c": 25}, {}, "final_c: 25 lies outside the band"),
        ("water_heater", TANK | {"initial_c": 5}, {"draw_kw": 1}, "initial_c is 5, which is below cold_c"),
        ("water_heater", TANK, {}, "series.draw_kw: is missing"),
        ("water_heater", TANK, {"draw": 1}, "did you mean 'draw_kw'"),
        ("water_heater", TANK, {"draw_kw": -1}, "must be at least 0"),
        ("water_heater", TANK | {"max_c": 140}, {"draw_kw": 1}, "looks like Fahrenheit for 60.0 °C"),
    ],
)
def test_bad_input_gets_one_message(kind, parameters, series, message):
    with pytest.raises(dc.InputError, match=message) as raised:
        dc.run(heated(parameters, series, kind))
    assert len(raised.value.faults) == 1


@pytest.mark.parametrize(("outdoor_c", "is_noted"), [(32, True), (hourly([19, 25] * 3), True), (19, False)])
def test_a_winter_in_fahrenheit_that_passes_for_a_summer_is_noted(outdoor_c, is_noted):
    notes = dc.check(heated(HOUSE, {"outdoor_c": outdoor_c}))
    assert any("series.outdoor_c" in note and "Fahrenheit" in note for note in notes) == is_noted
