"""Tariffs whose export price exceeds the import price, against a mixed-integer programme that is written here."""

import datetime as dt

import cvxpy as cp
import numpy as np
import pytest

import dercosim as dc

from support.feeders import street
from support.premises import alone, hourly
from support.scenarios import warned

STEPS = 12
HUGE_KW = 40


def drawn_site(seed):
    rng = np.random.default_rng(seed)
    buy = np.where(rng.random(STEPS) < 0.5, rng.uniform(0, 0.1), 0.3) + rng.uniform(0, 0.01, STEPS)
    site = {
        "buy": buy,
        "sell": np.full(STEPS, rng.uniform(0.12, 0.25)),
        "load_kw": rng.uniform(0.2, 2, STEPS),
        "pv_kw": rng.choice([0, 4]) * rng.random(STEPS),
        "export_limit_kw": rng.choice([None, None, 2]),
    }
    return site | {"capacity_kwh": rng.uniform(4, 15), "power_kw": rng.uniform(1, 6), "eta": rng.choice([0.9, 0.96])}


def least_bill(buy, sell, load_kw, pv_kw, export_limit_kw, capacity_kwh, power_kw, eta):
    charge, discharge, pv, bought, sold = (cp.Variable(STEPS, nonneg=True) for _ in range(5))
    charges, buys = (cp.Variable(STEPS, boolean=True) for _ in range(2))
    energy = 0.5 * capacity_kwh + cp.cumsum(eta * charge - discharge / eta)
    constraints = [
        bought - sold == load_kw - pv + charge - discharge,
        pv <= pv_kw,
        charge <= power_kw * charges,
        discharge <= power_kw * (1 - charges),
        bought <= HUGE_KW * buys,
        sold <= (export_limit_kw or HUGE_KW) * (1 - buys),
        energy >= 0.1 * capacity_kwh,
        energy <= capacity_kwh,
        energy[-1] >= 0.5 * capacity_kwh,
    ]
    return cp.Problem(cp.Minimize(buy @ bought - sell @ sold), constraints).solve(cp.HIGHS, mip_rel_gap=1e-6)


def as_scenario(buy, sell, load_kw, pv_kw, export_limit_kw, capacity_kwh, power_kw, eta, **keys):
    battery = {"capacity_kwh": capacity_kwh, "power_kw": power_kw}
    return alone(
        buy,
        market={"export_price": hourly(sell)},
        load=hourly(load_kw),
        pv=dc.PV(power=hourly(pv_kw), inverter_kva=4),
        battery=battery | {"charge_efficiency": eta, "discharge_efficiency": eta},
        export_limit_kw=export_limit_kw,
        **keys,
    )


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow_after(6)
@pytest.mark.parametrize("keys", [{}, {"backup": dc.Backup(power_kw=0.1, cost_per_kwh=5)}], ids=["kernel", "general"])
def test_a_site_that_can_export_is_within_one_percent_of_the_mixed_integer_optimum(seed, keys):
    site = drawn_site(seed)
    best = least_bill(**site)
    bill = dc.plan(as_scenario(**site, **keys)).summary["bills"]
    assert best - 1e-5 <= bill <= best + 0.01 * abs(best)


@pytest.mark.parametrize("kind", ["admm", "central"])
@pytest.mark.parametrize("seed", range(2))
def test_coordinators_keep_the_directions_that_the_site_chose(kind, seed):
    site = drawn_site(seed)
    scenario = as_scenario(**site, bus=2).model_copy(update={"grid": dc.Grid(source=street(1))})
    result = dc.plan(scenario, settings={"coordinator.kind": kind})
    assert result.summary["bills"] == pytest.approx(least_bill(**site), rel=0.01, abs=0.005)
    assert result.steps.status.item() == "feasible"


def night_rate(**keys):
    period = dc.Period(start=dt.time(1), end=dt.time(3), import_price=0.08)
    return alone([0.25] * 6, market={"periods": [period]}, **keys)


@pytest.mark.parametrize("kind", ["local", "admm", "central"])
@pytest.mark.parametrize("behind", [None, "home"])
def test_a_car_that_cannot_export_charges_in_the_cheap_hours(kind, behind):
    visit = {"arrive": dt.time(0), "depart": dt.time(6), "energy_kwh": 6, "power_kw": 3}
    car = dc.Agent(name="car", kind="vehicles", behind=behind, parameters={"visits": [visit], "efficiency": 1})
    result = dc.plan(night_rate(planner=None).model_copy(update={"agents": [car]}), settings={"coordinator.kind": kind})
    assert result.summary["bills"] == pytest.approx(6 * 0.08, abs=1e-3)
    assert result.steps.status.item() == "optimal"


def test_a_battery_that_may_not_export_never_sees_the_export_price():
    ideal = {"charge_efficiency": 1, "discharge_efficiency": 1}
    result = dc.plan(night_rate(load=1, export_limit_kw=0, battery=ideal))
    assert result.summary["bills"] == pytest.approx(6 * 0.08, abs=1e-4)
    assert not warned(result)


def test_the_warning_names_the_hours_and_the_key():
    what = warned(dc.plan(night_rate(load=1)))["no_guarantee"]["what"]
    assert what.startswith("from 01:00 to 03:00 exporting pays more")
    assert "market.export_price" in what
