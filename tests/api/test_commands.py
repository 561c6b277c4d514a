import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import dercosim as dc
from dercosim import plugins
from dercosim.cli import main
from dercosim.tools.schema import json_schema

from support.scenarios import flywheel, producer, village

SCENARIO = """
time = { start = 2022-06-15, step = "1h", duration = "2h" }
market.day_ahead = { file = "prices.csv", unit = "EUR/MWh" }
prosumers = [{ name = "home", load = 2 }]
"""


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()
    Path("study/prices.csv").write_text("time,price\n2022-06-15 00:00,100\n2022-06-15 01:00,300\n")
    Path("study/scenario.toml").write_text(SCENARIO)
    return "study/scenario.toml"


def test_a_run_shows_progress_prints_its_figures_and_writes_its_folder(scenario, capsys):
    assert main(["run", scenario, "--set", "prosumers.home.load=3", "--set", "coordinator.kind=local"]) == 0
    printed = capsys.readouterr()
    assert "1.20 EUR" in printed.out
    assert "2/2" in printed.err
    assert dc.load("results/study").summary["coordinator"] == "local"


def test_a_path_in_a_setting_may_be_relative_to_the_working_folder(scenario):
    Path("other.csv").write_text("time,price\n2022-06-15 00:00,10\n2022-06-15 01:00,10\n")
    assert dc.run(scenario, settings={"market.day_ahead.file": "other.csv"}).summary["bills"] == pytest.approx(0.04)


def test_a_result_is_replaced_only_with_force_and_other_files_stay(scenario, capsys):
    assert main(["plan", scenario, "--out", "out"]) == 0
    Path("out/notes.txt").write_text("mine")
    again = ["plan", scenario, "--out", "out", "--set", "prosumers.home.load=1"]
    assert main(again) == 2
    assert "--force" in capsys.readouterr().err
    assert dc.load("out").summary["bills"] == pytest.approx(0.8)
    assert main([*again, "--force"]) == 0
    assert dc.load("out").summary["bills"] == pytest.approx(0.4)
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("out", ["study", "study/prices.csv", "study/prices.csv/below"])
def test_not_even_force_writes_over_the_users_inputs(scenario, out):
    assert main(["run", scenario, "--out", out, "--force"]) == 2
    assert Path(scenario).read_text() == SCENARIO


@pytest.mark.parametrize(
    "arguments", [["missing.toml"], ["study/prices.csv"], ["study", "--set", "seed"], ["study", "--set", "sed=1"]]
)
def test_bad_input_ends_with_status_2_one_message_and_no_folder(scenario, arguments, capsys):
    assert main(["run", *arguments, "--quiet"]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 2
    assert not Path("results").exists()


@pytest.mark.parametrize("depth", [40, 100_000])
@pytest.mark.parametrize(
    "nested",
    [
        lambda depth: "seed = " + "[" * depth + "]" * depth,
        lambda depth: "seed = " + "{ a = " * depth + "1" + " }" * depth,
        lambda depth: "a." * depth + "a = 1",
        lambda depth: "seed = { " + "'a' . " * depth + "a = 1 }",
    ],
    ids=["lists", "tables", "dotted key", "quoted key"],
)
def test_toml_that_is_nested_too_deeply_gets_one_short_line(scenario, nested, depth, capsys):
    Path("deep.toml").write_text(SCENARIO + nested(depth))
    for arguments in ["check", "deep.toml"], ["check", scenario, "--set", nested(depth)]:
        assert main(arguments) == 2
        _, line = capsys.readouterr().err.splitlines()
        assert "more than 32 deep" in line
        assert len(line) < 150


def test_a_setting_from_python_that_holds_itself_is_refused(scenario):
    endless = []
    endless.append(endless)
    with pytest.raises(dc.InputError, match="seed: nests"):
        dc.check(scenario, settings={"seed": endless})


def test_redirected_output_is_utf_8_under_a_windows_code_page():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-m", "dercosim", "schema"], capture_output=True, env=environment)
    assert not done.stdout.isascii()
    assert json.loads(done.stdout.decode("utf-8")) == json_schema()


def test_the_stored_scenario_runs_again_to_the_same_result_and_the_folder_reopens(tmp_path):
    scenario = village(producers=[producer()], substations=[flywheel()], forecast=dc.Forecast(kind="noise"), seed=5)
    first = dc.run(scenario, tmp_path / "a", settings={"time.duration": "3h"})
    stored = (tmp_path / "a").rename(tmp_path / "moved")
    assert tomllib.loads((stored / "scenario.toml").read_text())["format_version"] == 1
    pd.testing.assert_frame_equal(dc.run(stored / "scenario.toml").sites, first.sites, atol=1e-6)
    opened = dc.load(stored)
    assert opened.summary == first.summary
    for table in "sites", "buses", "branches", "market", "substations", "steps", "residuals", "events":
        pd.testing.assert_frame_equal(getattr(opened, table), getattr(first, table))


def test_a_result_of_a_later_format_is_refused(scenario):
    summary = dc.run(scenario, "out").summary
    Path("out/summary.json").write_text(json.dumps(summary | {"format_version": 99}))
    with pytest.raises(dc.InputError, match="upgrade dercosim"):
        dc.load("out")


def test_help_imports_no_solver():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dercosim", "--help"], capture_output=True, text=True
    )
    assert "plan" in done.stdout
    assert "numpy" not in done.stderr


def test_the_public_names():
    assert sorted(dc.__all__) == sorted(
        [
            *("run", "plan", "check", "load", "Result", "InputError", "Scenario", "Series", "Time", "Grid", "Market"),
            *("Coordinator", "Forecast", "Execution", "Prosumer", "PV", "Battery", "Fleet", "FleetPV", "FleetBattery"),
            *("Producer", "ProducerBattery", "Substation", "study", "Study", "init", "inspect", "report"),
            *("LossPlanner", "SilvaPlanner", "TenfenPlanner", "AaslidPlanner", "AbugchemPlanner", "Cell", "Converter"),
            *("CycleLife", "Backup", "Curtailable", "Tier", "Clearing", "Generator", "Period", "FlywheelLog"),
            *("compare", "sweep", "scale", "attach", "Comparison", "Scaling", "Feeder", "Channel", "Outage", "Audit"),
            *("Record", "Agent", "OwnPlanner", "Simulator", "Connection", "WearModel"),
            *("FleetVehicles", "FleetHeatPumps"),
        ]
    )
    assert [getattr(dc, name).__name__ for name in dc.__all__] == dc.__all__
    assert sorted(plugins.__all__) == sorted(
        [
            *(
                "Agent",
                "Horizon",
                "Model",
                "Action",
                "Planner",
                "Store",
                "Forecaster",
                "Past",
                "Vehicles",
                "PluginError",
            ),
            *("Coordinator", "Network", "Task", "Offer", "Ask", "Signal", "Plans", "Status"),
            *("Outcome", "Tell", "Disclose"),
            *("Algebra", "Flows", "Premises", "SiteHorizon", "stock"),
            *("Problem", "ModelProblem", "Modelled", "Schedule", "Statement", "check_sites", "built_in"),
            *("check_agent", "check_coordinator"),
        ]
    )


QUIET = """
import logging, sys, warnings
def state():
    return list(logging.root.handlers), logging.root.level, list(warnings.filters), warnings.showwarning
before = state()
import dercosim
assert "numpy" not in sys.modules and state() == before
dercosim.Scenario, dercosim.run
assert state() == before, "as its names were used"
dercosim.run(sys.argv[1])
assert state() == before, "in a run"
"""


def test_the_package_prints_nothing_and_leaves_logging_and_warnings_alone(scenario):
    done = subprocess.run([sys.executable, "-c", QUIET, scenario], capture_output=True, text=True)
    assert done.stdout + done.stderr == ""
