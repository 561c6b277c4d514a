import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.cli import main

TIMES = pd.date_range("2023-06-14 09:00", "2023-06-17", freq="h", inclusive="left", name="time")
LINES = "from,to,r_ohm,x_ohm,p_kw,vn_kv\n1,2,0.05,0.02,3,0.4\n2,3,0.05,0.02,3,0.4\n1,4,0.01,0.02,3,0.4\n"
SCENARIO = """time = { start = 2023-06-15, step = "1h", zone = "Europe/London" }
market.day_ahead = 0.1
[[prosumers]]
name = "home"
load = { file = "PATH", column = "a" }
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    meters = pd.DataFrame({"a (kWh)": 2.0, "b (W)": 500.0 * (TIMES.hour % 2)}, TIMES)
    meters.drop(pd.to_datetime(["2023-06-15 03:00", *(f"2023-06-16 1{hour}:00" for hour in range(5))])).to_csv(
        "meters.csv"
    )
    pd.Series(10.0 + TIMES.hour, TIMES.tz_localize("UTC"), name="price (p/kWh)").to_csv("prices.csv")
    Path("lines.csv").write_text(LINES)


def test_inspect_says_how_a_series_was_read(capsys):
    assert main(["inspect", "meters.csv", "--column", "a", "--zone", "Europe/London"]) == 0
    facts = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()[1:])
    assert facts == {
        "Layout": "table",
        "Column": "a (kWh)",
        "Times": "time, marking each interval's start",
        "Zone": "Europe/London, from `zone`",
        "Unit": "kWh in each interval",
        "Step": "1h",
        "Range": "2023-06-14 09:00 BST to 2023-06-17 00:00 BST, 57 values",
        "Gaps": "1 filled: 2023-06-15 03:00 BST to 2023-06-15 04:00 BST; "
        "1 too long to fill: 2023-06-16 10:00 BST to 2023-06-16 15:00 BST",
        "Mean": "2 kW, from 2 to 2; 114.0 kWh in all",
    }


def test_inspect_prints_csv_alone_on_its_output(capsys):
    assert main(["inspect", "prices.csv", "--csv"]) == 0
    assert capsys.readouterr().out.splitlines()[:2] == ["time,value", "2023-06-14T09:00:00Z,190"]
    assert main(["inspect", "lines.csv", "--csv"]) == 0
    assert capsys.readouterr().out.splitlines()[:2] == ["bus,vm_pu", "1,1"]


@pytest.mark.parametrize(
    ("arguments", "cures"),
    [
        (["meters.csv"], ["[--zone …]", "choose from a, b [--column …]"]),
        (["nowhere.csv"], ["does not exist"]),
        (["*.xlsx"], ["holds no table files"]),
        (["prices.csv", "--zone", "Europe/Lundon"], ["did you mean 'Europe/London'?"]),
        (["prices.csv", "--set", "stmp=end"], ["did you mean 'stamp'?"]),
        (["prices.csv", "--set", "panels.tilt=30"], ["needs both `tilt` and `azimuth`"]),
        (["lines.csv", "--column", "a"], ["column: is not a known key"]),
        (["pandapower:case33"], ["did you mean 'case33bw'?"]),
    ],
)
def test_inspect_refuses_with_status_2_and_the_cure(arguments, cures, capsys):
    assert main(["inspect", *arguments]) == 2
    printed = capsys.readouterr()
    assert (printed.out, [cure for cure in cures if cure not in printed.err]) == ("", [])


def test_names_in_a_file_reach_the_terminal_escaped(capsys):
    Path("a.csv").write_text("time,\x1b[2Jload (kW)\n2023-06-15 00:00Z,1\n2023-06-15 01:00Z,1")
    assert main(["inspect", "a.csv"]) == 0
    assert "\\x1b[2Jload" in capsys.readouterr().out


def test_check_says_how_each_file_was_read_and_refuses_a_long_gap_with_its_dates(capsys):
    Path("s.toml").write_text(SCENARIO.replace("PATH", "meters.csv") + '[grid]\nsource = "lines.csv"')
    assert main(["check", "s.toml", "--set", "prosumers.home.bus=3"]) == 0
    printed = capsys.readouterr().out
    for part in "table of lines", "Europe/London, from time.zone", "Note: prosumers.home.load: short gaps are filled":
        assert part in printed
    assert main(["check", "s.toml", "--set", "prosumers.home.bus=3", "--set", "time.duration=36h"]) == 2
    assert "in its gap of 2023-06-16 10:00 BST to 2023-06-16 15:00 BST" in capsys.readouterr().err


def test_each_file_is_read_once(monkeypatch):
    counts, read_bytes = Counter(), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda file: counts.update([file.name]) or read_bytes(file))
    Path("s.toml").write_text(SCENARIO.replace("PATH", "meters.csv"))
    pv = {"power": {"file": "meters.csv", "column": "b", "zone": "UTC"}, "inverter_kva": 1}
    dc.check("s.toml", settings={"prosumers.home.pv": pv}, show=print)
    assert counts["meters.csv"] == 1


@pytest.mark.parametrize("path", [r"data\new\meters.csv", r".\data\new\m*.csv", r"data\\new\\meters.csv", r"data\new"])
def test_a_scenario_from_windows(path):
    Path("data/new").mkdir(parents=True)
    Path("meters.csv").rename("data/new/meters.csv")
    Path("s.toml").write_text(SCENARIO.replace("PATH", path), encoding="utf-8-sig", newline="\r\n")
    assert dc.run("s.toml", settings={"time.duration": "2h"}).summary["bills"] == pytest.approx(0.4)


def test_a_label_in_a_column_named_source_is_no_path(tmp_path):
    pd.DataFrame(
        {"source": np.repeat(["x", "y"], len(TIMES)), "a (kW)": np.repeat([1, 3], len(TIMES))}, [*TIMES] * 2
    ).to_csv("a.csv")
    Path("s.toml").write_text(SCENARIO.replace("PATH", "a.csv"))
    dc.run("s.toml", "out", settings={"prosumers.home.load.where.source": "y", "time.duration": "1h"})
    assert dc.run("out/scenario.toml").sites.load_kw.tolist() == [3]


def test_the_plain_starter_runs_and_is_not_overwritten(capsys):
    assert main(["init"]) == 0
    assert len(dc.run("scenario.toml", settings={"time.duration": "1h"}).sites) == 4
    Path("scenario.toml").write_text("mine")
    assert main(["init"]) == main(["init", "meters.csv", "--force"]) == 2
    assert Path("scenario.toml").read_text() == "mine"
    assert main(["init", "--force"]) == 0
    assert "# " in Path("scenario.toml").read_text()


def test_a_starter_fits_the_users_files(capsys):
    command = ["init", "study", "--feeder", "lines.csv", "--prices", "prices.csv", "--load", "meters.csv"]
    assert main(command) == 2
    assert "[--set 'prosumers.home.load.column=…']" in capsys.readouterr().err
    assert not Path("study").exists()
    assert main([*command, "--set", "prosumers.home.load.column=a", "--set", "time.zone=Europe/London"]) == 0
    written = tomllib.loads(Path("study/scenario.toml").read_text())
    assert (written["currency"], written["grid"]["source"], written["prosumers"][0]["bus"]) == (
        "GBP",
        "../lines.csv",
        3,
    )
    sites = dc.run("study", settings={"time.duration": "1h"}).sites.query("site == 'home'")
    assert (sites.time.iloc[0], sites.load_kw.tolist()) == (pd.Timestamp("2023-06-15", tz="Europe/London"), [2] * 4)


def test_users_text_stays_text_in_a_starter():
    name = 'a"] # \\n\nseed = 5'
    pd.Series(1.0, TIMES.tz_localize("UTC"), name=name).to_csv("it's #1.csv")
    keys = {"prosumers.home.load.column": name, "prosumers.home.load.unit": "kW"}
    written = tomllib.loads(dc.init(load="it's #1.csv", settings=keys).read_text())
    assert "seed" not in written
    assert written["prosumers"][0]["load"] == {"file": "it's #1.csv", "column": name, "unit": "kW"}
