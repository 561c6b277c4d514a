"""What was stored in each released format must open, whole, in every later release. Never edit those folders."""

import shutil
from pathlib import Path

import pytest

import dercosim as dc

FORMATS = sorted((Path(__file__).parents[1] / "stored").iterdir())


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_stored_result_opens_reports_and_runs_again(folder, tmp_path):
    stored = dc.load(folder)
    assert all(len(table) for name, table in vars(stored).items() if name != "summary")
    assert stored.sites.bill.sum() == pytest.approx(stored.summary["bills"])
    assert dc.report(shutil.copytree(folder, tmp_path / "copy")).stat().st_size > 10_000
    assert dc.run(folder).summary["total_cost"] == pytest.approx(stored.summary["total_cost"], abs=0.05)
