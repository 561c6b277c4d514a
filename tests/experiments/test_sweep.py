"""Comparisons and sweeps: their runs, intervals, failures and resumption."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dercosim as dc
from dercosim.cli import main
from dercosim.scenarios.world.simulation import simulate

from support.scenarios import household, village

SHORT = {"time.start": "2022-06-15T11:00:00", "time.duration": "2h", "time.horizon": "4h", "forecast.kind": "noise"}


class Fragile:
    """A coordinator that raises at its first step."""

    def __init__(self, network):
        pass

    def coordinate(self, task):
        raise KeyError("no")
        yield


def cost_alone(kind, seed):
    return dc.run(village(), settings=SHORT | {"coordinator.kind": kind, "seed": seed}).summary["total_cost"]


def test_a_comparison_holds_the_runs_that_one_would_make_alone_with_their_intervals(tmp_path):
    found = dc.compare(village(), tmp_path, coordinators=["local", "admm"], seeds=3, settings=SHORT)
    costs = np.array([[cost_alone(kind, seed) for seed in range(3)] for kind in ("local", "admm")])
    assert found.runs.total_cost.to_numpy() == pytest.approx(costs.ravel())
    row = found.table.query("case == 'admm' and metric == 'total_cost'").iloc[0]
    assert (row.low, row.high) == pytest.approx(stats.ttest_1samp(costs[1], 0).confidence_interval())
    assert (row.difference_low, row.difference_high) == pytest.approx(
        stats.ttest_rel(costs[1], costs[0]).confidence_interval()
    )
    assert dc.load(tmp_path / found.runs.folder[4]).summary["total_cost"] == costs[1, 1]
    assert pd.read_csv(tmp_path / "table.csv")["mean"].to_numpy() == pytest.approx(found.table["mean"], nan_ok=True)
    assert "By 1 of 2 cases" in dc.report(tmp_path).read_text()
    assert "Total cost" in found.plots


def test_a_run_that_fails_does_not_lose_the_others(tmp_path):
    found = dc.compare(household(), tmp_path, coordinators=["none", Fragile, "admm"])
    assert found.runs.total_cost.isna().tolist() == [False, True, False]
    assert found.summary["failed"] == 1
    assert "Fragile at step 0: coordinate raised KeyError" in str(found)


def test_a_sweep_that_was_interrupted_runs_only_what_is_missing(tmp_path, monkeypatch):
    """The third run is interrupted, and only that one is made again."""
    started = []
    vary = {"prosumers.home.load": [1, 2, 3]}

    def counting(setup, *rest):
        started.append(setup.scenario.prosumers[0].load)
        if len(started) == 3:
            raise KeyboardInterrupt
        return simulate(setup, *rest)

    monkeypatch.setattr("dercosim.runner.simulate", counting)
    with pytest.raises(KeyboardInterrupt):
        dc.sweep(household(), tmp_path, vary=vary)
    assert dc.sweep(household(), tmp_path, vary=vary, resume=True).runs.bills.tolist() == pytest.approx(
        [0.6, 1.6, 2.6], abs=1e-3
    )
    assert started == [1, 2, 3, 3]
    with pytest.raises(dc.InputError, match="other inputs under market"):
        dc.sweep(household(), tmp_path, vary=vary, resume=True, settings={"market.import_fee": 1})


def test_the_command_sweeps_every_combination(tmp_path, capsys):
    file = tmp_path / "s.toml"
    file.write_text('time = { start = 2022-06-15, step = "6h" }\nmarket.day_ahead = 0.1\nprosumers = [{ name = "a" }]')
    command = ["sweep", str(file), "--quiet", "--out", str(tmp_path / "out"), "--vary", "prosumers.a.load=1,2"]
    assert main([*command, "--vary", "market.day_ahed=[0.1,0.3]"]) == 2
    assert "did you mean 'day_ahead'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main([*command, "--vary", "market.day_ahead=[0.1,0.3]", "--seeds", "4,7"]) == 0
    runs = pd.read_csv(tmp_path / "out/runs.csv")
    assert runs.bills.to_numpy() == pytest.approx(24 * runs["prosumers.a.load"] * runs["market.day_ahead"])
    assert runs.seed.tolist() == [4, 7] * 4
