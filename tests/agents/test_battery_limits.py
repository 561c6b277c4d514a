"""Two ratings, a hybrid inverter, a ban on charging from the grid and self-discharge, in whole scenarios."""

import cvxpy as cp
import numpy as np
import pytest

import dercosim as dc

from support.premises import alone, hourly
from support.scenarios import producer, village

IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "initial_soc": 0}
HYBRID = {"dc_coupled": True, "inverter_kva": 3}
COORDINATORS = "none", "local", "admm", "central"


def pv(*power_kw):
    return dc.PV(power=hourly(power_kw), inverter_kva=10)


def sites(scenario, kind="local", **settings):
    return dc.run(scenario, settings={"coordinator.kind": kind, **settings}).sites


@pytest.mark.parametrize("kind", COORDINATORS[1:])
@pytest.mark.parametrize("keys", [{"charge_kw": 2, "discharge_kw": 3}, {"charge_share": 0.4, "discharge_share": 0.6}])
@pytest.mark.slow_after(2)
def test_each_direction_has_its_own_rating(kind, keys):
    scenario = alone([0.1, 0.2, 0.9, 0.8], battery=IDEAL | keys)
    assert sites(scenario, kind).battery_kw.tolist() == pytest.approx([2, 2, -3, -1], abs=0.01)


@pytest.mark.parametrize("kind", COORDINATORS)
@pytest.mark.slow_after(2)
def test_pv_above_a_hybrid_inverters_rating_charges_the_battery(kind):
    """Of 9 kW, the inverter lets out 3 and the battery takes 5, which is more than the inverter's rating."""
    got = sites(alone([0.9, 0.5], battery=IDEAL | HYBRID, load=4, pv=pv(9, 1)), kind)
    assert got.p_kw.tolist() == pytest.approx([1, 1], abs=0.01)
    assert got.battery_kw.tolist() == pytest.approx([5, -2], abs=0.01)
    assert got.curtailed_kw.tolist() == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize("kind", COORDINATORS[1:])
@pytest.mark.slow_after(1)
def test_a_ban_leaves_the_battery_only_the_sites_pv(kind):
    scenario = alone([0.1, 0.1, 0.9], battery=IDEAL | {"grid_charging": False}, load=1, pv=pv(0, 2, 0))
    assert sites(scenario, kind).battery_kw.tolist() == pytest.approx([0, 2, -2], abs=0.01)


OTHER_PLANNERS = [
    {"kind": "abugchem", "levels": [-0.6, -0.4, -0.2, 0, 0.2, 0.4], "dynamics": "linear"},
    {"kind": "linear", "form": "exact"},
    "quadratic",
    {"kind": "silva", "model": "simple", "wear_cap": False},
    {"kind": "tenfen", "wear": "none"},
]


@pytest.mark.parametrize("kind", COORDINATORS[1:])
@pytest.mark.parametrize("planner", OTHER_PLANNERS, ids=str)
@pytest.mark.slow_after(1)
def test_other_planners_plan_within_all_three_limits(planner, kind):
    """The ban holds in the first hour, and the charge limit in the next two. The battery then has 5 kWh to give.

    In the dearest hour PV leaves it 1 kW of the inverter, and in the next it meets its discharge limit.
    """
    keys = {"charge_kw": 2, "discharge_kw": 3, "dc_coupled": True, "grid_charging": False, "quadratic_loss": 0}
    prices = [0.1, 0.1, 0.1, 0.9, 0.8, 0.7]
    scenario = alone(prices, planner, battery=IDEAL | keys | {"taper_soc": 0.9}, pv=pv(1, 9, 3, 4, 0, 0))
    got = dc.plan(scenario, settings={"coordinator.kind": kind}).sites
    assert got.battery_kw.tolist() == pytest.approx([1, 2, 2, -1, -3, -1], abs=0.02)
    assert got.p_kw.tolist() == pytest.approx([0, -5, -1, -5, -3, -1], abs=0.02)
    assert got.clipped_kw.max() < 1e-3


def test_load_beyond_a_hybrid_inverter_and_the_fuse_goes_unserved():
    got = sites(alone([0.1, 0.1], battery=IDEAL | HYBRID, load=6, pv=pv(9, 0), import_limit_kw=2))
    assert got.unserved_kw.tolist() == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("import_limit_kw", [None, 20])
def test_a_plan_for_several_outcomes_takes_all_pv_that_a_far_target_needs(import_limit_kw):
    battery = IDEAL | {"grid_charging": False, "final_soc": 1}
    scenario = alone([0.1, 0.9], battery=battery, pv=pv(1, 2), outcomes=5, import_limit_kw=import_limit_kw)
    result = dc.run(scenario)
    assert result.steps.converged.all()
    assert result.sites.battery_kw.tolist() == pytest.approx([1, 2], abs=1e-3)


def test_a_target_that_pv_cannot_reach_is_approached_and_reported():
    battery = IDEAL | {"grid_charging": False, "final_soc": 1}
    result = dc.run(alone([0.1, 0.9], battery=battery, pv=pv(1, 2)))
    assert result.sites.battery_kw.tolist() == pytest.approx([1, 2], abs=1e-4)
    assert "end_target" in result.events.kind.tolist()


def test_self_discharge_decides_when_to_charge():
    """A fifth is lost each hour, so it pays to buy late at a price that is a tenth higher."""
    battery = IDEAL | {"plant": "self-discharging", "self_discharge_per_h": 0.2, "charge_kw": 2, "discharge_kw": 1}
    got = sites(alone([0.1, 0.11, 0.9], "self-discharging", battery=battery))
    assert got.battery_kw.tolist() == pytest.approx([0, np.exp(0.2), -1], abs=1e-4)
    assert got.energy_kwh.iloc[-1] == pytest.approx(0, abs=1e-4)


def least_bill(buy, sell, load_kw, pv_kw, battery):
    """The bill of the best plan, by a mixed-integer programme that shares no code with the product."""
    steps = len(buy)
    charge, discharge, used, bought, sold, energy = (cp.Variable(steps, nonneg=True) for _ in range(6))
    charges, buys = (cp.Variable(steps, boolean=True) for _ in range(2))
    rate = battery["self_discharge_per_h"]
    kept = np.exp(-rate)
    constraints = [
        bought - sold == load_kw - used + charge - discharge,
        used <= pv_kw,
        charge <= battery["charge_kw"] * charges,
        discharge <= battery["discharge_kw"] * (1 - charges),
        bought <= 40 * buys,
        sold <= 40 * (1 - buys),
        energy == kept * cp.hstack([5, energy[:-1]]) + (1 - kept) / rate * (0.96 * charge - discharge / 0.96),
        energy <= 10,
    ]
    if battery["dc_coupled"]:
        constraints.append(cp.abs(charge - discharge - used) <= 3)
    if not battery["grid_charging"]:
        constraints.append(charge <= used)
    return cp.Problem(cp.Minimize(buy @ bought - sell @ sold), constraints).solve(cp.HIGHS, mip_rel_gap=1e-6)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow_after(4)
def test_the_plan_is_the_cheapest_even_where_exporting_pays_more(seed):
    rng = np.random.default_rng(seed)
    buy = rng.choice([0.05, 0.3], 10) + rng.uniform(0, 0.02, 10)
    sell = np.full(10, rng.uniform(0.12, 0.25))
    load_kw = rng.uniform(0.2, 4, 10)
    pv_kw = rng.uniform(-3, 8, 10).clip(0)
    battery = {
        "charge_kw": rng.uniform(1, 5),
        "discharge_kw": rng.uniform(1, 5),
        "self_discharge_per_h": rng.choice([0.001, 0.1]),
        "dc_coupled": seed % 2 == 1,
        "grid_charging": seed % 4 < 2,
    }
    keys = battery | {"plant": "self-discharging", "min_soc": 0, "final_soc": 0}
    if battery["dc_coupled"]:
        keys |= HYBRID
    market = {"export_price": hourly(sell)}
    scenario = alone(buy, "self-discharging", battery=keys, market=market, load=hourly(load_kw), pv=pv(*pv_kw))
    bill = dc.plan(scenario).summary["total_cost"]
    assert bill == pytest.approx(least_bill(buy, sell, load_kw, pv_kw, battery), abs=0.005)


def assert_within_limits(rows, *, charge_kw, discharge_kw, kva):
    """The limits of a hybrid inverter whose battery may not charge from the grid hold, and are reached."""
    assert rows.battery_kw.max() == pytest.approx(charge_kw, abs=1e-3)
    assert rows.battery_kw.min() == pytest.approx(-discharge_kw, abs=1e-3)
    assert (rows.pv_kw - rows.battery_kw).between(-1e-9, kva + 1e-9).all()
    assert (rows.pv_kvar == 0).all()
    assert (rows.battery_kvar == 0).all()


@pytest.mark.parametrize("kind", ["admm", "droop", "none", "local", "central"])
@pytest.mark.slow_after(1)
def test_the_plant_keeps_the_limits_under_wrong_forecasts(kind):
    scenario = village(forecast=dc.Forecast(kind="noise", error=0.5))
    battery = dc.Battery(
        capacity_kwh=30,
        power_kw=10,
        charge_kw=4,
        discharge_kw=0.5,
        inverter_kva=20,
        dc_coupled=True,
        grid_charging=False,
    )
    prosumers = [site.model_copy(update={"battery": battery}) for site in scenario.prosumers]
    rows = sites(scenario, kind, prosumers=prosumers, **{"time.duration": "24h", "time.horizon": "12h"})
    assert_within_limits(rows, charge_kw=4, discharge_kw=0.5, kva=20)


@pytest.mark.parametrize("operation", ["mpc", "schedule", "stochastic"])
@pytest.mark.parametrize("bidding", ["deterministic", "stochastic"])
@pytest.mark.slow_after(1)
def test_a_producer_bids_only_what_its_plant_can_do(bidding, operation):
    keys = {"charge_kw": 4, "discharge_kw": 2, "inverter_kva": 15, "dc_coupled": True, "grid_charging": False}
    battery = dc.ProducerBattery(capacity_kwh=30, power_kw=10, **keys)
    wind = producer(battery=battery, bidding=bidding, operation=operation)
    result = dc.run(
        village(prosumers=[], producers=[wind]), settings={"time.duration": "24h", "forecast.kind": "perfect"}
    )
    assert_within_limits(result.sites, charge_kw=4, discharge_kw=2, kva=15)
    assert result.market.bid_kw.between(-1e-6, 15 + 1e-6).all()
    assert result.sites.clipped_kw.max() < 1e-4


@pytest.mark.parametrize(
    ("planner", "battery", "message"),
    [
        ("linear", {"charge_kw": 6}, "charge_kw: is above power_kw"),
        ("linear", {"discharge_kw": 2, "discharge_share": 0.5}, "discharge_kw: sets the same limit as discharge_share"),
        ({"kind": "aaslid", "model": "energy"}, {"grid_charging": False}, "grid_charging: cannot be false"),
        ({"kind": "silva", "tan_phi": 0.3}, HYBRID, "tan_phi: asks for reactive power"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(planner, battery, message):
    with pytest.raises(dc.InputError, match=message):
        dc.plan(alone([0.1, 0.9], planner, battery=battery))


def test_a_note_says_when_a_model_cannot_charge_past_the_inverter():
    notes = dc.check(alone([0.1, 0.9], battery=HYBRID | {"plant": "inverter"}))
    assert any("charges at no more than inverter_kva" in note for note in notes)
