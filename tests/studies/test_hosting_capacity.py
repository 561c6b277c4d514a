"""Hosting capacities of ten homes of 1 kW behind a cable of 50 kVA, which leaves room to import 40 kW more."""

import json

import pandapower as pp
import pytest

import dercosim as dc
from dercosim.cli import main

from support.feeders import terrace

SCENARIO = """
[time]
start = 2025-01-14T12:00:00
step = "6h"
[grid]
source = "feeder.json"
[market]
day_ahead = 0.2
"""
CARS = {"arrive": "18:00:00", "depart": "06:00:00", "energy_kwh": 70, "parameters": {"efficiency": 1}}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("terrace")
    pp.to_json(terrace(), folder / "feeder.json")
    (folder / "scenario.toml").write_text(SCENARIO)
    return folder / "scenario.toml"


def study(file, **settings):
    return dc.study("hosting-capacity", settings={"scenario.file": str(file), "seeds": 1} | settings)


def found(result):
    return [(row["share"], row["failing_share"], row["limit"]) for row in result.summary["searches"]]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("none", (0.3, 0.4, "line")),  # 40 kW carry three cars at 11 kW
        pytest.param("admm", (0.6, 0.7, "unserved demand"), marks=pytest.mark.slow),  # and 480 kWh in the 12 hours
    ],
)
def test_cars(file, kind, expected):
    assert found(study(file, kinds=[kind], **{"scenario.fleet.vehicles": CARS})) == [expected]


@pytest.mark.parametrize(
    ("kind", "limit"), [("none", "line"), pytest.param("admm", "unserved demand", marks=pytest.mark.slow)]
)
def test_heat_pumps_that_each_need_7_5_kw(file, kind, limit):
    table = {"loss_kw_per_k": 0.5, "design_cop": 1, "series": {"outdoor_c": -10, "cop": 2}}
    result = study(file, device="heat_pumps", kinds=[kind], **{"scenario.fleet.heat_pumps": table})
    assert found(result) == [(0.5, 0.6, limit)]


def test_pv_is_ended_by_the_cable_or_by_curtailment(file):
    """The homes and the cable take 60 kW. Of four roofs' 72 kW that curtails 17%, and of five roofs' 90 kW a third."""
    pv = {"size_kw": 18, "profile": 1}
    result = study(file, device="pv", kinds=["none", "admm"], max_curtailment=0.2, **{"scenario.fleet.pv": pv})
    assert found(result) == [(0.3, 0.4, "line"), (0.4, 0.5, "curtailment")]
    assert result.summary["searches"][1]["curtailed_share"] == pytest.approx(1 / 3, abs=0.005)


def test_it_says_when_even_0_fails_and_when_all_pass(file):
    hopeless = study(file, kinds=["none"], **{"scenario.grid.max_loading": 0.1})
    assert found(hopeless) == [(None, 0, "line")]
    assert "none: even a share of 0 fails with 1 of 1 seeds, on line" in hopeless.summary["notes"]
    roomy = study(file, kinds=["none"], **{"scenario.fleet.vehicles.power_kw": 3.7})
    assert found(roomy) == [(1, None, "no limit")]
    assert "none: a share of 100% passes with 1 of 1 seeds" in roomy.summary["notes"]


@pytest.mark.parametrize(("start", "is_noted"), [("2025-01-14T00:00:00", True), ("2025-01-14T12:00:00", False)])
def test_it_says_when_the_day_cuts_the_visits_in_two(file, start, is_noted):
    settings = {"scenario.time.start": start, "scenario.fleet.vehicles": CARS | {"power_kw": 3, "energy_kwh": 9}}
    notes = study(file, kinds=["none"], **settings).summary["notes"]
    assert any(note.startswith("10 of 10 cars have no whole visit") for note in notes) == is_noted


@pytest.mark.slow
def test_the_command_tables_the_spread_over_seeds(file, tmp_path, capsys):
    settings = f"scenario.file={file}", "device=pv", 'kinds=["none"]', "scenario.fleet.pv={size_kw=[2, 40], profile=1}"
    assert main(["study", "hosting-capacity", "--out", str(tmp_path), *(f"--set={text}" for text in settings)]) == 0
    searches = json.loads((tmp_path / "summary.json").read_text())["searches"]
    shares = sorted(row["share"] for row in searches)
    assert [row["seed"] for row in searches] == [0, 1, 2, 3, 4]
    assert shares[0] < shares[-1]
    assert (tmp_path / "table.csv").read_text().splitlines()[1] == f"none,{shares[2]},{shares[0]},{shares[4]},0,0,line"
    assert "median_share" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"device": "cars"}, "device: .*vehicles"),
        ({"kinds": ["none", "amm"]}, "did you mean 'admm'"),
        ({"scenario.fleet.vehicles.share": 0.5}, "is what the study varies"),
        ({"scenario.fleet.vehicles.announced": False}, "closed_loop=true"),
        ({"scenario.grid.background": False}, "would bring back the loads"),
        ({"device": "pv", "scenario.fleet.pv.size_kw": 0}, "gives no sites with PV"),
    ],
)
def test_bad_input_names_its_cure(file, settings, message):
    with pytest.raises(dc.InputError, match=message):
        study(file, **settings)
