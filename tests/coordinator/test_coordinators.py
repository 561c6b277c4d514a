import copy
import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import dercosim as dc
from dercosim.agents.optimisation.solve import SolveError
from dercosim.coordinator.methods.envelopes import Envelopes

from support.feeders import assert_replays, street
from support.scenarios import START, household, series, turnover, village


def planned(scenario, kind, **settings):
    return dc.plan(scenario, settings={"coordinator.kind": kind} | settings)


@pytest.mark.parametrize("seed", range(3))
def test_prices_alone_and_envelopes_keep_the_limits_at_a_little_more_than_the_optimum(seed):
    best, dual, envelopes = (planned(village(seed), kind) for kind in ("central", "dual", "envelopes"))
    for result, most in (dual, 0.02), (envelopes, 0.25):
        assert (result.summary["statuses"], result.summary["violations"]["steps"]) == ({"feasible": 1}, 0)
        assert -1e-3 < (result.summary["total_cost"] - best.summary["total_cost"]) / turnover(best) < most


@pytest.mark.parametrize("seed", range(4))
def test_every_corner_of_the_envelopes_is_safe(seed, monkeypatch):
    seen = []
    ranges_kw = Envelopes.ranges_kw
    monkeypatch.setattr(Envelopes, "ranges_kw", lambda *given: seen.append(given) or ranges_kw(*given))
    planned(village(seed), "envelopes")
    coordinator, task = seen[0]
    network = coordinator.network
    low_kw, high_kw = ranges_kw(coordinator, task)
    assert (high_kw - low_kw).min() > 1
    assert not network.keeps_limits(network.flow(1.1 * low_kw, task.offer.q_kvar))
    for corner in itertools.product([False, True], repeat=4):
        assert network.keeps_limits(
            network.flow(np.where(np.array(corner)[:, None], low_kw, high_kw), task.offer.q_kvar)
        )


def test_droop_lies_on_its_curves_at_the_voltages_that_it_causes():
    curves = {"coordinator.volt_var_pu": [0.95, 0.98, 1.02, 1.04], "coordinator.volt_watt_pu": [1.04, 1.06]}
    scenario = village(forecast=dc.Forecast(kind="noise", error=0.5))
    result = planned(scenario, "droop", **curves)
    assert_replays(scenario.grid.source, result, every=6)
    rows = result.sites.merge(result.buses, on=["time", "bus"])
    kva = rows.site.map({site.name: site.pv.inverter_kva for site in scenario.prosumers})
    pv_kvar = kva * np.sqrt(1 - 0.9**2) * np.interp(rows.vm_pu, [0.95, 0.98, 1.02, 1.04], [-1, 0, 0, 1])
    cap_kw = np.minimum(kva * np.interp(rows.vm_pu, [1.04, 1.06], [1, 0]), np.sqrt(kva**2 - pv_kvar**2))
    assert rows.pv_kvar.to_numpy() == pytest.approx(pv_kvar, abs=0.01)
    assert rows.pv_kw.to_numpy() == pytest.approx(np.minimum(rows.pv_kw + rows.curtailed_kw, cap_kw), abs=0.01)
    assert result.summary["max_vm_pu"] < 1.06 < planned(scenario, "none").summary["max_vm_pu"]


@pytest.mark.parametrize("seed", range(3))
def test_admm_and_central_agree_on_the_prices_and_their_parts(seed):
    admm, central = (planned(village(seed), kind).buses for kind in ("admm", "central"))
    parts = ["energy_price", "loss_price", "congestion_price", "voltage_price"]
    assert admm[parts].sum(axis=1).to_numpy() == pytest.approx(admm.price)
    assert admm[parts[2:]].abs().max().max() > 0.02
    assert np.abs(admm[["price", *parts]] - central[["price", *parts]]).max().max() < 0.005


@pytest.mark.parametrize(
    ("binding", "idle"), [("voltage_price", "congestion_price"), ("congestion_price", "voltage_price")]
)
def test_only_a_limit_that_binds_has_a_price(binding, idle):
    net = street()
    scenario = village(grid=dc.Grid(source=net, v_max=1.03 if binding == "voltage_price" else 1.3))
    if binding == "voltage_price":
        net.line["max_i_ka"] = 9
        net.trafo["df"] = 9
    buses = dc.plan(scenario).buses
    assert buses[binding].min() < -0.02
    assert buses[idle].abs().max() < 1e-4


def test_locational_settlement_bills_the_prices_and_shows_each_sites_gain():
    uniform, local = (planned(village(), kind) for kind in ("admm", "local"))
    result = planned(village(), "admm", **{"market.settlement": "locational"})
    rows = result.sites.merge(result.buses, on=["time", "bus"])
    assert rows.grid_bill.to_numpy() == pytest.approx(rows.grid_price * rows.p_kw)
    assert (rows.bill - rows.grid_bill).to_numpy() == pytest.approx(uniform.sites.bill)
    assert result.summary["total_cost"] == pytest.approx(uniform.summary["total_cost"])
    assert result.summary["money_balance"]["residual"] == pytest.approx(0, abs=1e-9)
    assert result.accounts.gain.to_numpy() == pytest.approx(local.accounts.net_cost - result.accounts.net_cost)
    assert result.summary["against_local"]["losing"] == (result.accounts.gain < 0).sum() > 0


@pytest.mark.parametrize("method", ["central", "bound"])
@pytest.mark.slow_after(1)
def test_the_audit_measures_the_gap_that_separate_runs_show_and_changes_nothing(method):
    best = planned(village(), "central").summary["total_cost"]
    for kind in "admm", "envelopes", "local", "droop":
        plain = planned(village(), kind)
        audited = planned(village(), kind, **{"audit.method": method})
        (row,) = audited.audit.itertuples()
        assert audited.sites.equals(plain.sites)
        assert row.cost == pytest.approx(plain.summary["total_cost"], abs=1e-3)
        assert -2e-3 < (row.best_cost - best) / row.turnover < 1e-4
        assert (min(row.voltage_room_pu + 2e-4, row.loading_room_percent + 0.5) < 0) == (
            plain.summary["violations"]["steps"] > 0
        )


@pytest.mark.slow
def test_the_central_programme_takes_memory_in_line_with_the_nodes(monkeypatch):
    def compiled_only(model, solver, **options):
        tracemalloc.start()
        model.get_problem_data(solver, canon_backend="SCIPY")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        raise SolveError

    peaks = []
    monkeypatch.setattr("dercosim.coordinator.methods.central.solve", compiled_only)
    for copies in 100, 400:
        planned(village(), "central", **{"grid.copies": copies, "time.horizon": "4h"})
    assert peaks[-1] < 4.5 * peaks[1]


def test_the_audit_takes_the_chosen_steps():
    audit = {"every": "3h", "at": [START + pd.Timedelta(minutes=70)]}
    result = dc.run(household(), settings={"audit": audit})
    assert ((result.audit.time - START) / pd.Timedelta(hours=1)).tolist() == [0, 1, 3]
    assert result.summary["audit"]["max_gap"] < 1e-3


def test_a_warm_start_follows_a_jump_in_prices_after_many_identical_steps():
    jump = START + pd.Timedelta(hours=40)
    price = series(0.1).where(lambda values: values.index < jump, 0.9)
    battery = dc.Battery(capacity_kwh=200, power_kw=60, initial_soc=0.1)
    homes = [dc.Prosumer(name=f"at{bus}", bus=bus, load=5, battery=battery) for bus in (2, 3, 4, 5)]
    scenario = village(prosumers=homes, market=dc.Market(day_ahead=price))
    result = dc.run(
        scenario,
        settings={
            "time.duration": "42h",
            "time.horizon": "4h",
            "audit.at": [jump - pd.Timedelta(hours=h) for h in (3, 2, 1, 0)],
        },
    )
    assert result.steps.iterations[5:35].max() <= 2
    assert (result.steps.status == "optimal").all()
    assert result.audit.gap.abs().max() < 1e-3
    assert result.totals.battery_kw[36] < 0.01 < 20 < result.totals.battery_kw[37:40].max()


@pytest.mark.parametrize("seed", range(3))
def test_a_thousand_times_the_size_takes_about_as_many_rounds(seed):
    small = village(seed)
    net = copy.deepcopy(small.grid.source)
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] /= 1000
    net.line[["c_nf_per_km", "max_i_ka"]] *= 1000
    net.trafo[["sn_mva", "pfe_kw"]] *= 1000
    one = dc.plan(small)
    other = dc.plan(village(seed, net, size_kw=45_000))
    assert 0.5 < other.steps.iterations[0] / one.steps.iterations[0] < 2
    assert other.summary["total_cost"] == pytest.approx(1000 * one.summary["total_cost"], rel=1e-3)


def test_a_prosumer_with_no_doubt_plans_as_a_certain_one():
    settings = {"prosumers.at3.outcomes": 3, "forecast.error": 0, "time.step": "2h"}
    hedged = dc.plan(village(), settings=settings)
    plain = dc.plan(village(), settings={"time.step": "2h"})
    assert hedged.summary["total_cost"] == pytest.approx(plain.summary["total_cost"], abs=1e-3 * turnover(plain))


@pytest.mark.parametrize(("price", "quantile"), [(0.1, 0.8), (0.4, 0.2)])
def test_a_hedging_prosumer_stores_the_newsvendors_quantile(price, quantile):
    """Its load of 1 kW in the second hour costs 0.5 from the grid, and what it stores beyond that is worth nothing."""
    tariff = household().market.day_ahead * 0 + [price, 0.5, 0.5, 0.5]
    settings = {"market.import_price": tariff, "market.export_price": 0, "time.horizon": "2h", "time.duration": "1h"}
    settings |= {"prosumers.home.outcomes": 200, "forecast.error": 0.3, "coordinator.kind": "local"}
    settings |= {"prosumers.home.battery.capacity_kwh": 3, "prosumers.home.battery.power_kw": 3}
    assert dc.run(household(), settings=settings).sites.battery_kw[0] == pytest.approx(
        1 + 0.3 * norm.ppf(quantile), abs=0.07
    )
