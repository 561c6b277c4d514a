"""Scaling studies: the measured commands, and the cost model."""

import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.experiments.cost_model import project
from dercosim.experiments.process import run_command


@pytest.mark.slow
def test_a_scaling_study_measures_splits_and_projects(tmp_path):
    found = dc.scale("congested", tmp_path, copies=[1, 4], settings={"execution.backend": "local", "time.step": "2h"})
    table = found.table
    parts = [f"{part}_seconds" for part in ("solve", "network", "serial", "transport", "clock")]
    assert table.sites.tolist() == [13, 13, 52, 52]
    assert table[parts].sum(axis=1).to_numpy() == pytest.approx(table.seconds)
    assert table.groupby("copies").rounds.nunique().eq(1).all()
    assert table.gap.between(-1e-4, 3e-3).all()
    assert table.peak_memory_gb.between(0.1, 3).all()
    assert "not measured" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_measured_command_ignores_the_working_folders_modules_and_names_its_first_error(tmp_path, monkeypatch):
    (tmp_path / "dercosim.py").write_text("raise SystemExit(7)")
    monkeypatch.chdir(tmp_path)
    process = run_command(["check", "congested"], {f"time.wrong{k}": 1 for k in range(50)}, 300)
    assert process.status == 2
    assert process.message.startswith("congested: time.wrong0: ")


def round_seconds(sites, workers):
    """Return the parts of one round's time under an invented law of the cost model's form."""
    return {
        "solve": 1e-4 * sites / workers,
        "network": 2e-5 * sites / np.minimum(workers, 96),
        "serial": 1e-6 * sites + 1e-3,
        "transport": 1e-6 * sites + 1e-4 * workers,
        "clock": 3e-4,
    }


def test_the_cost_model_gives_back_the_law_that_made_its_data():
    plans = pd.DataFrame({"sites": np.repeat([1000, 2000, 4000], 2), "workers": np.tile([1, 2], 3)})
    parts = {f"{part}_seconds": 20 * part_s for part, part_s in round_seconds(plans.sites, plans.workers).items()}
    plans = plans.assign(coordinator="a", solver="b", rounds=20, seconds=sum(parts.values()), **parts)
    projection, _ = project(plans, steps=96)
    expected_s = 20 * sum(round_seconds(projection.sites, projection.workers).values())
    assert projection.projected_seconds.tolist() == pytest.approx(expected_s.tolist())
    assert set(projection.workers) >= {16, 1000}
