import json
import sys

import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.cli import main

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


def test_twenty_segments_have_the_reference_cost_and_loss_error():
    summary = commitment(demand_mw=DAY_MW, losses="quadratic", method="segments").summary
    assert summary["cost"] == pytest.approx(2920.2799, abs=2e-3)
    assert "up to 0.0019 MW" in summary["notes"][0]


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
        settings[key] = {"file": tmp_path / "a.csv", "column": column, "unit": unit, "zone": "Europe/Berlin"}
    summary = dc.study("peak-shaving", settings=settings).summary
    # It sells the limit of 0.5 MW, and 0.01 MW more, where the penalty's slope meets the spread of 200.
    assert summary["actual_profit"] == pytest.approx(0.51 * 200, abs=0.01)
    assert summary["notes"] == []


def test_sca_gn_on_linear_losses_nears_the_exact_cost_too():
    assert commitment(demand_mw=DAY_MW, method="sca-gn").summary["cost"] == pytest.approx(2937.3544, rel=5e-4)


def test_segments_overstate_quadratic_losses_by_what_chords_do():
    summary = commitment(losses="quadratic", method="segments", segments=20).summary
    assert 518.5657 < summary["cost"] < 518.5657 * 1.001
    assert "0.00" in summary["notes"][0]


def test_more_losses_never_help_without_waste():
    costs = [commitment(losses=kind).summary["cost"] for kind in ("lossless", "linear", "self-discharging")]
    assert costs[0] < costs[1] != costs[2]


@pytest.mark.slow
def test_the_wear_budget_has_silvas_pattern():
    study = dc.study(
        "wear-budget",
        settings={
            "time.duration": "4h",
            "time.start": "2016-05-26T18:00:00",
            "time.horizon": "4h",
            "lifetime_years": 40,
            "assets": 2,
        },
    )
    free, capped = study.table[::2], study.table[1::2]
    assert len(study.table) == 8
    assert study.summary["daily_cap_kwh"] == pytest.approx(0.41096 / 4, abs=1e-5)
    assert capped.capacity_lost_kwh.max() <= 1.02 * study.summary["daily_cap_kwh"] < free.capacity_lost_kwh.max()


def test_microgrid_wear_has_tenfens_pattern():
    table = dc.study("microgrid-wear", settings={"time.step": "12min"}).table
    objective, total = (
        dict(zip(table.case.str.split().str[0], table[name], strict=True)) for name in ("objective", "total_cost")
    )
    assert (
        objective["ii"]
        <= objective["iii"]
        <= objective["i"]
        <= objective["viii"]
        <= objective["vii"]
        <= objective["vi"]
    )
    assert min(total["ii"], total["iii"]) > 2 * total["i"]
    assert objective["xi"] >= objective["ix"]
    assert objective["i"] == pytest.approx(total["i"], abs=0.01)


def test_an_islanded_microgrid_runs_on_its_generator():
    table = dc.study("microgrid-wear", settings={"time.step": "24min", "limit_kw": 0, "backup.power_kw": 40}).table
    assert table.unserved_kwh.max() == 0
    assert table.energy_cost.min() > 0


def test_integration_rules_give_aaslids_table_4(shared, tmp_path):
    rows = "".join(f"{kw},{kw / (kw + 0.075 + 0.00108 * kw**2)}\n" for kw in (2.5, 5, 7.5, 12.5, 18.75, 25))
    (tmp_path / "converter.csv").write_text("power_kw,efficiency\n" + rows)
    cell = {"file": sorted(shared.glob("data/battery/*/cell-discharge-bitrode-*.csv")), "capacity_ah": 29}
    cell |= {"min_voltage_v": 3.2, "max_voltage_v": 4.15, "max_charge_a": 30, "max_discharge_a": 90}
    study = dc.study("integration-rules", settings={"cell": cell, "converter.file": tmp_path / "converter.csv"})
    errors_ah = study.table.interpolated_ah.to_numpy().reshape(3, 3)
    ratios = errors_ah / [[24.13, -1.172, -2.950], [3.856, -0.1670, -1.125], [0.1222, -0.003733, -0.1215]]
    assert (ratios > 0).all()
    assert np.abs(np.log2(ratios))[[0, 0, 1, 1, 2, 2, 2], [1, 2, 1, 2, 0, 1, 2]].max() < 1
    assert np.abs(errors_ah).argmin(axis=1).tolist() == [1, 1, 1]
    assert any("max_charge_a is 30 and the data end at 15.3" in note for note in study.summary["notes"])


def test_in_pv_smoothing_only_the_energy_model_breaks_the_cells_limits():
    study = dc.study("pv-smoothing", settings={"time.start": "2016-05-26T12:00:00", "time.duration": "4h"})
    summary, hourly = study.summary, study.table.ivq_sold_kw.to_numpy().reshape(4, 60)
    assert summary["ivq_voltage_beyond_v"] < 0.005 < 0.1 < summary["pe_voltage_beyond_v"]
    assert summary["ivq_charge_beyond_ah"] < 0.05 < 1 < summary["pe_charge_beyond_ah"]
    assert summary["ivq_clipped_kwh"] < summary["pe_clipped_kwh"] / 20
    assert np.ptp(hourly, axis=1).max() < 1e-3


def test_the_finite_input_battery_charges_when_power_is_cheap():
    study = dc.study("finite-input", settings={"time.duration": "24h"})
    power_kw, price = study.table.battery_kw, study.table.price
    assert set(power_kw.round(6)) == {-4.6, 0, 4.6}
    assert price[power_kw > 0].max() < price[power_kw < 0].min()
    assert study.summary["bill_without"] - study.summary["saved_bill_total"] == pytest.approx(study.summary["net_cost"])


def test_the_planner_that_knows_the_cell_is_clipped_least():
    settings = {"time.duration": "12h", "time.horizon": "12h", "planners": ["self-consumption", "lossless", "aaslid"]}
    table = dc.study("planner-vs-plant", settings=settings).table.set_index("planner")
    assert table.clipped_kwh["aaslid"] < table.clipped_kwh["lossless"] / 5
    assert table.wear_cost.to_numpy() == pytest.approx(4000 * table.life_used)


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
