"""What was stored in each released format must open, whole, in every later release. Never edit those folders."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import dercosim as dc

STORED = Path(__file__).parents[1] / "stored"


def spent(result):
    """Without the penalty on a vehicle's shortfall, whose default was 10 a kWh and now follows the prices."""
    return result.summary["total_cost"] - result.summary["supply_cost"]


@pytest.mark.parametrize("folder", sorted(STORED.glob("result-*")), ids=lambda folder: folder.name)
def test_a_stored_result_opens_reports_and_runs_again(folder, tmp_path):
    stored = dc.load(folder)
    for file in folder.glob("*.parquet"):
        table = pd.read_parquet(file)
        assert len(table)
        pd.testing.assert_frame_equal(getattr(stored, file.stem)[table.columns], table)
    assert stored.totals.bill.sum() == pytest.approx(stored.summary["bills"])
    assert stored.accounts.bill.sum() == pytest.approx(stored.summary["bills"])
    assert "Voltage" in stored.plots
    assert dc.report(shutil.copytree(folder, tmp_path / "copy")).stat().st_size > 10_000
    assert spent(dc.run(folder)) == pytest.approx(spent(stored), abs=0.05)


@pytest.mark.parametrize("folder", sorted(STORED.glob("checkpoint-*")), ids=lambda folder: folder.name)
def test_a_stored_checkpoint_opens_and_resumes(folder, tmp_path):
    part, copy = dc.load(folder), shutil.copytree(folder, tmp_path / "copy")
    resumed = dc.run(copy, copy, resume=True)
    assert (part.summary["complete"], resumed.summary["complete"]) == (False, True)
    pd.testing.assert_frame_equal(resumed.sites[part.sites.columns][: len(part.sites)], part.sites)
    assert spent(resumed) == pytest.approx(spent(dc.run(folder)), abs=0.05)
    # Its car is parked at the checkpoint. It needs 40 kWh, and can draw 11 kW for three hours.
    assert resumed.sites.query("site == 'car'").energy_kwh.tolist() == pytest.approx([10.45, 20.9, 0, 0], abs=0.01)
    assert resumed.summary["shortfall_kwh"] == pytest.approx(40 - 3 * 10.45, abs=0.01)
