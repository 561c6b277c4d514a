"""The command `study`: its catalogue, its folder, and what it says of bad input and of cases that fail."""

import json
import sys

import pandas as pd
import pytest

import dercosim as dc
from dercosim.cli import main


def test_the_command_lists_studies_and_writes_a_table_a_plot_and_a_summary(tmp_path, capsys):
    assert main(["study"]) == 0
    assert "unit-commitment" in capsys.readouterr().out
    command = ["study", "unit-commitment", "--out", str(tmp_path), "--set", "demand_mw=[10, 20]"]
    assert (main(command), main(command), main([*command, "--force"])) == (0, 2, 0)
    assert json.loads((tmp_path / "summary.json").read_text())["settings"] == {"demand_mw": [10, 20]}
    assert pd.read_csv(tmp_path / "table.csv").demand_mw.tolist() == [10, 20]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("unit-comitment", {}, "did you mean 'unit-commitment'"),
        ("unit-commitment", {"demand": [1]}, "did you mean 'demand_mw'"),
        ("unit-commitment", {"demand_mw": 5}, "must be a list"),
        ("unit-commitment", {"demand_mw": [5, -1]}, r"demand_mw\.1: must be greater"),
        ("unit-commitment", {"demand_mw": [5, 500]}, "no schedule meets it"),
        ("planner-vs-plant", {"planners": ["silvia"]}, "did you mean 'silva'"),
        ("finite-input", {"battery.cell.file": "no.csv", "battery.plant": "cell"}, "battery.cell: .*does not exist"),
        ("integration-rules", {"steps": ["7min"]}, "must each divide"),
        ("peak-shaving", {"time.step": "7min"}, "must divide a day"),
    ],
)
def test_bad_input_names_its_cure(name, settings, message):
    with pytest.raises(dc.InputError, match=message):
        dc.study(name, settings=settings)


def test_without_scip_the_command_gives_the_install_line(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    assert main(["study", "unit-commitment", "--out", str(tmp_path)]) == 1
    assert "pip install" in capsys.readouterr().err


def test_a_case_that_fails_is_noted_once_with_its_first_time():
    settings = {"scenario.time.step": "3h", "scenario.coordinator.max_rounds": 1, "points": 2}
    notes = dc.study("pareto", settings=settings).summary["notes"]
    (note,) = [note for note in notes if note.startswith("the weight 0.0: ")]
    assert "ADMM reached its limit of 1 rounds" in note
    assert note.endswith("(2016-05-13 00:00 CEST)")
