import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dercosim as dc
from dercosim.cli import main
from dercosim.experiments import batch

from support.scenarios import household, village

SHORT = {"time.start": "2022-06-15T11:00:00", "time.duration": "2h", "time.horizon": "4h", "forecast.kind": "noise"}


class Fragile:
    def __init__(self, network):
        pass

    def coordinate(self, task):
        raise KeyError("no")
        yield


def test_a_comparison_holds_the_runs_that_one_would_make_alone_with_their_intervals(tmp_path):
    found = dc.compare(village(), tmp_path, coordinators=["local", "admm"], seeds=3, settings=SHORT)
    costs = np.array(
        [
            [
                dc.run(village(), settings=SHORT | {"coordinator.kind": k, "seed": s}).summary["total_cost"]
                for s in range(3)
            ]
            for k in ("local", "admm")
        ]
    )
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
    started, vary = [], {"prosumers.home.load": [1, 2, 3]}

    def counting(setup, *rest, simulate=batch.into_folder.__globals__["simulate"]):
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
    (file := tmp_path / "s.toml").write_text(
        'time = { start = 2022-06-15, step = "6h" }\nmarket.day_ahead = 0.1\nprosumers = [{ name = "a" }]'
    )
    command = ["sweep", str(file), "--quiet", "--out", str(tmp_path / "out"), "--vary", "prosumers.a.load=1,2"]
    assert main([*command, "--vary", "market.day_ahed=[0.1,0.3]"]) == 2
    assert "did you mean 'day_ahead'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main([*command, "--vary", "market.day_ahead=[0.1,0.3]", "--seeds", "4,7"]) == 0
    runs = pd.read_csv(tmp_path / "out/runs.csv")
    assert runs.bills.to_numpy() == pytest.approx(24 * runs["prosumers.a.load"] * runs["market.day_ahead"])
    assert runs.seed.tolist() == [4, 7] * 4


def test_the_study_of_lossy_links():
    settings = {"losses": [0.2, 1], "delays_s": [4000], "closed_loop": False}
    table = dc.study("lossy-links", settings=settings).table.set_index("case")
    assert table.violation_steps.gt(0).tolist() == table.unconverged_steps.gt(0).tolist() == [False, False, True, True]
    assert abs(table.extra_cost["20% lost"]) < 0.1


def test_the_study_of_coordinators():
    table = dc.study("coordinators", settings={"scenarios": ["congested"]}).table
    assert table.violation_steps.gt(0).tolist() == table.messages.eq(0).tolist() == [True] * 3 + [False] * 4
    assert table.net_cost[3:].is_monotonic_decreasing


def test_a_scenarios_name_stays_text_in_a_studys_table_and_plot(tmp_path):
    (file := tmp_path / "=1+$x^$.toml").write_text(
        'time = { start = 2022-06-15, step = "6h" }\nmarket.day_ahead = 0.1\nprosumers = [{ name = "a", load = 1 }]'
    )
    dc.study("coordinators", tmp_path / "out", settings={"scenarios": [str(file)], "kinds": ["none"]})
    assert pd.read_csv(tmp_path / "out/table.csv").case.tolist() == ["'=1+$x^$, none"]


@pytest.mark.slow
def test_a_scaling_study_measures_splits_and_projects(tmp_path):
    found = dc.scale("congested", tmp_path, copies=[1, 4], settings={"execution.backend": "local", "time.step": "2h"})
    table, parts = found.table, [f"{part}_seconds" for part in ("solve", "network", "serial", "transport", "clock")]
    assert table.sites.tolist() == [13, 13, 52, 52]
    assert table[parts].sum(axis=1).to_numpy() == pytest.approx(table.seconds)
    assert table.groupby("copies").rounds.nunique().eq(1).all()
    assert table.gap.between(-1e-4, 3e-3).all()
    assert table.peak_memory_gb.between(0.1, 3).all()
    assert "not measured" in (tmp_path / "report.html").read_text()


def test_a_measured_command_ignores_the_working_folders_modules_and_names_its_first_fault(tmp_path, monkeypatch):
    from dercosim.experiments.process import measured

    (tmp_path / "dercosim.py").write_text("raise SystemExit(7)")
    monkeypatch.chdir(tmp_path)
    ended = measured(["check", "congested"], {f"time.wrong{k}": 1 for k in range(50)}, 300)
    assert ended.status == 2
    assert ended.message.startswith("congested: time.wrong0: ")


def test_the_cost_model_gives_back_the_law_that_made_its_data():
    from dercosim.experiments.scaling import _projected

    def law(sites, workers):
        parts = {
            "solve": 1e-4 * sites / workers,
            "network": 2e-5 * sites / np.minimum(workers, 96),
            "serial": 1e-6 * sites + 1e-3,
        }
        return parts | {"transport": 1e-6 * sites + 1e-4 * workers, "clock": 3e-4 + 0 * sites}

    sites, workers = np.repeat([1000, 2000, 4000], 2), np.tile([1, 2], 3)
    parts = {f"{part}_seconds": 20 * each for part, each in law(sites, workers).items()}
    table = pd.DataFrame(
        {
            "coordinator": "a",
            "solver": "b",
            "sites": sites,
            "workers": workers,
            "rounds": 20,
            "seconds": sum(parts.values()),
        }
        | parts
    )
    projected = list(_projected(table, 96, []))
    assert [row[5] for row in projected] == pytest.approx([20 * sum(law(*row[3:5]).values()) for row in projected])
    assert {row[4] for row in projected} >= {16, 1000}
