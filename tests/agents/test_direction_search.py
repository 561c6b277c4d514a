"""Homes with devices on tariffs that pay more for exports than imports cost. All data are synthetic."""

import datetime as dt
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import dercosim as dc
from dercosim.agents.devices.stores import Stores
from dercosim.agents.site import standard
from dercosim.agents.site.metering import one_way

from support.premises import alone, hourly, posed
from support.scenarios import START

VISIT = {"arrive": dt.time(18), "depart": dt.time(7), "energy_kwh": 10, "power_kw": 7}


def night_home(seed, steps):
    """Return a day of a home with a car and a heat pump. Exporting pays more than importing at night, or all day."""
    rng = np.random.default_rng(seed)
    step = f"{24 * 60 // steps}min"
    first_hour = int(rng.choice([0, 2, 12, 18]))
    start = START + np.timedelta64(first_hour, "h")
    hour = (first_hour + np.arange(steps) * 24 / steps) % 24
    night_from, night_h = rng.choice([(0.5, 4), (23, 7), (2, 3), (0, 7)])
    buy = np.where((hour - night_from) % 24 < night_h, rng.uniform(0.06, 0.12), 0.28)
    buy += rng.choice([0, 0.01]) * rng.random(steps)
    sun = np.sin((hour - 7) / 10 * np.pi).clip(0) * (np.abs(hour - 12) < 5)
    scenario = alone(
        buy,
        rng.choice(["linear", "linear", "linear", None]),
        start=start,
        step=step,
        market={"export_price": rng.choice([0.15, 0.32]), "peak_fee_per_kw": rng.choice([0, 0, 0.05])},
        load=hourly(rng.uniform(0.2, 1.2, steps), start, step),
        pv=dc.PV(power=hourly(rng.choice([1, 4]) * sun, start, step), inverter_kva=4),
        battery={"capacity_kwh": rng.uniform(5, 14), "power_kw": 4, "wear_per_kwh": rng.choice([0, 0.02])},
        import_limit_kw=rng.choice([None, 14, 9]),
    )
    visit = VISIT | {"energy_kwh": rng.uniform(4, 25), "power_kw": rng.choice([3.7, 7, 11])}
    building = {"power_kw": 3, "loss_kw_per_k": 0.2, "capacity_kwh_per_k": 6}
    weather = {"outdoor_c": rng.uniform(-3, 10)}
    agents = [
        dc.Agent(name="car", kind="vehicles", behind="home", parameters={"visits": [visit]}),
        dc.Agent(name="heat", kind="heat_pump", behind="home", parameters=building, series=weather),
    ]
    return scenario.model_copy(update={"agents": agents})


def least_cost(problem, exports):
    buy, sell = one_way(problem.meter.buy, problem.meter.sell, exports)
    statement = replace(problem, meter=replace(problem.meter, buy=buy, sell=sell)).statement(cones=False)
    return cp.Problem(cp.Minimize(statement.cost), statement.constraints).solve(cp.HIGHS)


@pytest.mark.parametrize("seed", range(100, 140))
@pytest.mark.slow_after(4)
def test_the_kernels_come_within_one_percent_of_the_mixed_integer_search(seed, monkeypatch):
    (problem,) = posed(night_home(seed, 24))
    best = least_cost(problem, problem._searched_exports())
    monkeypatch.delattr(standard, "best_exports")
    assert least_cost(problem, problem.exporting_steps()) <= best + 0.01 * abs(best)


def test_a_meters_directions_do_not_depend_on_the_meters_that_are_solved_with_it():
    scenario = night_home(100, 24)
    battery = dc.Battery(capacity_kwh=8, power_kw=3)
    other = dc.Prosumer(name="other", load=0.5, battery=battery, tier=dc.Tier(above_kw=2, fee=0.02))
    (problem,) = posed(scenario.model_copy(update={"prosumers": [*scenario.prosumers, other]}))
    apart = [problem.take(rows).exporting_steps() for rows in (slice(3), slice(3, 4))]
    assert apart[1].any()
    assert (problem.exporting_steps() == np.vstack(apart)).all()


@pytest.mark.parametrize(
    ("discharge_kw", "batteries", "needs_integers"), [(0, 1, False), (3, 0, True), (3, 1, True), (0, 2, True)]
)
def test_a_note_names_the_meters_that_need_the_mixed_integer_search(discharge_kw, batteries, needs_integers):
    visit = VISIT | {"discharge_kw": discharge_kw, "below_kwh": discharge_kw}
    car = dc.Agent(name="car", kind="vehicles", behind="home", parameters={"visits": [visit]})
    flats = [dc.Prosumer(name="flat", behind="home", battery=dc.Battery(capacity_kwh=5, power_kw=3))] * (batteries > 1)
    scenario = alone([0.1, 0.2], "linear" if batteries else None, market={"export_price": 0.15}, others=flats)
    scenario = scenario.model_copy(update={"agents": [car]})
    (problem,) = posed(scenario)
    assert problem._needs_integers.all() == needs_integers
    assert any("kernel" in note and "`market.export_price`" in note for note in dc.check(scenario)) == needs_integers


def test_a_stores_own_cost_by_hand():
    """Its energy is 0.5·4 − 1 + 3·2 = 7, which is 1 above its range, and then 0.5·7 − 1 − 2·1 = 0.5."""
    energy = {"start_kwh": 4, "kept": 0.5, "drift_kwh": -1, "charge_gain": 3, "discharge_gain": 2, "high_kwh": 6}
    prices = {"outside_price": 10, "wear_per_kwh": 0.1, "later_price": np.array([0, 0.3]), "end_value": 0.02}
    stores = Stores.of(np.zeros(1, dtype=np.int64), 1, 2, due_kwh=2, shortfall_price=100, **energy, **prices)
    assert stores.costs(np.array([[2.0, -1.0]])) == pytest.approx([10 + 0.1 - 0.3 + 100 * 1.5 - 0.02 * 0.5])
