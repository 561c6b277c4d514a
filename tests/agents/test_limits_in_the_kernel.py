"""Loads that pass their meter's limits, and prosumers who share a limit, in the site model. All data are synthetic."""

import datetime as dt

import numpy as np
import pytest

import dercosim as dc
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.site.general.problem import PremisesProblem
from dercosim.agents.site.standard import SiteProblem
from dercosim.plugins import Signal

from support.premises import alone, hourly, posed
from support.scenarios import warned

STEPS = 10
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "max_soc": 1}


def random_battery(rng):
    keys = {"capacity_kwh": rng.choice([2, 6, 20]), "power_kw": rng.choice([1, 3, 6]), "planner": "linear"}
    keys |= {"initial_soc": rng.choice([0.05, 0.1, 0.5, 1]), "final_soc": rng.choice([0.1, 0.5, 0.9])}
    keys |= {"wear_per_kwh": rng.choice([0, 0.02]), "wear_per_kw2h": rng.choice([0, 0, 0, 0.01])}
    keys |= {"charge_share": rng.choice([1, 0.4]), "discharge_share": rng.choice([1, 0.5])}
    keys |= rng.choice([{}, {}, {"dc_coupled": True, "inverter_kva": 3}, {"grid_charging": False}])
    return keys | rng.choice([{}, {}, {"planner": "self-discharging", "self_discharge_per_h": 0.01}])


def random_meter(seed):
    """Return one or more prosumers and devices at a meter, whose load may pass either limit for any time."""
    rng = np.random.default_rng(seed)

    def load_and_pv(lowest_kw):
        load_kw = np.where(rng.random(STEPS) < 0.25, rng.uniform(lowest_kw, 6, STEPS), rng.uniform(0.2, 1, STEPS))
        pv_kw = rng.choice([0, 1]) * rng.uniform(-5, 5, STEPS).clip(0)
        return {"load": hourly(load_kw), "pv": dc.PV(power=hourly(pv_kw), inverter_kva=5)}

    keys = load_and_pv(rng.choice([2, 2, -8]))
    keys |= {"import_limit_kw": rng.choice([0, 3, 4, 4, 8]), "export_limit_kw": rng.choice([None, 0, 2])}
    keys |= {"unserved_per_kwh": rng.choice([None, None, None, 0])}
    flats = [
        dc.Prosumer(
            name=f"flat{number}",
            behind="home",
            battery=rng.choice([None, dc.Battery(**random_battery(rng))]),
            **load_and_pv(0),
        )
        for number in range(rng.choice([0, 0, 1, 2]))
    ]
    market = {"import_fee": 0.1, "peak_fee_per_kw": rng.choice([0, 0, 0.3])}
    prices = rng.uniform(0.02, 0.3, STEPS)
    planner = rng.choice([None, "linear", "linear", "linear"])
    scenario = alone(prices, planner, battery=random_battery(rng), market=market, others=flats, **keys)
    visit = {"arrive": dt.time(1), "depart": dt.time(8), "energy_kwh": rng.uniform(2, 12), "power_kw": 7}
    visit |= rng.choice([{}, {}, {"discharge_kw": 3, "below_kwh": 4}])
    car = dc.Agent(name="car", kind="vehicles", behind="home", parameters={"visits": [visit], "shortfall_per_kwh": 2})
    return scenario.model_copy(update={"agents": [car] * rng.integers(2)})


def random_signal(seed, problem):
    idle_kw = problem.offer().p_kw
    rho = np.full_like(idle_kw, 0.02)
    target_kw = idle_kw + np.random.default_rng(seed).normal(0, 2, idle_kw.shape)
    return Signal(target_kw=target_kw, target_kvar=problem.offer().q_kvar, rho_p=rho, rho_q=rho)


def kernel_notes(scenario):
    return [note for note in dc.check(scenario) if "kernel" in note]


@pytest.mark.parametrize("seed", range(200))
@pytest.mark.slow_after(8)
def test_the_kernel_has_the_general_models_optimum_or_a_note_says_why_not(seed):
    scenario = random_meter(seed)
    (problem,) = posed(scenario)
    if isinstance(problem, PremisesProblem):
        assert kernel_notes(scenario)
        return
    (general,) = posed(scenario, generally=True)
    assert isinstance(general, PremisesProblem)
    signal = random_signal(seed, problem)
    expected = general.kernel()(signal)
    for schedule in problem.kernel()(signal), ProximalSolver(problem, "clarabel")(signal):
        # Which of a meter's loads goes unserved is left open, so only their sum is compared.
        assert schedule.p_kw.sum(axis=0) == pytest.approx(expected.p_kw.sum(axis=0), abs=0.05)
        assert schedule.orders.unserved_kw.sum() == pytest.approx(expected.orders.unserved_kw.sum(), abs=1e-3)
        assert problem.cost(schedule) == pytest.approx(general.cost(expected), abs=0.01)


def planned(scenario, coordinator="local"):
    """Return the sites' table of a plan that the kernel makes without a note."""
    assert isinstance(posed(scenario)[0], SiteProblem)
    assert not kernel_notes(scenario)
    return dc.plan(scenario, settings={"coordinator.kind": coordinator}).sites


@pytest.mark.parametrize("coordinator", ["local", "central", "admm"])
@pytest.mark.parametrize(
    ("battery", "battery_kw", "unserved_kw"),
    [
        ({}, [2, -1, -1], [0, 0, 0]),
        ({"power_kw": 0.5}, [0.5, -0.5, 0], [0, 0.5, 1]),
        ({"capacity_kwh": 1.5}, [1.5, -1, -0.5], [0, 0, 0.5]),
        ({"final_soc": 0.15}, [2, -0.5, 0], [0, 0.5, 1]),
        ({"charge_efficiency": 0.9, "discharge_efficiency": 0.8}, [2, -1, -0.44], [0, 0, 0.56]),
    ],
    ids=["enough", "weak", "small", "target first", "lossy"],
)
def test_a_battery_buys_dear_to_shave_a_peak_for_as_long_as_it_can(battery, battery_kw, unserved_kw, coordinator):
    battery = LOSSLESS | {"initial_soc": 0} | battery
    sites = planned(alone([0.5, 0.1, 0.1], battery=battery, load=hourly([1, 4, 4]), import_limit_kw=3), coordinator)
    assert sites.battery_kw.to_numpy() == pytest.approx(battery_kw, abs=1e-4)
    assert sites.unserved_kw.to_numpy() == pytest.approx(unserved_kw, abs=1e-4)


@pytest.mark.parametrize("coordinator", ["local", "central", "admm"])
@pytest.mark.parametrize("keys", [{}, {"tier": dc.Tier(above_kw=1, fee=0.1)}], ids=["plain", "tier"])
def test_a_load_with_nothing_to_make_up_for_it_is_cut_at_the_import_limit_only(keys, coordinator):
    load = hourly([4.1, 1, -3])
    sites = planned(alone([0.1] * 3, None, load=load, import_limit_kw=3.3, export_limit_kw=2, **keys), coordinator)
    assert sites.p_kw.to_numpy() == pytest.approx([3.3, 1, -3])


@pytest.mark.parametrize("coordinator", ["local", "central", "admm"])
def test_a_car_gets_no_room_and_none_of_the_energy_that_the_load_needs(coordinator):
    visit = {"arrive": dt.time(0), "depart": dt.time(3), "energy_kwh": 9, "power_kw": 11}
    parameters = {"visits": [visit], "efficiency": 1, "shortfall_per_kwh": 100}
    car = dc.Agent(name="car", kind="vehicles", behind="home", parameters=parameters)
    battery = LOSSLESS | {"initial_soc": 0, "wear_per_kwh": 0.05}
    scenario = alone([0.1] * 3, battery=battery, load=hourly([1, 4.5, 2]), import_limit_kw=3)
    sites = planned(scenario.model_copy(update={"agents": [car]}), coordinator)
    assert sites[sites.site == "car"].p_kw.to_numpy() == pytest.approx([0.5, 0, 1], abs=1e-3)
    assert sites.unserved_kw.max() < 1e-4


@pytest.mark.parametrize("coordinator", ["local", "central", "admm"])
def test_a_battery_behind_a_shared_fuse_gets_the_room_that_its_neighbour_leaves_and_shaves_its_peak(coordinator):
    flat = dc.Prosumer(name="flat", behind="home", load=hourly([1, 0, 4]))
    battery = LOSSLESS | {"initial_soc": 0, "final_soc": 0.1}
    scenario = alone([0.1, 0.2, 0.1], battery=battery, load=1, import_limit_kw=3, others=[flat])
    sites = planned(scenario, coordinator)
    assert sites[sites.site == "home"].battery_kw.to_numpy() == pytest.approx([1, 2, -2], abs=1e-3)


def test_a_battery_that_is_paid_to_waste_still_makes_room_for_a_negative_load():
    """It is full, and must give 0.8·0.8 kWh at a negative price to take the 1 kWh that passes the export limit."""
    battery = LOSSLESS | {"initial_soc": 1, "final_soc": 0, "charge_efficiency": 0.8, "discharge_efficiency": 0.8}
    scenario = alone([-0.5, -0.01], battery=battery, load=hourly([0, -2]), export_limit_kw=1)
    assert isinstance(posed(scenario)[0], SiteProblem)
    result = dc.plan(scenario)
    assert result.sites.p_kw.to_numpy() == pytest.approx([-0.64, -1], abs=1e-3)


@pytest.mark.parametrize("with_car", [False, True])
def test_peak_shaving_in_the_closed_loop_stays_in_the_kernel_and_serves_all_load(with_car, monkeypatch):
    """The peak is cheap, so the battery stores just what it needs. Many horizons end too soon to refill it."""
    monkeypatch.delattr(PremisesProblem, "kernel")
    is_peak = np.arange(72) % 24 // 3 == 6
    battery = {"initial_soc": 0.1, "wear_per_kwh": 0.2}
    load = hourly(np.where(is_peak, 5.1, 0.7))
    scenario = alone(np.where(is_peak, 0.1, 0.2), battery=battery, load=load, import_limit_kw=3)
    visit = {"arrive": dt.time(17), "depart": dt.time(7), "energy_kwh": 10, "power_kw": 7}
    car = dc.Agent(name="car", kind="vehicles", behind="home", parameters={"visits": [visit]})
    scenario = scenario.model_copy(update={"agents": [car] * with_car})
    result = dc.run(scenario, settings={"time.duration": "48h", "time.horizon": "12h", "forecast.kind": "perfect"})
    assert result.sites.groupby("time").p_kw.sum().max() == pytest.approx(3)
    assert result.summary["shortfall_kwh"] < 1e-4
    assert not {"unserved", "solve_failed"} & set(warned(result))


FLAT = dc.Prosumer(name="flat", behind="home", load=0, battery=dc.Battery(capacity_kwh=1, power_kw=1, initial_soc=0.1))
VISIT = {"arrive": dt.time(0), "depart": dt.time(2), "energy_kwh": 0, "power_kw": 3, "discharge_kw": 3, "below_kwh": 5}
EXITS = {
    "battery.wear_per_kw2h": ({"battery": {"wear_per_kw2h": 0.01}}, []),
    "battery.self_discharge_per_h": ({"battery": {"planner": "self-discharging", "self_discharge_per_h": 0.5}}, []),
    "unserved_per_kwh": ({"battery": {"wear_per_kwh": 1}, "unserved_per_kwh": 0.5}, []),
    "export_limit_kw": ({"load": -9, "export_limit_kw": 1}, []),
    "behind": ({"others": [FLAT]}, []),
    "discharge_kw": ({}, [dc.Agent(name="car", kind="vehicles", behind="home", parameters={"visits": [VISIT]})]),
}


@pytest.mark.parametrize("key", EXITS)
def test_the_note_names_the_key_for_which_a_limit_needs_the_general_model(key):
    keys, agents = EXITS[key]
    scenario = alone([0.1, 0.1], **{"load": 7, "import_limit_kw": 3} | keys).model_copy(update={"agents": agents})
    assert isinstance(posed(scenario)[0], PremisesProblem)
    (note,) = kernel_notes(scenario)
    assert f"because of `{key}`" in note
    assert ";" not in note


def test_the_general_model_cuts_no_shared_load_to_charge_a_battery():
    """Two loads pass their fuse by 1 kW together. The dear generator only makes the meter pose the general model."""
    flat = dc.Prosumer(name="flat", behind="home", load=2, backup=dc.Backup(power_kw=1e-6, cost_per_kwh=1e3))
    battery = LOSSLESS | {"initial_soc": 0, "final_soc": 1}
    result = dc.plan(alone([0.1, 0.1], battery=battery, load=2, import_limit_kw=3, others=[flat]))
    assert result.sites.unserved_kw.sum() == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(("limit_kw", "sizes"), [(None, [2]), (5, [1, 1])])
def test_cars_that_meet_after_the_horizon_take_at_most_their_own_site_out_of_the_kernel(limit_kw, sizes):
    visit = {"depart": dt.time(8), "energy_kwh": 9, "power_kw": 4}
    visits = [visit | {"arrive": dt.time(0)}, visit | {"arrive": dt.time(4)}]
    depot = dc.Agent(name="depot", kind="vehicles", parameters={"visits": visits, "limit_kw": limit_kw})
    problems = posed(alone([0.1, 0.2], load=1).model_copy(update={"agents": [depot]}))
    assert [len(problem) for problem in problems] == sizes
    assert problems[0].kernel()
