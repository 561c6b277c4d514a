"""The studies of the battery planners show the patterns that their papers found. Most of their inputs are lost."""

import numpy as np
import pytest

import dercosim as dc


@pytest.mark.slow
def test_the_wear_budget_has_silvas_pattern():
    """Without the cap the battery wears more than the cap allows, as in Tables I and II of Silva et al. 2022."""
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
    free = study.table[::2]
    capped = study.table[1::2]
    assert len(study.table) == 8
    # By hand from the text of Silva et al. 2022: 30% of 5 MWh over ten years is 0.41096 kWh a day.
    assert study.summary["daily_cap_kwh"] == pytest.approx(0.41096 / 4, abs=1e-5)
    assert capped.capacity_lost_kwh.max() <= 1.02 * study.summary["daily_cap_kwh"] < free.capacity_lost_kwh.max()


def test_microgrid_wear_has_tenfens_pattern():
    """The pattern is that of Table 2 of Tenfen et al. 2016, whose cases are numbered alike."""
    table = dc.study("microgrid-wear", settings={"time.step": "12min"}).table
    table.index = table.case.str.split().str[0]
    objective = table.objective
    total = table.total_cost
    assert objective[["ii", "iii", "i", "viii", "vii", "vi"]].is_monotonic_increasing
    assert min(total["ii"], total["iii"]) > 2 * total["i"]
    assert objective["xi"] >= objective["ix"]
    assert objective["i"] == pytest.approx(total["i"], abs=0.01)


def test_an_islanded_microgrid_runs_on_its_generator():
    table = dc.study("microgrid-wear", settings={"time.step": "24min", "limit_kw": 0, "backup.power_kw": 40}).table
    assert table.unserved_kwh.max() == 0
    assert table.energy_cost.min() > 0


def test_integration_rules_give_aaslids_table_4(shared, tmp_path):
    """The cell data are those that Aaslid et al. 2020 cite. They give no converter losses, so these are assumed."""
    rows = "".join(f"{kw},{kw / (kw + 0.075 + 0.00108 * kw**2)}\n" for kw in (2.5, 5, 7.5, 12.5, 18.75, 25))
    (tmp_path / "converter.csv").write_text("power_kw,efficiency\n" + rows)
    cell = {"file": sorted(shared.glob("data/battery/*/cell-discharge-bitrode-*.csv")), "capacity_ah": 29}
    cell |= {"min_voltage_v": 3.2, "max_voltage_v": 4.15, "max_charge_a": 30, "max_discharge_a": 90}
    study = dc.study("integration-rules", settings={"cell": cell, "converter.file": tmp_path / "converter.csv"})
    # Table 4. Its rows are steps of 30, 10 and 1 min, and its columns the forward, trapezoidal and backward rules.
    published_ah = [[24.13, -1.172, -2.950], [3.856, -0.1670, -1.125], [0.1222, -0.003733, -0.1215]]
    errors_ah = study.table.interpolated_ah.to_numpy().reshape(3, 3)
    ratios = errors_ah / published_ah
    assert (ratios > 0).all()
    # The size of the forward rule's error at 30 and 10 min depends on which local optimum is found, and so on the
    # phase of the sine wave, which the paper does not give. Those two must still be the worst at their step.
    is_comparable = np.ones((3, 3), dtype=bool)
    is_comparable[:2, 0] = False
    assert ((ratios > 0.5) & (ratios < 2))[is_comparable].all()
    assert np.abs(errors_ah[:2]).argmax(axis=1).tolist() == [0, 0]
    assert (np.diff(np.abs(errors_ah), axis=0) < 0).all()  # under every rule, a shorter step errs less
    assert np.abs(errors_ah).argmin(axis=1).tolist() == [1, 1, 1]
    assert any("max_charge_a is 30 and the data end at 15.3" in note for note in study.summary["notes"])


def test_in_pv_smoothing_only_the_energy_model_breaks_the_cells_limits():
    study = dc.study("pv-smoothing", settings={"time.start": "2016-05-26T12:00:00", "time.duration": "4h"})
    summary = study.summary
    hourly = study.table.ivq_sold_kw.to_numpy().reshape(4, 60)
    assert summary["ivq_voltage_beyond_v"] < 0.005 < 0.1 < summary["pe_voltage_beyond_v"]
    assert summary["ivq_charge_beyond_ah"] < 0.05 < 1 < summary["pe_charge_beyond_ah"]
    assert summary["ivq_clipped_kwh"] < summary["pe_clipped_kwh"] / 20
    assert np.ptp(hourly, axis=1).max() < 1e-3


def test_the_finite_input_battery_charges_when_power_is_cheap():
    study = dc.study("finite-input", settings={"time.duration": "24h"})
    power_kw = study.table.battery_kw
    price = study.table.price
    assert set(power_kw.round(6)) == {-4.6, 0, 4.6}
    assert price[power_kw > 0].max() < price[power_kw < 0].min()
    assert study.summary["bill_without"] - study.summary["saved_bill_total"] == pytest.approx(study.summary["net_cost"])


def test_the_planner_that_knows_the_cell_is_clipped_least():
    settings = {"time.duration": "12h", "time.horizon": "12h", "planners": ["self-consumption", "lossless", "aaslid"]}
    table = dc.study("planner-vs-plant", settings=settings).table.set_index("planner")
    assert table.clipped_kwh["aaslid"] < table.clipped_kwh["lossless"] / 5


def test_one_discharge_wears_half_of_the_published_cycle():
    """Tziovani 2023 gives 0.019% of a battery's life for a full cycle 60% deep, under eq. 6.9. It is 0.018577%."""
    settings = {"time.duration": "12h", "planners": ["self-consumption"], "load": 1, "generation": 0}
    settings |= {"battery.plant": "linear", "battery.initial_soc": 0.7, "battery.min_soc": 0.1}
    row = dc.study("planner-vs-plant", settings=settings).table.iloc[0]
    assert row.final_kwh == pytest.approx(1)
    assert row.life_used == pytest.approx(0.018577e-2 / 2, rel=1e-4)
    assert row.wear_cost == pytest.approx(0.37154, rel=1e-4)  # that share of 10 kWh at 400 EUR a kWh
