import json
import sys

import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.cli import main
from dercosim.models.losses import Stores

DAY_MW = [10, 36, 28, 38, 14, 46.1, 39, 34, 38, 43, 36, 28, 38, 14, 49, 40, 28, 17, 14, 22, 29, 39, 49, 38]
SHORT = {"time.start": "2016-05-26T10:00:00", "time.duration": "6h", "time.step": "30min"}


def commitment(**settings):
    return dc.study("unit-commitment", settings=settings)


@pytest.mark.parametrize(
    ("day", "losses", "exact", "relaxed"),
    [
        ({}, "linear", 524.3485, 484.2342),
        ({}, "quadratic", 518.5657, 478.0550),
        ({"demand_mw": DAY_MW}, "linear", 2937.3544, 2891.4001),
        ({"demand_mw": DAY_MW}, "quadratic", 2920.1585, 2872.4056),
    ],
)
def test_unit_commitment_has_the_reference_costs(day, losses, exact, relaxed):
    got = [commitment(**day, losses=losses, method=method).summary for method in ("exact", "relaxed", "sca")]
    assert [summary["cost"] for summary in got[:2]] == pytest.approx([exact, relaxed], abs=2e-3)
    assert got[2]["cost"] == pytest.approx(exact, rel=5e-4)
    assert [summary["status"] for summary in got] == ["optimal", "not_realisable", "feasible"]
    assert ("published_cost" in got[0]) == (not day and losses == "linear")


def test_the_relaxed_plan_spares_the_dear_unit_and_fails_on_real_stores():
    exact, relaxed = commitment(), commitment(method="relaxed")
    for study in exact, relaxed:
        assert study.summary["cost"] == pytest.approx(study.summary["published_cost"], abs=0.05)
    assert (exact.table.dear_units_mw > 1e-6).tolist() == [False] * 4 + [True]
    assert relaxed.table.cheap_units_mw[3:].tolist() == pytest.approx([23.545, 38.545], abs=1e-3)
    assert (exact.summary["imbalance_mw"], relaxed.summary["imbalance_mw"]) == pytest.approx((0, 0.247), abs=1e-3)


def test_six_copies_have_the_reference_cost():
    assert commitment(demand_mw=DAY_MW, copies=6, method="relaxed").summary["cost"] == pytest.approx(
        17331.895, abs=0.05
    )


def test_a_trust_region_with_no_solution_is_reported_not_passed_off():
    summary = commitment(demand_mw=DAY_MW, losses="quadratic", method="sca", shrink=0.999).summary
    assert summary["status"] == "not_realisable"
    assert "lower `shrink`" in summary["notes"][0]


@pytest.mark.parametrize("losses", ["linear", "quadratic"])
def test_in_peak_shaving_sca_nears_the_exact_cost_and_the_relaxed_plan_misleads(losses):
    exact, relaxed, sca = (
        dc.study("peak-shaving", settings=SHORT | {"losses": losses, "method": method}).summary
        for method in ("exact", "relaxed", "sca")
    )
    assert exact["actual_cost"] == pytest.approx(exact["cost"], rel=1e-4)
    assert sca["actual_cost"] == pytest.approx(exact["cost"], rel=5e-3)
    assert relaxed["cost"] < 0.9 * exact["cost"] < relaxed["actual_cost"]


def test_peak_shaving_takes_a_users_files(tmp_path):
    (tmp_path / "a.csv").write_text("time,load,price\n2022-06-15 00:00,0,100\n2022-06-15 01:00,0,300\n")
    settings = {"time.start": "2022-06-15", "time.duration": "2h", "time.step": "1h", "efficiency": 1}
    for key, column, unit in ("net_load", "load", "MW"), ("price", "price", "EUR/MWh"):
        settings[key] = {"file": tmp_path / "a.csv", "column": column, "unit": unit}
    summary = dc.study("peak-shaving", settings=settings).summary
    # It sells the limit of 0.5 MW, and 0.01 MW more, where the penalty's slope meets the spread of 200.
    assert summary["actual_profit"] == pytest.approx(0.51 * 200, abs=0.01)
    assert summary["notes"] == []


@pytest.mark.parametrize("losses", [(0.1, 0.2, 0), (0, 0, 0.3), (0, 0, 0)])
def test_a_store_follows_what_it_can_and_stops_exactly_at_its_bounds(losses):
    store = Stores(*np.reshape([0.5, 2, 1, 1.5, *losses], (7, 1, 1)))
    wanted_mw = np.random.default_rng(0).normal(0.3, 1, (1, 300))
    power_mw, path_mwh = store.follow(wanted_mw, 0.5)
    at_bound = np.isclose(path_mwh, 0.5) | np.isclose(path_mwh, 2)
    assert (path_mwh.min(), path_mwh.max()) == pytest.approx((0.5, 2))
    assert power_mw[~at_bound] == pytest.approx(wanted_mw[~at_bound].clip(-1.5, 1.5))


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
