"""Devices, fees and outcomes behind meters that the kernel cannot solve. All data are synthetic."""

import datetime as dt
import re

import numpy as np
import pytest

import dercosim as dc
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.site.general.problem import PremisesProblem
from dercosim.agents.site.standard import SiteProblem
from dercosim.plugins import Signal

from support.premises import Pump, alone, hourly, posed
from support.scenarios import START

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "max_soc": 1}
EMPTY = LOSSLESS | {"initial_soc": 0}


class Levels:
    """A planner with a method of its own, which tries every plan of whole kW for a lossless battery."""

    def plan(self, horizon, battery, target_kw, rho):
        levels = np.arange(-battery.power_kw, battery.power_kw + 1)
        plans = np.stack(np.meshgrid(*[levels] * len(horizon)), axis=-1).reshape(-1, len(horizon))
        energy_kwh = battery.energy_kwh + horizon.hours * plans.cumsum(axis=1)
        is_allowed = (energy_kwh >= -1e-6).all(axis=1) & (energy_kwh <= battery.max_kwh + 1e-6).all(axis=1)
        plans = plans[is_allowed & (energy_kwh[:, -1] >= battery.final_kwh - 1e-6)]
        return plans[horizon.costs(plans).sum(axis=1).argmin()]


EXACT = {"kind": "linear", "form": "exact"}
PLANNERS = {"default": "linear", "mixed": EXACT, "own": Levels}


def pump(behind="home", **parameters):
    return dc.Agent(name="pump", kind=Pump, behind=behind, parameters=parameters)


def car(energy_kwh, hours, behind="home", name="car", **parameters):
    visit = {"arrive": START, "depart": START + np.timedelta64(hours, "h"), "energy_kwh": energy_kwh, "power_kw": 11}
    return dc.Agent(
        name=name, kind="vehicles", behind=behind, parameters={"visits": [visit], "efficiency": 1} | parameters
    )


def plan(scenario, *agents, coordinator="local", **settings):
    scenario = scenario.model_copy(update={"agents": list(agents)})
    return dc.plan(scenario, settings={"coordinator.kind": coordinator} | settings)


def power(result, name, column="p_kw"):
    return result.sites[result.sites.site == name][column].to_numpy()


def meter_kw(result):
    return result.sites.groupby("time").p_kw.sum().to_numpy()


def random_home(seed):
    """Return a home with a random mix of built-in devices, limits and fees, whose load alone keeps its limits."""
    rng = np.random.default_rng(seed)
    steps = 8
    start = START + np.timedelta64(20, "h")  # so that a new period of the peak fee begins
    keys = {"load": hourly(rng.uniform(0.2, 2, steps), start)}
    keys["pv"] = dc.PV(power=hourly(rng.uniform(0, 6, steps), start), inverter_kva=6)
    keys["import_limit_kw"] = rng.choice([None, 3, 6])
    keys["export_limit_kw"] = rng.choice([None, 0, 2])
    keys["tier"] = rng.choice([None, dc.Tier(above_kw=2, fee=0.1)])
    battery = {"wear_per_kwh": 0.01, "charge_share": rng.choice([1, 0.4]), "discharge_share": rng.choice([1, 0.5])}
    battery |= {"dc_coupled": bool(rng.integers(2)), "inverter_kva": 4, "grid_charging": bool(rng.integers(2))}
    market = {"import_fee": 0.1, "peak_fee_per_kw": rng.choice([0, 0.3]), "peak_period": "day"}
    scenario = alone(rng.uniform(0.02, 0.3, steps), start=start, battery=battery, market=market, **keys)
    visit = {"arrive": dt.time(21), "depart": dt.time(3), "energy_kwh": rng.uniform(2, 12), "power_kw": 7}
    visit |= rng.choice([{}, {"discharge_kw": 3, "below_kwh": 4}])
    building = {"power_kw": 2, "loss_kw_per_k": 0.1, "capacity_kwh_per_k": 4}
    agents = [
        dc.Agent(name="car", kind="vehicles", behind="home", parameters={"visits": [visit], "shortfall_per_kwh": 2}),
        dc.Agent(name="heat", kind="heat_pump", behind="home", parameters=building, series={"outdoor_c": 5}),
    ]
    return scenario.model_copy(update={"agents": agents})


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 40))])
def test_the_general_model_and_the_site_model_agree(seed):
    """A generator that is too dear to run makes the one meter pose each of the two, which are stated apart."""
    scenario = random_home(seed)
    home = scenario.prosumers[0].model_copy(update={"backup": dc.Backup(power_kw=0.1, cost_per_kwh=100)})
    (standard,) = posed(scenario)
    (general,) = posed(scenario.model_copy(update={"prosumers": [home]}))
    assert (type(standard), type(general)) == (SiteProblem, PremisesProblem)
    idle_kw = standard.offer().p_kw
    rho = np.full_like(idle_kw, 0.02)
    target_kw = idle_kw + np.random.default_rng(seed).normal(0, 2, idle_kw.shape)
    signal = Signal(target_kw=target_kw, target_kvar=0 * rho, rho_p=rho, rho_q=rho)
    expected = ProximalSolver(standard, "clarabel")(signal)
    schedule = general.kernel()(signal)
    assert schedule.p_kw == pytest.approx(expected.p_kw, abs=0.02)
    assert general.cost(expected) == pytest.approx(standard.cost(expected), abs=1e-4)


def test_only_the_meters_that_the_kernel_cannot_solve_are_posed_apart_and_one_note_names_their_keys():
    tier = dc.Tier(above_kw=1, fee=0.1)
    others = [
        dc.Prosumer(name="flat", load=1, behind="home"),
        dc.Prosumer(name="fused", load=1, import_limit_kw=2, tier=tier),
        dc.Prosumer(name="backed", load=3, import_limit_kw=2, backup=dc.Backup(power_kw=1, cost_per_kwh=1)),
        dc.Prosumer(name="firm", load=1),
        dc.Prosumer(name="last", load=1),
    ]
    visits = car(5, 2).parameters["visits"]
    agents = [car(5, 2, behind="fused"), car(5, 2, behind="firm", name="depot", visits=2 * visits, limit_kw=3)]
    scenario = alone([0.1, 0.2], load=1, others=others).model_copy(update={"agents": agents})
    problems = [(type(problem), len(problem)) for problem in posed(scenario)]
    assert problems == [(SiteProblem, 4), (PremisesProblem, 1), (SiteProblem, 2), (SiteProblem, 1)]
    (note,) = (note for note in dc.check(scenario) if "kernel" in note)
    assert re.search(r"3 sites because of `limit_kw`.*\(2 sites\); `backup`.*\(1 site\)", note)


@pytest.mark.parametrize("coordinator", ["local", "central", "admm"])
@pytest.mark.parametrize("planner", PLANNERS)
def test_a_car_and_any_planner_share_a_fuse(planner, coordinator):
    """The fuse leaves 2 kW in each hour. The battery fills after the car has left, so that it can empty for the car."""
    battery = LOSSLESS | {"capacity_kwh": 2, "power_kw": 2, "initial_soc": 1}
    scenario = alone([0.3, 0.2, 0.1], PLANNERS[planner], battery=battery, load=1, import_limit_kw=3)
    result = plan(scenario, car(6, 2), coordinator=coordinator)
    assert meter_kw(result) == pytest.approx([3, 3, 3], abs=0.01)
    assert result.summary["shortfall_kwh"] == 0
    assert result.steps.status[0] == ("optimal" if planner == "default" else "feasible")


@pytest.mark.parametrize("planner", PLANNERS)
def test_every_planner_sees_the_peak_fee(planner):
    """The first hour is cheaper by less than the fee, so the battery levels the load at 2 kW."""
    battery = EMPTY | {"capacity_kwh": 4, "power_kw": 4}
    keys = {"battery": battery, "load": hourly([0, 4]), "backup": dc.Backup(power_kw=1, cost_per_kwh=9)}
    result = plan(alone([0.1, 0.2], PLANNERS[planner], market={"peak_fee_per_kw": 1}, **keys))
    assert meter_kw(result) == pytest.approx([2, 2], abs=0.01)


@pytest.mark.parametrize("behind", [None, "home"])
@pytest.mark.parametrize(("fee", "drawn_kw"), [(1.5, 4), (2.0, 0)])
def test_a_plug_in_weighs_the_peak_fee(behind, fee, drawn_kw):
    """Each kW that it draws for both hours gains it 2·(1 − 0.1)."""
    result = plan(alone([0.1, 0.1], None, market={"peak_fee_per_kw": fee}), pump(behind))
    assert power(result, "pump") == pytest.approx([drawn_kw] * 2, abs=0.01)


@pytest.mark.parametrize("coordinator", ["local", "central", "admm"])
@pytest.mark.parametrize("planner", PLANNERS)
def test_no_load_goes_unserved_for_a_device_however_dear_its_demand(planner, coordinator):
    """The battery's 2 kWh are just what the load lacks in the second hour."""
    battery = LOSSLESS | {"capacity_kwh": 2, "power_kw": 2, "initial_soc": 1, "final_soc": 0}
    keys = {"load": hourly([1, 5]), "import_limit_kw": 3, "unserved_per_kwh": 1}
    scenario = alone([0.1, 0.1], PLANNERS[planner], battery=battery, **keys)
    result = plan(scenario, pump(worth_per_kwh=100), coordinator=coordinator)
    assert power(result, "home", "unserved_kw") == pytest.approx([0, 0], abs=1e-3)
    assert power(result, "pump") == pytest.approx([2, 0], abs=0.01)


def test_a_device_runs_on_the_back_up_generator_of_an_island_and_has_none_of_its_own():
    keys = {"load": 1, "import_limit_kw": 0, "export_limit_kw": 0, "backup": dc.Backup(power_kw=3, cost_per_kwh=0.5)}
    result = plan(alone([0.1, 0.1], None, **keys), pump())
    assert power(result, "pump") == pytest.approx([2, 2], abs=0.01)
    assert result.summary["total_cost"] == pytest.approx(2 * (3 * 0.5 + 2 * 1), abs=0.01)


def test_a_planner_of_one_site_stores_for_a_neighbour_and_a_car_behind_its_meter():
    others = [dc.Prosumer(name="flat", behind="home", load=hourly([0, 1]))]
    visit = car(2, 2).parameters["visits"][0] | {"arrive": START + np.timedelta64(1, "h")}
    scenario = alone([0.1, 0.4], Levels, battery=EMPTY, market={"export_price": 0}, others=others)
    result = plan(scenario, car(2, 2, behind="flat", visits=[visit]))
    assert power(result, "home", "battery_kw") == pytest.approx([3, -3], abs=0.01)
    assert result.summary["total_cost"] == pytest.approx(0.3, abs=0.005)


def test_a_planner_of_one_site_goes_with_a_curtailable_load():
    curtailable = dc.Curtailable(cost_per_kwh=0.3, max_down="1h", min_up="1h")
    battery = EMPTY | {"capacity_kwh": 1, "power_kw": 1}
    result = plan(alone([0.1, 0.5], Levels, battery=battery, load=2, curtailable=curtailable))
    assert meter_kw(result) == pytest.approx([3, -1], abs=0.01)


def test_plug_ins_that_are_left_alone_are_load_to_the_battery():
    battery = LOSSLESS | {"initial_soc": 0.5}
    result = plan(alone([0.1, 0.1], battery=battery, load=1), pump(power_kw=2), coordinator="none")
    assert power(result, "home", "battery_kw") == pytest.approx([-3, -2], abs=1e-6)


HEDGED = {
    "alone": ("linear", {}, []),
    "behind a wide fuse": ("linear", {"import_limit_kw": 20}, []),
    "with a car": ("linear", {}, [car(0.5, 1)]),
    "with a plug-in": ("linear", {}, [pump(worth_per_kwh=0)]),
    "mixed": (EXACT, {}, []),
}


@pytest.mark.parametrize("case", HEDGED)
def test_outcomes_store_the_newsvendors_quantile_behind_any_meter(case):
    """A kWh costs 0.1 now and 0.45 then, so of five equally likely loads the battery provides for the fourth lowest."""
    planner, keys, agents = HEDGED[case]
    prices = {"export_price": 0}
    scenario = alone([0.1, 0.45], planner, battery=EMPTY, market=prices, load=hourly([0, 2]), outcomes=5, **keys)
    scenario = scenario.model_copy(update={"forecast": dc.Forecast(error=0.3)})
    (problem,) = posed(scenario.model_copy(update={"prosumers": [dc.Prosumer(name="home", load=2, outcomes=5)]}))
    loads_kw = np.sort(problem.outcomes.conditions.load_kw[:, 1])
    assert loads_kw[3] > 2.05
    assert power(plan(scenario, *agents), "home", "battery_kw")[0] == pytest.approx(loads_kw[3], abs=0.01)


def test_a_device_has_one_order_that_keeps_the_fuse_in_every_outcome():
    scenario = alone([0.1, 0.1], None, load=2, outcomes=5, import_limit_kw=5)
    scenario = scenario.model_copy(update={"forecast": dc.Forecast(error=0.3), "agents": [pump()]})
    (problem,) = posed(scenario)
    highest_kw = problem.outcomes.conditions.load_kw[:, 0].max()
    assert power(dc.plan(scenario), "pump")[0] == pytest.approx(5 - highest_kw, abs=0.01)


def test_outcomes_leave_it_to_the_plant_to_balance_an_island():
    pv = dc.PV(power=hourly([6, 0]), inverter_kva=10)
    keys = {"load": 2, "pv": pv, "outcomes": 4, "import_limit_kw": 0, "export_limit_kw": 0}
    result = plan(alone([0.1, 0.1], battery=LOSSLESS | {"final_soc": 0}, **keys))
    assert result.steps.status[0] == "optimal"
    assert result.summary["shortfall_kwh"] == 0
