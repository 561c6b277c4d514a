"""Planners and plants as a scenario picks them."""

import itertools
import sys

import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.cli import main

from support.premises import alone, hourly
from support.scenarios import START, producer, village, warned

PLANTS = "lossless", "linear", "self-discharging", "quadratic", "inverter", "cell"
PLANNERS = [
    *PLANTS[:4],
    {"kind": "linear", "form": "exact"},
    {"kind": "quadratic", "form": "exact"},
    {"kind": "quadratic", "form": "segments", "segments": 6},
    "silva",
    "tenfen",
    "aaslid",
    {"kind": "aaslid", "model": "energy"},
    "abugchem",
]
IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "initial_soc": 0}
SWING = [0.05, 0.9, 0.05, 0.9]


def balances(result):
    return (
        abs(result.summary["energy_balance_kwh"]["residual"]) + abs(result.summary["money_balance"]["residual"]) < 1e-6
    )


@pytest.mark.parametrize("planner", PLANNERS, ids=str)
@pytest.mark.slow_after(1)
def test_every_pairing_runs_in_the_closed_loop_and_earns(planner):
    batteries = [dc.Battery(capacity_kwh=10, power_kw=3, planner=planner, plant=plant) for plant in PLANTS]
    others = [dc.Prosumer(name=battery.plant, load=1, battery=battery) for battery in batteries]
    result = dc.run(alone([0.9, 0.05, 0.05], None, load=1, others=others), settings={"time.duration": "2h"})
    assert result.steps.converged.all()
    assert (result.sites.query("site != 'home'").battery_kw[:6] < -0.5).all()
    assert result.batteries.plant.tolist() == list(PLANTS)
    assert (result.batteries.life_used > 0).all()
    assert balances(result)


@pytest.mark.parametrize(
    ("planner", "plant", "most_kwh"),
    [
        *((kind, kind, 0.005) for kind in PLANTS[:4]),
        ({"kind": "self-discharging", "form": "exact"}, "self-discharging", 1e-4),
        ({"kind": "abugchem", "dynamics": "cell", "levels": [-1, -0.3, 0, 0.3, 1]}, "cell", 1e-3),
        ({"kind": "abugchem", "dynamics": "inverter"}, "inverter", 1e-6),
        ("aaslid", "cell", 0.03),
    ],
    ids=str,
)
def test_a_planner_that_knows_its_plant_is_followed_even_at_negative_prices(planner, plant, most_kwh):
    prices = np.repeat([-0.3, -0.28, -0.3, 0.4, 0.1, 0.5], 2)
    result = dc.plan(alone(prices, planner, step="30min", battery={"plant": plant}))
    assert result.summary["clipped_kwh"] < most_kwh
    assert result.summary["bills"] < -0.5


@pytest.mark.parametrize("seed", range(4))
def test_the_exact_linear_planner_is_the_best_over_all_directions(seed):
    from scipy.optimize import linprog

    prices = np.random.default_rng(seed).normal(-0.1, 0.1, 5)

    def best(signs):
        stored = np.tril(np.ones((5, 5))) * np.where(np.array(signs) > 0, 0.8, 1 / 0.8)
        room = np.concatenate([np.full(5, 5), [4, 4, 4, 4, 0]])
        return linprog(prices, np.vstack([stored, -stored]), room, bounds=[sorted((0, 5 * sign)) for sign in signs]).fun

    battery = {"charge_efficiency": 0.8, "discharge_efficiency": 0.8}
    exact, hull = (
        dc.plan(alone(prices, {"kind": "linear", "form": form}, battery=battery)) for form in ("exact", "hull")
    )
    assert exact.summary["bills"] == pytest.approx(min(map(best, itertools.product([1, -1], repeat=5))), abs=1e-3)
    assert hull.summary["bills"] >= exact.summary["bills"] - 1e-3


def test_the_repair_of_quadratic_losses_nears_the_exact_plan_and_says_that_it_is_no_optimum():
    prices, battery = [-0.3, -0.25, -0.3, -0.28, -0.2, 0.1], {"plant": "quadratic", "quadratic_loss": 0.15}
    exact, hull = (
        dc.plan(alone(prices, {"kind": "quadratic", "form": form}, battery=battery)) for form in ("exact", "hull")
    )
    assert exact.summary["bills"] - 1e-3 <= hull.summary["bills"] <= 0.9 * exact.summary["bills"]
    assert "would have wasted" in warned(hull)["no_guarantee"]["what"]
    assert hull.summary["clipped_kwh"] < 0.01


def test_silvas_wear_cap_is_carried_through_the_day_and_renewed_at_local_midnight():
    planner, start = {"kind": "silva", "model": "simple", "lifetime_years": 20}, START - pd.Timedelta(hours=6)
    sites = dc.run(alone(SWING * 3, planner, start=start, battery=IDEAL), settings={"time.horizon": "4h"}).sites
    depth = np.linspace(0.1, 1, 10)
    allowed_kwh = 10 / (365 * 20) / np.linalg.lstsq(depth[:, None], 5.24e-4 * depth**2.03)[0][0]
    assert -sites.battery_kw.clip(upper=0).to_numpy().reshape(2, 6).sum(axis=1) == pytest.approx(
        [allowed_kwh] * 2, rel=1e-3
    )


def test_silvas_deviation_objective_follows_the_schedule_whatever_the_price():
    planner = {"kind": "silva", "objective": "deviation", "schedule": hourly([3, -1, 2, 1]), "wear_cap": False}
    result = dc.plan(alone(SWING[::-1], planner, load=1, battery={"plant": "inverter", "taper_soc": 0.99}))
    assert result.sites.p_kw.to_numpy() == pytest.approx([3, -1, 2, 1], abs=1e-3)


@pytest.mark.parametrize("kind", ["local", "admm", "central"])
def test_a_hybrid_park_keeps_its_reactive_duty(kind):
    duty = hourly([0, 0.3] * 24)
    planner = {"kind": "silva", "model": "simple", "tan_phi": duty, "generation_power_factor": 0.99}
    park = producer(battery=dc.ProducerBattery(capacity_kwh=30, power_kw=15, planner=planner))
    result = dc.plan(village(producers=[park]), settings={"coordinator.kind": kind, "time.horizon": "8h"})
    due = result.sites.query("site == 'wind'")[1::2].query("p_kw < -1")
    assert len(due) >= 2
    assert due.q_kvar.to_numpy() == pytest.approx(0.3 * due.p_kw, abs=1e-3)
    assert due.pv_kvar.to_numpy() == pytest.approx(-np.tan(np.arccos(0.99)) * due.pv_kw, abs=1e-3)


def test_a_curtailable_loads_times_are_carried_from_step_to_step():
    load = dc.Curtailable(cost_per_kwh=0.1, max_down="2h", min_up="3h")
    result = dc.run(alone([0.5] * 12, None, load=2, curtailable=load), settings={"time.horizon": "2h"})
    assert result.sites.shed_kw.tolist() == [2, 2, 0, 0, 0] * 2 + [2, 2]
    assert result.summary["total_cost"] == pytest.approx(12 * 0.5 + 12 * 0.1)


@pytest.mark.parametrize("kind", ["none", "local", "admm", "central"])
def test_several_assets_behind_one_meter_act_and_are_billed_as_one(kind):
    sun, keys = hourly([6, 0, 6, 0]), {"market": {"import_fee": 0.3}, "load": 3, "export_limit_kw": 1}
    whole = alone([0.1] * 4, pv=dc.PV(power=sun, inverter_kva=6), battery={"capacity_kwh": 4, "power_kw": 2}, **keys)
    part = {"pv": dc.PV(power=sun / 2, inverter_kva=3), "battery": dc.Battery(capacity_kwh=2, power_kw=1)}
    parts = alone([0.1] * 4, None, others=[dc.Prosumer(name=name, behind="home", **part) for name in "ab"], **keys)
    one, several = (dc.run(scenario, settings={"coordinator.kind": kind}) for scenario in (whole, parts))
    assert several.summary["bills"] == pytest.approx(one.summary["bills"], abs=2e-3)
    assert several.sites.groupby("time").p_kw.sum().min() >= -1 - 1e-9
    assert (several.sites.query("site != 'home'").bill == 0).all()
    assert balances(several)


def test_tenfens_charge_tapers_and_with_a_switch_takes_all_or_nothing():
    battery = {"capacity_kwh": 30, "power_kw": 30, "charge_share": 0.6, "initial_soc": 0.37}
    prices = [0.03, 0.02, 0.01, 0.04, 0.05, 0.06, 2, 2, 2, 2]
    for switch_only in False, True:
        planner = {"kind": "tenfen", "wear": "none", "switch_only": switch_only}
        sites = dc.plan(alone(prices, planner, step="15min", battery=battery)).sites
        most_kw = np.minimum(18, 60 - 2 * np.append(11.1, sites.energy_kwh[:-1]))
        assert (sites.battery_kw <= most_kw + 1e-4).all()
        assert np.isclose(sites.battery_kw, most_kw, atol=1e-4)[most_kw < 17].any()
        assert sites.energy_kwh.iloc[-1] == pytest.approx(11.1, abs=1e-4)
    assert np.isclose(sites.battery_kw, most_kw, atol=1e-4)[sites.battery_kw > 1e-4].all()


def test_tenfens_pulse_penalty_evens_out_the_discharge():
    planner = {"kind": "tenfen", "wear": "none", "pulse_per_kw": 1e-3}
    sites = dc.plan(alone([0.3] * 6, planner, battery=IDEAL | {"initial_soc": 0.6, "final_soc": 0})).sites
    assert sites.battery_kw.to_numpy() == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("step", ["2min", "1h"])
def test_tenfens_reserve_holds_ten_minutes_of_the_load_and_its_error_at_any_step(step):
    count = pd.Timedelta("2h") // pd.Timedelta(step)
    planner = {"kind": "tenfen", "wear": "none", "reserve": "10min", "pulse_per_kw": 0}
    scenario = alone([0.9] * count + [0.1] * count, planner, step=step, load=6, battery={"discharge_efficiency": 0.9})
    assert dc.plan(scenario).sites.energy_kwh.min() == pytest.approx(1 + 6 * 1.05 / 6 / 0.9, abs=1e-4)


@pytest.mark.parametrize("planner", ["linear", {"kind": "tenfen", "wear": "none"}, "abugchem"], ids=str)
def test_an_island_uses_its_generator_and_reports_what_it_cannot_serve(planner):
    island = {"import_limit_kw": 0, "export_limit_kw": 0, "backup": dc.Backup(power_kw=3, cost_per_kwh=0.4)}
    pv = dc.PV(power=hourly([9, 0, 0]), inverter_kva=9)
    battery = IDEAL | {"capacity_kwh": 2, "power_kw": 2, "taper_soc": 0.99}
    result = dc.run(alone([0.1] * 3, planner, load=hourly([1, 2, 7]), pv=pv, battery=battery, **island))
    got = result.sites[["p_kw", "curtailed_kw", "backup_kw", "unserved_kw"]].to_numpy().T
    assert got == pytest.approx(np.array([[0, 0, 0], [6, 0, 0], [0, 2, 3], [0, 0, 2]]), abs=1e-4)
    assert result.summary["supply_cost"] == pytest.approx(5 * 0.4 + 2 * 50 * 0.1, abs=1e-3)
    assert warned(result)["unserved"]["worst"]["by"] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("model", ["charge", "energy"])
def test_aaslids_exchange_is_held_through_each_hour_of_the_closed_loop(model):
    load = hourly([1, 3, 2, 4, 1, 1, 3, 2], step="15min")
    scenario = alone(
        np.repeat([0.1, 0.3], 4),
        {"kind": "aaslid", "model": model, "hold": "1h"},
        step="15min",
        load=load,
        battery={"plant": "cell"},
    )
    assert np.ptp(dc.run(scenario).sites.p_kw.to_numpy().reshape(2, 4), axis=1).max() < 1e-3


def test_aaslids_end_value_keeps_energy_until_its_worth_meets_the_price():
    planner = {"kind": "aaslid", "model": "energy", "end_value_per_kwh": 0.4}
    sites = dc.plan(
        alone([0.1] * 12, planner, battery=IDEAL | {"initial_soc": 1, "plant": "cell", "power_kw": 20})
    ).sites
    assert sites.energy_kwh.iloc[-1] == pytest.approx(7.5, abs=0.15)


def test_aaslids_longer_steps_hold_their_power_and_cost_little():
    prices = np.repeat([0.1, 0.4, 0.2, 0.5], 4)
    fine, merged = (
        dc.plan(alone(prices, {"kind": "aaslid"} | keys, step="15min", battery={"plant": "cell"}))
        for keys in ({}, {"fine": "1h"})
    )
    assert np.ptp(merged.sites.battery_kw[4:12].to_numpy().reshape(2, 4), axis=1).max() < 0.05
    assert merged.summary["bills"] == pytest.approx(fine.summary["bills"], rel=0.02)


@pytest.mark.parametrize("planner", ["linear", {"kind": "abugchem", "levels": [-1, -0.5, 0, 0.5, 1]}], ids=str)
def test_a_two_tier_tariff_is_planned_for_and_billed(planner):
    battery, tier = IDEAL | {"power_kw": 2}, dc.Tier(above_kw=3, fee=0.5)
    result = dc.plan(alone([0.1, 0.2], planner, load=hourly([2, 5]), tier=tier, battery=battery))
    assert result.summary["bills"] == pytest.approx(0.1 * 4 + 0.2 * 3 + 0.5, abs=1e-3)
    assert balances(result)


def test_a_carbon_weight_steers_the_plan_and_the_summary_splits_the_savings():
    carbon, pv = hourly([0.5, 0.1, 0.6]), dc.PV(power=hourly([1, 0, 0]), inverter_kva=1)
    keys = {"load": 2, "pv": pv, "battery": IDEAL | {"power_kw": 2}, "market": {"carbon_kg_per_kwh": carbon}}
    savings = dc.plan(alone([0.1, 0.2, 0.15], {"kind": "abugchem", "carbon_per_kg": 1}, **keys)).summary["savings"]
    assert savings["co2_kg"] == pytest.approx({"without": 2.4, "pv": 0.5, "battery": 1, "total": 1.5, "share": 0.625})
    assert (savings["bill"]["pv"], savings["bill"]["battery"]) == pytest.approx((0.1, -0.1))


@pytest.mark.parametrize("planner", [{"kind": "linear", "form": "exact"}, "abugchem"], ids=str)
def test_a_feed_in_tariff_above_the_price_is_planned_exactly(planner):
    result = dc.plan(alone([0.1] * 2, planner, market={"export_price": 0.3}, battery=IDEAL))
    assert result.summary["bills"] == pytest.approx(5 * (0.1 - 0.3), abs=1e-4)


@pytest.mark.parametrize("plant", ["lossless", "cell"])
def test_capacity_fades_with_the_cycles_and_the_planner_follows(plant):
    battery = IDEAL | {"plant": plant, "fade": True, "cycle_factor": 0.05, "cycle_exponent": 1}
    result = dc.run(alone([0.1, 0.5] * 6, "lossless", step="6h", battery=battery), settings={"time.horizon": "12h"})
    health = result.batteries
    assert health.cycles.to_numpy() == pytest.approx([2, 4, 6], rel=0.05)
    assert health.capacity_kwh.to_numpy() == pytest.approx(10 * (1 - 0.2 * 0.05 * health.cycles))
    assert result.sites.energy_kwh[8:].max() <= health.capacity_kwh[1] + 1e-9
    assert balances(result)
    assert plant == "cell" or result.summary["clipped_kwh"] < 1e-3


def test_each_clip_of_a_cell_is_an_event():
    result = dc.run(alone(SWING, "lossless", battery={"plant": "cell", "power_kw": 20}))
    clips = result.events.query("kind == 'clip'")
    assert clips.amount.sum() == pytest.approx(result.summary["clipped_kwh"])
    assert clips.what.str.contains("voltage limit").any()


@pytest.mark.parametrize("planner", ["quadratic", "silva", "tenfen", "aaslid", "abugchem"])
def test_a_target_out_of_reach_and_a_start_outside_the_range_end_nothing(planner):
    result = dc.plan(alone([0.3] * 3, planner, battery={"power_kw": 1, "initial_soc": 0.05, "final_soc": 1}))
    assert result.sites.battery_kw.to_numpy() == pytest.approx(1, abs=1e-3)
    assert set(warned(result)) >= {"end_target", "battery_range"}


def test_a_time_limit_is_reported_with_its_gap():
    prices = np.random.default_rng(0).normal(-0.3, 0.01, 288)
    result = dc.plan(alone(prices, {"kind": "quadratic", "form": "exact", "time_limit": "1s"}, step="5min"))
    assert {"time_limit", "solve_failed"} & set(warned(result))
    assert result.steps.status[0] != "optimal"
    assert (result.events.query("kind == 'time_limit'").amount > 0).all()


def test_a_result_with_planners_reruns_from_its_folder(tmp_path):
    planner = dc.SilvaPlanner(objective="deviation", schedule=hourly([1, 2, 0, 1]), tan_phi=hourly([0, 0.1, 0.1, 0]))
    load = dc.Curtailable(cost_per_kwh=0.1, max_down="1h", min_up="1h", allowed=hourly([1, 0, 1, 1]))
    first = dc.plan(
        alone(SWING, planner, load=1, curtailable=load, market={"carbon_kg_per_kwh": hourly(SWING)}), tmp_path
    )
    again = dc.plan(tmp_path / "scenario.toml")
    pd.testing.assert_frame_equal(again.sites, first.sites)
    assert again.summary["savings"] == first.summary["savings"]
    pd.testing.assert_frame_equal(dc.load(tmp_path).batteries, first.batteries)


def test_a_key_that_no_model_reads_is_noted():
    assert "self_discharge_per_h has no effect" in dc.check(alone(SWING, battery={"self_discharge_per_h": 0.1}))[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"battery.planner": "silvia"}, "did you mean 'silva'"),
        ({"battery.planner": {"wear": "none"}}, "needs a `kind`"),
        ({"battery.planner": {"kind": "tenfen", "ware": "none"}}, r"planner\.ware: .*did you mean 'wear'"),
        ({"battery.planner": {"kind": "abugchem", "levels": [1, -1]}}, "one of them 0"),
        ({"battery.planner": {"kind": "silva", "objective": "deviation"}}, r"planner\.schedule: is missing"),
        ({"battery.planner": {"kind": "aaslid", "hold": "90min"}}, "whole number of steps"),
        ({"battery.plant": "spline"}, r"battery\.plant: must be"),
        ({"behind": "hom"}, "must name a prosumer"),
    ],
)
def test_bad_keys_name_their_cure(settings, message):
    with pytest.raises(dc.InputError, match=message):
        dc.check(alone(SWING), settings={f"prosumers.home.{key}": value for key, value in settings.items()})


def test_a_producer_takes_no_other_non_convex_planner_than_silvas():
    with pytest.raises(dc.InputError, match=r"wind\.battery\.planner: is not convex"):
        dc.check(village(producers=[producer()]), settings={"producers.wind.battery.planner": "abugchem"})


@pytest.mark.parametrize(("planner", "package"), [("aaslid", "casadi"), ("tenfen", "pyscipopt")])
def test_a_missing_extra_gives_its_install_line_before_the_run(planner, package, monkeypatch, capsys, tmp_path):
    battery = f'{{ capacity_kwh = 1, power_kw = 1, planner = "{planner}" }}'
    text = f'time.start = 2022-01-01\nmarket.day_ahead = 0.1\nprosumers = [{{ name = "a", battery = {battery} }}]'
    (tmp_path / "a.toml").write_text(text)
    monkeypatch.setitem(sys.modules, package, None)
    assert main(["check", str(tmp_path / "a.toml")]) == 1
    assert f'pip install "{package}' in capsys.readouterr().err
