import numpy as np
import pytest

import dercosim as dc

from support.feeders import assert_replays, awkward, street, wide
from support.scenarios import flywheel, household, producer, turnover, village

CASES = {
    "hourly": lambda: village(0),
    "quarter-hourly": lambda: village(1, step="15min"),
    "20 min on an awkward feeder": lambda: village(2, awkward(), "20min", size_kw=60),
    "2 h on a long street": lambda: village(3, street(9, 3), "2h"),
    "producer and site flywheel": lambda: village(
        4, step="30min", producers=[producer()], substations=[flywheel(mode="site")]
    ),
    "producer off the feeder": lambda: village(5, producers=[producer(None)]),
}


def both(scenario, **settings):
    return (dc.plan(scenario, settings=settings | {"coordinator.kind": kind}) for kind in ("admm", "central"))


def assert_within_limits(result):
    assert result.summary["violations"]["voltage_pu"] < 1e-4
    assert result.summary["peak_loading_percent"] < 100.2


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_after(1)
def test_they_agree_keep_the_limits_and_replay_in_pandapower(case):
    scenario = CASES[case]()
    admm, central = both(scenario)
    assert dc.plan(scenario, settings={"coordinator.kind": "local"}).summary["violations"]["steps"] > 0
    assert admm.summary["total_cost"] == pytest.approx(central.summary["total_cost"], abs=1e-3 * turnover(central))
    for result in admm, central:
        assert result.steps.converged.all()
        assert_within_limits(result)
        assert_replays(scenario.grid.source, result, every=5)
        assert abs(result.summary["energy_balance_kwh"]["residual"]) < 1e-4
        assert abs(result.summary["money_balance"]["residual"]) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_under_negative_prices_both_repair_the_batteries_and_say_so(seed):
    admm, central = both(village(seed, level=-0.06))
    assert admm.summary["total_cost"] == pytest.approx(central.summary["total_cost"], abs=5e-3 * turnover(central))
    for result in admm, central:
        assert result.steps.status.tolist() == ["feasible"]
        assert_within_limits(result)
        energy_kwh = wide(result.sites, "site", "energy_kwh")
        assert np.all(energy_kwh.iloc[-1] >= 0.3 * energy_kwh.max() - 1e-3)


def test_where_phantom_losses_would_pay_both_keep_the_real_voltage_limit():
    scenario = village(1, street(9, 1), level=0.3)
    idle = {
        f"prosumers.{row}.{key}": value
        for row in range(4)
        for key, value in [("load", 0), ("pv.min_power_factor", 1), ("battery", None)]
    }
    admm, central = both(scenario, **idle, **{"coordinator.loss_weight": 0.02})
    assert central.steps.iterations[0] > 1
    assert admm.summary["bills"] == pytest.approx(central.summary["bills"], rel=5e-3)
    for result in admm, central:
        assert result.steps.status.tolist() == ["feasible"]
        assert_within_limits(result)


@pytest.mark.parametrize("kind", ["admm", "central"])
def test_a_locational_price_is_what_one_more_kwh_there_costs_others(kind):
    scenario = village(0)
    probe = dc.Prosumer(name="probe", bus=5, load=0.2)
    before, after = (
        dc.plan(scenario, settings={"coordinator.kind": k, "prosumers": [*scenario.prosumers, *extra]})
        for k, extra in (("central", []), ("central", [probe]))
    )
    caused = (
        after.summary["total_cost"] - after.sites.query("site == 'probe'").bill.sum() - before.summary["total_cost"]
    )
    priced = dc.plan(scenario, settings={"coordinator.kind": kind}).buses.query("bus == 5").grid_price.sum()
    assert caused < -0.01
    assert 0.2 * priced == pytest.approx(caused, rel=0.05)


def test_a_higher_loss_weight_buys_lower_losses_with_higher_bills():
    low, high = (dc.plan(village(), settings={"coordinator.loss_weight": w}).summary for w in (0.2, 0.9))
    assert high["loss_cost"] < low["loss_cost"]
    assert high["bills"] > low["bills"]


def test_with_perfect_forecasts_the_loop_costs_what_one_plan_costs():
    scenario = village(6)
    day = {"market.day_ahead": scenario.market.day_ahead[:"2022-06-15 23:45"]}
    planned = dc.plan(scenario, settings=day)
    looped = dc.run(scenario, settings=day)
    assert looped.summary["total_cost"] == pytest.approx(planned.summary["total_cost"], abs=5e-4 * turnover(planned))
    assert looped.steps.iterations[1:].median() < planned.steps.iterations[0] / 3
    assert len(looped.residuals) == looped.steps.iterations.sum()


@pytest.mark.parametrize(("kind", "bill"), [("none", 1.0), ("local", 0.6), ("admm", 0.6), ("central", 0.6)])
@pytest.mark.parametrize("solver", ["kernel", "clarabel", "osqp"])
def test_a_household_pays_what_can_be_worked_out_by_hand(kind, bill, solver):
    result = dc.run(household(), settings={"coordinator.kind": kind, "execution.solver": solver})
    assert result.summary["bills"] == pytest.approx(bill, abs=1e-3)


@pytest.mark.parametrize("solver", ["clarabel", "osqp"])
def test_the_general_solvers_coordinate_as_the_kernel_does(solver):
    kernel, general = (dc.plan(village(step="2h"), settings={"execution.solver": name}) for name in ("kernel", solver))
    assert general.summary["total_cost"] == pytest.approx(kernel.summary["total_cost"], abs=1e-3 * turnover(kernel))
    assert_within_limits(general)


def test_the_baseline_consumes_its_own_power_whatever_the_forecast():
    exact, noisy = (
        dc.run(village(), settings={"coordinator.kind": "none", "forecast.kind": k}) for k in ("perfect", "noise")
    )
    sites = exact.sites
    assert noisy.sites.p_kw.to_numpy() == pytest.approx(sites.p_kw.to_numpy(), abs=1e-9)
    assert np.all(sites.battery_kw * (sites.pv_kw - sites.load_kw) >= 0)
    assert (sites.p_kw.abs() < 1e-9).mean() > 0.2
    assert not sites[["pv_kvar", "battery_kvar", "curtailed_kw"]].to_numpy().any()


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow_after(1)
def test_they_agree_on_generated_feeders_days_and_steps(seed):
    rng = np.random.default_rng(seed)
    net = street(int(rng.integers(4, 12)), seed) if seed % 7 else awkward()
    step = rng.choice(["15min", "30min", "1h"])
    level = rng.choice([0, 0.07, 0.12, 0.3])
    size_kw = rng.choice([15, 45, 80])
    others = {"producers": [producer(int(net.bus.index[3]), seed)], "substations": [flywheel(mode="site")]}
    admm, central = both(village(seed, net, str(step), level, size_kw, **(others if seed % 4 == 0 else {})))
    gap = 1e-3 if central.steps.status[0] == "optimal" else 5e-3
    assert admm.summary["total_cost"] == pytest.approx(central.summary["total_cost"], abs=gap * turnover(central))
    assert admm.steps.converged[0]
    assert_within_limits(admm)


@pytest.mark.parametrize("missing", [(), ("pv",), ("battery",), ("pv", "battery")])
def test_without_a_grid_all_optimisers_find_the_sites_own_best(missing):
    settings = {f"prosumers.{row}.{key}": None for row in range(4) for key in ("bus", *missing)}
    local = dc.plan(village(grid=None), settings=settings | {"coordinator.kind": "local"})
    for result in both(village(grid=None), **settings):
        assert result.summary["bills"] == pytest.approx(local.summary["bills"], abs=5e-4 * turnover(local))
        assert result.sites.q_kvar.to_numpy() == pytest.approx(result.sites.load_kvar, abs=1e-4)
