"""Any device goes with any limit, tariff, planner and coordinator. All data are synthetic.

Each case is one home over six hours, which is compared with a mixed-integer programme that shares no code with the
product.
"""

import itertools
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import dercosim as dc

from support.feeders import street
from support.premises import Pump, alone, hourly
from support.scenarios import START

STEPS = 6
BUY = np.array([0.30, 0.10, 0.22, 0.25, 0.45, 0.35])
LOAD_KW = np.array([1, 1, 0.5, 1, 3, 2])
PV_KW = np.array([0, 0, 8, 6, 0, 0])
BATTERY = {"capacity_kwh": 4, "power_kw": 2, "min_soc": 0, "initial_soc": 0.5}
BATTERY |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "wear_model": "none"}

VISIT = {"arrive": START, "depart": START + np.timedelta64(5, "h"), "energy_kwh": 12, "power_kw": 7}
BAND = {"initial_c": 21, "final_c": 21, "min_c": 20, "max_c": 23}
BUILDING = {"power_kw": 3, "loss_kw_per_k": 0.2, "capacity_kwh_per_k": 4, "cop": 3} | BAND
TANK = {"power_kw": 3, "volume_l": 200, "initial_c": 55, "final_c": 55}
DEVICES = {
    "car": {"kind": "vehicles", "parameters": {"visits": [VISIT], "efficiency": 1}},
    "heat pump": {"kind": "heat_pump", "parameters": BUILDING, "series": {"outdoor_c": 0}},
    "tank": {"kind": "water_heater", "parameters": TANK, "series": {"draw_kw": 1}},
    "plug-in": {"kind": Pump, "parameters": {"power_kw": 3, "worth_per_kwh": 0.28}},
}
DEVICE_SETS = {name: [name] for name in DEVICES} | {"all": list(DEVICES)}

# The keys of the prosumer, with those of its battery and its market in tables.
TERMS = {
    "import limit": {"import_limit_kw": 4},
    "export limit": {"export_limit_kw": 0.5},
    "tier": {"tier": dc.Tier(above_kw=2, fee=0.15)},
    "peak fee": {"market": {"peak_fee_per_kw": 0.4}},
    "backup": {"import_limit_kw": 3, "backup": dc.Backup(power_kw=2, cost_per_kwh=0.4)},
    "curtailable": {"curtailable": dc.Curtailable(cost_per_kwh=0.33, max_down="6h", min_up="1h")},
    "dear export": {"market": {"export_price": 0.27}},
    "hybrid": {"battery": {"dc_coupled": True, "inverter_kva": 4, "charge_kw": 1, "grid_charging": False}},
    "outcomes": {"outcomes": 3},
    "outcomes and a limit": {"outcomes": 3, "import_limit_kw": 6},
}


PLANNERS = {
    "linear": "linear",
    "self-discharging": "self-discharging",
    "exact": {"kind": "linear", "form": "exact"},
    "lossless": "lossless",
    "quadratic": "quadratic",
    "silva": {"kind": "silva", "model": "simple", "wear_cap": False},
    "tenfen": {"kind": "tenfen", "wear": "none"},
    "abugchem": {"kind": "abugchem", "levels": (np.arange(-20, 21) / 20).tolist(), "dynamics": "linear"},
    "aaslid energy": {"kind": "aaslid", "model": "energy"},
    "aaslid charge": {"kind": "aaslid", "model": "charge"},
}
SAME_MODEL = "linear", "self-discharging", "exact", "silva"  # the planners whose battery is that of `least_cost`
OPTIMISING = "local", "admm", "central"


def home(devices, terms, planner):
    keys = dict(TERMS[terms])
    battery = BATTERY | keys.pop("battery", {})
    if planner == "self-discharging":
        battery |= {"plant": planner, "self_discharge_per_h": 0.02}
    if planner.startswith("aaslid"):
        battery.pop("grid_charging", None)
    market = {"export_price": 0.05} | keys.pop("market", {})
    pv = dc.PV(power=hourly(PV_KW), inverter_kva=10)
    scenario = alone(BUY, PLANNERS[planner], battery=battery, market=market, load=hourly(LOAD_KW), pv=pv, bus=2, **keys)
    agents = [dc.Agent(name=name, behind="home", **DEVICES[name]) for name in DEVICE_SETS[devices]]
    return scenario.model_copy(update={"agents": agents, "grid": dc.Grid(source=street(1))})


def state_device(name):
    """Return a device's power, its constraints and its own cost."""
    p_kw = cp.Variable(STEPS, nonneg=True)
    if name == "plug-in":
        return p_kw, [p_kw <= 3], 0.28 * cp.sum(3 - p_kw)
    if name == "car":
        return p_kw, [p_kw <= 7, p_kw[5] == 0, cp.sum(p_kw) == 12], 0
    if name == "heat pump":
        loss, capacity, heat_kw, ambient_c, (low_c, first_c, high_c) = 0.2, 4, 3 * p_kw, 0, (20, 21, 23)
    else:
        loss, capacity, heat_kw, ambient_c, (low_c, first_c, high_c) = 0.0015, 0.23256, p_kw - 1, 20, (45, 55, 65)
    kept = np.exp(-loss / capacity)
    after_c = cp.Variable(STEPS, bounds=[low_c, high_c])
    settled_c = ambient_c + heat_kw / loss
    cools = after_c == kept * cp.hstack([first_c, after_c[:-1]]) + (1 - kept) * settled_c
    return p_kw, [p_kw <= 3, cools, after_c[-1] >= first_c], 0


@cache
def least_cost(devices, terms, self_discharge_per_h=1e-9):
    """Return the cost of the best plan for a battery with linear losses."""
    scenario = home(devices, terms, "linear")
    (site,) = scenario.prosumers
    charge, discharge, pv, backup, bought, sold, energy = (cp.Variable(STEPS, nonneg=True) for _ in range(7))
    buys, shed = (cp.Variable(STEPS, boolean=True) for _ in range(2))
    powers_kw, constraints, costs = zip(*map(state_device, DEVICE_SETS[devices]), strict=True)
    kept = np.exp(-self_discharge_per_h)
    stored_kwh = (1 - kept) / self_discharge_per_h * (0.95 * charge - discharge / 0.95)
    constraints = [
        *itertools.chain(*constraints),
        bought - sold == cp.multiply(LOAD_KW, 1 - shed) - pv - backup + charge - discharge + sum(powers_kw),
        bought <= (site.import_limit_kw or 40) * buys,
        sold <= (site.export_limit_kw or 40) * (1 - buys),
        pv <= PV_KW,
        backup <= (2 if site.backup else 0),
        shed <= (1 if site.curtailable else 0),
        charge <= (site.battery.charge_kw or 2),
        discharge <= 2,
        energy == kept * cp.hstack([2, energy[:-1]]) + stored_kwh,
        energy <= 4,
        energy[-1] >= 2,
    ]
    if site.battery.dc_coupled:
        constraints += [charge <= pv, pv + discharge - charge <= 4]
    cost = BUY @ bought - scenario.market.export_price * cp.sum(sold) + sum(costs)
    cost += 0.4 * cp.sum(backup) + 0.33 * LOAD_KW @ shed + scenario.market.peak_fee_per_kw * cp.max(bought)
    if site.tier:
        cost += 0.15 * cp.sum(cp.pos(bought - 2))
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.HIGHS, mip_rel_gap=1e-6)


def spent(result):
    return result.summary["total_cost"] - result.summary["loss_cost"]


def assert_is_sound(scenario, result):
    """The meter's limits hold, the bill is the tariff's, and no energy is lost from the books."""
    (site,) = scenario.prosumers
    net_kw = result.sites.groupby("time").p_kw.sum().to_numpy()
    bill = np.where(net_kw > 0, BUY, scenario.market.export_price) @ net_kw
    bill += scenario.market.peak_fee_per_kw * net_kw.max()
    if site.tier:
        bill += 0.15 * np.maximum(net_kw - 2, 0).sum()
    assert "failed" not in result.summary["statuses"]
    assert net_kw.max() <= (site.import_limit_kw or np.inf) + 1e-6
    assert -net_kw.min() <= (site.export_limit_kw or np.inf) + 1e-6
    assert result.sites.unserved_kw.max() < 1e-4
    assert result.summary["bills"] == pytest.approx(bill)
    assert result.summary["energy_balance_kwh"]["residual"] == pytest.approx(0, abs=1e-6)


def crossed(rows, columns, *others):
    """Return each pair of a row and a column, with the other choices taken in turns. Neighbours differ in both."""
    rows, columns = list(rows), list(columns)
    cases = []
    for shift, column in itertools.product(range(len(rows)), range(len(columns))):
        row = (shift + column) % len(rows)
        turns = (list(choices)[(2 * row + column) % len(choices)] for choices in others)
        cases.append((rows[row], columns[column], *turns))
    return cases


@pytest.mark.parametrize(("devices", "terms", "coordinator"), crossed(DEVICE_SETS, TERMS, OPTIMISING))
@pytest.mark.slow_after(8)
def test_the_closed_loop_has_the_least_cost(devices, terms, coordinator):
    scenario = home(devices, terms, "linear")
    result = dc.run(scenario, settings={"coordinator.kind": coordinator})
    assert_is_sound(scenario, result)
    assert result.sites.clipped_kw.max() < 1e-3
    price_of_caution = 0.15 if scenario.prosumers[0].outcomes else 0
    assert -0.002 <= spent(result) - least_cost(devices, terms) <= 0.002 + price_of_caution


@pytest.mark.parametrize(
    ("planner", "terms", "devices", "coordinator"), crossed(list(PLANNERS)[1:], TERMS, DEVICE_SETS, OPTIMISING)
)
@pytest.mark.slow_after(4)
def test_every_planner_comes_near_the_least_cost(planner, terms, devices, coordinator):
    if planner == "aaslid charge":
        pytest.importorskip("casadi")
    scenario = home(devices, terms, planner)
    result = dc.plan(scenario, settings={"coordinator.kind": coordinator})
    assert_is_sound(scenario, result)
    assert result.sites.discomfort_kh.max() == 0
    rates = {"self_discharge_per_h": 0.02} if planner == "self-discharging" else {}
    is_exact = planner in SAME_MODEL and not scenario.prosumers[0].outcomes
    assert spent(result) == pytest.approx(least_cost(devices, terms, **rates), abs=0.005 if is_exact else 0.2)


@pytest.mark.parametrize(
    ("coordinator", "terms", "devices"), crossed(["none", "droop", "dual", "envelopes"], TERMS, DEVICE_SETS)
)
@pytest.mark.slow_after(4)
def test_the_other_coordinators_keep_the_meters_terms(coordinator, terms, devices):
    scenario = home(devices, terms, "linear")
    result = dc.run(scenario, settings={"coordinator.kind": coordinator})
    assert_is_sound(scenario, result)
    if coordinator in ("dual", "envelopes"):
        assert spent(result) == pytest.approx(least_cost(devices, terms), abs=0.25)
