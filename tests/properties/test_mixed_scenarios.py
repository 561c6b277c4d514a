"""What must hold in any scenario, tried on seeded mixtures of all features."""

from functools import cache

import numpy as np
import pytest

import dercosim as dc

from support.feeders import wide
from support.generator import CURRENCIES, mixed_scenario

QUICK = 3
seeds = pytest.mark.parametrize(
    "seed", [*range(QUICK), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(QUICK, 150))]
)


@cache
def planned(seed, kind):
    return dc.plan(mixed_scenario(seed), settings={"coordinator.kind": kind})


def status(result):
    return result.steps.status.item()


def powers_kw(result):
    return wide(result.sites, "site", "p_kw")


def metered_kw(scenario, result):
    """By meter. How the sites behind one meter share its power may be a tie."""
    p_kw = powers_kw(result)
    for agent in scenario.agents:
        if agent.behind:
            p_kw[agent.behind] += p_kw.pop(agent.name)
    return p_kw


def turnover(result):
    """All that passes the sites' connections, at the size of the import price."""
    price = result.market.groupby("time").import_price.first().abs()
    hours = (price.index[1] - price.index[0]).total_seconds() / 3600
    return hours * powers_kw(result).abs().sum(axis=1) @ price


def assert_same_powers(scenario, one, other):
    one_kw = metered_kw(scenario, one)
    apart_kw = (one_kw - metered_kw(scenario, other)).abs().max()
    assert status(one) == status(other)
    assert (apart_kw <= 0.01 * one_kw.abs().max() + 1e-4).all(), apart_kw


def assert_keeps_limits(scenario, result):
    p_kw = metered_kw(scenario, result)
    for site in scenario.prosumers:
        for sign, limit_kw in (1, site.import_limit_kw), (-1, site.export_limit_kw):
            assert limit_kw is None or (sign * p_kw[site.name]).max() <= limit_kw + 1e-4
    if grid := scenario.grid:
        assert grid.v_min - 2e-4 <= result.summary["min_vm_pu"] <= result.summary["max_vm_pu"] <= grid.v_max + 2e-4
        assert result.summary["peak_loading_percent"] <= 100.5
        assert result.totals.import_kw.max() <= (grid.import_limit_kw or np.inf) + 0.5


@seeds
def test_admm_and_central_agree_and_an_optimal_plan_keeps_every_limit(seed):
    scenario, admm, central = mixed_scenario(seed), planned(seed, "admm"), planned(seed, "central")
    for result in admm, central:
        assert status(result) in ("optimal", "feasible", "infeasible")
        assert not any("could not follow" in warning["what"] for warning in result.summary["warnings"])
        if status(result) != "infeasible":
            assert_keeps_limits(scenario, result)
    assert (status(admm) == "infeasible") == (status(central) == "infeasible")
    assert admm.steps.iterations.item() <= 250
    if status(admm) == "optimal":
        assert admm.summary["total_cost"] - central.summary["total_cost"] <= 1e-3 * turnover(central)


@seeds
def test_another_currency_changes_no_power(seed):
    scenario, kind = mixed_scenario(seed), "admm" if seed % 3 else "local"
    currency = "HUF" if scenario.currency == "EUR" else "EUR"
    own, other = planned(seed, kind), dc.plan(mixed_scenario(seed, currency), settings={"coordinator.kind": kind})
    assert_same_powers(scenario, own, other)
    converted = other.summary["net_cost"] * CURRENCIES[scenario.currency] / CURRENCIES[currency]
    assert abs(converted - own.summary["net_cost"]) <= 1e-3 * (turnover(own) + own.summary["supply_cost"])


@seeds
def test_a_limit_that_does_not_bind_changes_no_power(seed):
    scenario, kind = mixed_scenario(seed), "admm" if seed % 3 != 1 else "local"
    free, settings = planned(seed, kind), {"coordinator.kind": kind}
    for site in scenario.prosumers:
        most_kw = (
            site.load.max() + (site.battery.power_kw if site.battery else 0) + (site.pv.inverter_kva if site.pv else 0)
        )
        for agent in scenario.agents:
            if agent.behind == site.name:
                most_kw += sum(visit["power_kw"] for visit in agent.parameters["visits"])
        for key in "import_limit_kw", "export_limit_kw":
            if getattr(site, key) is None:
                settings[f"prosumers.{site.name}.{key}"] = most_kw
    if scenario.grid:
        settings["grid.export_limit_kw"] = 1e4
    limited = dc.plan(scenario, settings=settings)
    assert_same_powers(scenario, free, limited)
    assert limited.summary["net_cost"] == pytest.approx(free.summary["net_cost"], rel=1e-3, abs=1e-3 * turnover(free))


@seeds
def test_local_is_never_dearer_than_none_with_the_same_energy_left(seed):
    scenario = mixed_scenario(seed)
    sites = {
        name: [each.model_copy(update={"bus": None}) for each in getattr(scenario, name)]
        for name in ("prosumers", "producers", "agents")
    }
    scenario = scenario.model_copy(update=sites | {"grid": None, "substations": []})
    rule = dc.plan(scenario, settings={"coordinator.kind": "none"})
    ends = rule.sites.groupby("site").last()
    settings = {"coordinator.kind": "local"}
    for site in (
        site for site in scenario.prosumers if site.battery
    ):  # a producer's rule follows its bid to its target
        soc = ends.energy_kwh[site.name] / site.battery.capacity_kwh
        settings[f"prosumers.{site.name}.battery.final_soc"] = float(np.clip(soc, 0, 1))
    local = dc.plan(scenario, settings=settings)
    assert (local.sites.groupby("site").last().energy_kwh >= ends.energy_kwh - 1e-3).all()
    assert local.summary["total_cost"] <= rule.summary["total_cost"] + 1e-4 * turnover(rule)


@seeds
def test_a_closed_loop_with_forecast_errors_runs_and_its_books_balance(seed):
    kind = ("admm", "none", "admm", "dual", "admm", "envelopes", "local", "droop", "central")[seed % 9]
    settings = {"coordinator.kind": kind, "forecast.kind": "noise", "time.duration": "6h", "time.horizon": "4h"}
    settings["time.start"] = f"2022-06-16T{(0, 8, 14)[seed % 3]:02}:00:00"
    scenario = mixed_scenario(seed)
    if scenario.producers:
        settings["producers.wind.warm_up"] = True
    summary = dc.run(scenario, settings=settings).summary
    assert summary["complete"]
    assert "failed" not in summary["statuses"]
    assert summary["net_cost"] == pytest.approx(summary["total_cost"] + summary["stock_cost"])
    assert summary["money_balance"]["residual"] == pytest.approx(0, abs=1e-9 * (1 + abs(summary["bills"])))
    assert summary["energy_balance_kwh"]["residual"] == pytest.approx(0, abs=1e-3)
