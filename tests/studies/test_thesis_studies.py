"""The studies of chapters 4 to 6 show the trends that the thesis found. Its inputs are lost."""

import numpy as np
import pandas as pd
import pytest

import dercosim as dc

COARSE = {"scenario.time.step": "2h"}


def test_along_the_front_sites_lose_as_the_grid_gains():
    """This is the trend of section 4.5.1."""
    study = dc.study("pareto", settings=COARSE | {"points": 6})
    assert (np.diff(study.table.site_gain_loss) > -0.02).all()
    assert (np.diff(study.table.grid_gain_loss) < 0.005).all()
    assert study.summary["site_gain_loss"] == pytest.approx(study.summary["grid_gain_loss"], abs=0.03)


@pytest.mark.slow
def test_control_beats_self_consumption_on_cost_and_voltage():
    table = dc.study("grid-control", settings=COARSE | {"skies": 1}).table
    assert len(table) == 13
    assert table.none_drop_pu.max() > 0.1 >= table.perfect_drop_pu.max() - 2e-4
    assert (table.perfect_saving > 0).all()
    last = table.iloc[-1]
    assert last.perfect_net_cost < min(last.no_update_net_cost, last.updated_net_cost)


def test_a_lower_voltage_cap_raises_the_weight_and_the_curtailment():
    table = dc.study("relaxation", settings={"scenario.time.step": "3h", "v_max": [1.1, 1.01]}).table
    assert table.raised_weight[0] == 0.5 < table.raised_weight[1]
    assert table.admm_curtailed_kwh[0] < 1 < table.admm_curtailed_kwh[1]
    assert (table.lower_bound <= table.admm_cost + 0.02).all()
    assert (table.admm_cost <= table.raised_cost + 0.05).all()
    assert max(table.raised_max_vm_pu[1], table.admm_max_vm_pu[1]) < 1.0102


def test_an_unforeseen_import_needs_a_reserve_and_an_unforeseen_export_the_secondary_controller():
    load_kw = pd.Series(480.0, pd.date_range("2016-05-23", "2016-05-27", freq="15min", tz="Europe/Berlin"))
    load_kw["2016-05-25 19:00":"2016-05-25 19:15"] = 540  # 20 kWh beyond the limit of 500 kW
    load_kw["2016-05-25 19:30":"2016-05-25 19:45"] = -300  # 50 kWh beyond that of −200 kW
    settings = {"time.start": "2016-05-25T15:00:00", "time.duration": "5h", "time.horizon": "1h", "past_days": 1}
    table = dc.study(
        "flywheel", settings=settings | {"net_load": load_kw, "reserve_socs": [0, 0.4], "reserve_froms": []}
    ).table
    assert table.case.tolist()[:2] == ["no control", "MPC alone"]
    assert table.import_violation_kwh.tolist() == pytest.approx([20, 20, 20, 0], abs=0.6)
    assert table.export_violation_kwh.tolist()[:2] == pytest.approx([50, 50], abs=0.1)
    # The controller acts one sample late, and an empty flywheel takes only 17 kW at first.
    assert 100 * 30 / 3600 <= table.export_violation_kwh[3] < table.export_violation_kwh[2] < 5


def test_the_lexicographic_objective_has_the_least_peak_and_an_energy_between_the_others():
    """This is the order in Table 5.2."""
    table = dc.study(
        "flywheel-objectives", settings={"time.step": "6min", "time.mpc_step": "6min", "time.secondary_step": "6min"}
    ).table.set_index("case")
    peak_kw = table.peak_violation_kw
    energy_kwh = table.violation_kwh
    assert peak_kw["lexicographic"] == pytest.approx(peak_kw["peak"], abs=0.1)
    assert peak_kw["peak"] < peak_kw["energy"] / 2
    assert energy_kwh["energy"] < energy_kwh["lexicographic"] < energy_kwh["peak"]


@pytest.mark.parametrize("plant", ["wind", "pv"])
@pytest.mark.slow_after(1)
def test_no_strategy_beats_the_ideal_one(plant):
    """This is the order in Tables 6.1 and 6.2."""
    study = dc.study("bidding", settings={"plant": plant, "time.duration": "4d", "battery.segments": 10})
    profits = [study.summary[f"{name}_profit"] for name in ("base", "deterministic", "stochastic", "real_time")]
    assert study.summary["ideal_profit"] > max(profits)
    assert study.summary["ideal_imbalance_cost"] == pytest.approx(0, abs=0.1)
    assert study.summary["base_wear_cost"] == 0 < study.summary["ideal_wear_cost"]
    assert len(study.table) == 4


def test_the_back_test_joins_real_files_of_different_clocks(shared):
    """On its first day the plant has no bid, so its profit follows by hand from the rows of the two files."""
    folder = shared / "data/backtest/dk1-hydesign"
    settings = {"plant": "pv", "time.start": "2021-06-20", "time.zone": "Europe/Copenhagen", "time.duration": "24h"}
    settings["generation"] = {
        "file": folder / "Solardata2021_15min.csv",
        "column": "Measurement",
        "unit": "pu",
        "scale": 1,
        "zone": "UTC+1",
    }
    settings["price"] = {
        "file": folder / "Market2021.csv",
        "column": "SM_cleared",
        "unit": "EUR/MWh",
        "zone": "Europe/Copenhagen",
    }
    first = 24 * 170  # the row of 20 June at midnight, which in summer is an hour late in the generation
    power = np.loadtxt(
        settings["generation"]["file"], delimiter=",", skiprows=1 + 4 * (first - 1), max_rows=96, usecols=1
    )
    price = np.loadtxt(settings["price"]["file"], delimiter=",", skiprows=1 + first, max_rows=24, usecols=4)
    summary = dc.study("bidding", settings=settings | {"real_time": False}).summary
    assert summary["base_profit"] == pytest.approx(
        power.reshape(24, 4).mean(axis=1) @ price.clip(min=0) / 1e3, rel=1e-3
    )
