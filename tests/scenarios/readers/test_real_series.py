"""Real exports, against the figures that come with them and against each other."""

import numpy as np
import pandas as pd
import pytest

import dercosim as dc

PRICE = {"unit": "EUR/MWh"}
CET = {"zone": "Europe/Brussels"}
PER_UNIT = {"unit": "pu", "zone": "UTC+1", "column": "Measurement"}
SYDNEY = {"unit": "kW", "zone": "Australia/Sydney"}
TARIFFS = [f"Electricity {n} (Dutch Users: {name} Tariff)" for n, name in ((1, "Low"), (2, "Normal"))]


@pytest.fixture
def read(shared):
    def read(pattern, **keys):
        (file,) = (shared / "data").glob(pattern)
        return dc.inspect(file, settings=keys)

    return read


def values(found):
    return found.table.set_index("time").value


# The file, its keys, its first time in UTC, the count of its own values, and their mean to the digits given.
@pytest.mark.parametrize(
    ("pattern", "keys", "first", "count", "mean"),
    [
        # Of its 8760 rows, one is in the hour that the clocks skip.
        ("backtest/dk1*/Market2021.csv", PRICE | CET | {"column": "SM_cleared"}, "2020-12-31 23:00", 8759, "88.2"),
        (
            "backtest/dk1*/Market2021.csv",
            PRICE | {"column": "SM_cleared", "zone": "UTC+1"},
            "2020-12-31 23:00",
            8760,
            "88.15",
        ),
        (
            "backtest/dk1*/Market2022.csv",
            PRICE | {"column": "SM_cleared", "zone": "UTC+1"},
            "2021-12-31 23:00",
            8760,
            "219.04",
        ),
        ("backtest/dk1*/Market2022.csv", PER_UNIT, "2021-12-31 23:00", 4272, None),
        ("backtest/dk1*/Wind*", PER_UNIT, "2020-12-31 23:00", 35040, "0.217"),
        ("backtest/dk1*/Solar*", PER_UNIT, "2020-12-31 23:00", 35040, "0.119"),
        ("backtest/dk-2022/*", {"column": "DK1 ImbalancePriceEUR"}, "2021-12-31 00:00", 8783, None),
        (
            "backtest/dk-2022/*",
            {"column": "ImbalancePriceDKK", "where.PriceArea": "DK2"},
            "2021-12-31 00:00",
            8783,
            None,
        ),
        ("backtest/fr-2022/Day*", {}, "2021-12-31 23:00", 8760, None),
        ("backtest/fr-2022/Imb*", {"column": "surplus"}, "2021-12-31 23:00", 17213, "258.71"),
        ("backtest/fr-2022/Imb*", {"column": "- Imbalance Price"}, "2021-12-31 23:00", 17213, "286.04"),
        ("backtest/iberia-2022/marginalpdbc", {"column": "Spain"}, "2021-12-31 23:00", 8760, "167.52"),
        ("backtest/iberia-2022/marginalpdbc", {"column": "Portugal"}, "2021-12-31 23:00", 8760, "167.89"),
        ("backtest/iberia-2022/Actual*", {"column": "Wind Onshore", "scale": 1e-3}, "2021-12-31 23:00", 8760, "1467.8"),
        ("backtest/iberia-2022/Actual*", {"column": "Solar", "scale": 1e-3}, "2021-12-31 23:00", 8760, "289.0"),
        ("prices/omie/*20230528.2", {"column": "Spain"}, "2023-05-27 22:00", 24, None),
        ("prices/omie/*20240331.1", {"column": "Spain"}, "2024-03-30 23:00", 23, None),
        ("prices/omie/*20240616.1", {"column": "Spain"}, "2024-06-15 22:00", 24, None),
        ("prices/omie/*20241027.1", {"column": "Spain"}, "2024-10-26 22:00", 25, None),
        ("prices/omie/*20250930.1", {"column": "Spain"}, "2025-09-29 22:00", 24, None),
        ("prices/omie/*20251001.1", {"column": "Spain"}, "2025-09-30 22:00", 96, None),
        ("prices/omie/*20251026.1", {"column": "Spain"}, "2025-10-25 22:00", 100, None),
        ("prices/omie/Precio*", {"column": "Spain"}, "2022-10-29 22:00", 25, None),
        ("prices/entsoe/ES/*", {}, "2023-12-31 23:00", 6647, None),
        ("prices/entsoe/FI/*", {}, "2023-12-31 23:00", 8784, None),
        ("prices/smard/*", {"column": "Deutschland/Luxemburg"}, "2024-02-29 23:00", 17544, None),
        ("prices/nordpool/*", {"column": "DK1"}, "2016-12-31 23:00", 8760, None),
        ("prices/octopus/*", {"column": "import"}, "2023-01-01 00:00", 17518, None),
        ("prices/esios/*", {}, "2019-12-31 23:00", 17543, None),
        ("prices/energinet/Elspot*", {"column": "SpotPriceEUR"}, "2024-08-28 22:00", 1681, None),
        ("prices/energinet/Regulating*", {"column": "ImbalancePriceEUR"}, "2024-10-02 22:00", 841, None),
        ("prices/energinet/Forecasts*", {"column": "ForecastDayAhead"}, "2024-02-29 23:00", 480, None),
        ("households/ausgrid/ausgrid*", {"column": ["GC", "CL"]}, "2012-06-30 14:00", 144, None),
        ("households/dsmr*/*", {"column": TARIFFS, "unit": "kWh"}, "2023-12-31 23:00", 8754, None),
        ("households/green*/*", {"where.block": 3, "zone": "America/Denver"}, "2025-10-19 06:00", 48, None),
        (
            "households/opsd/*",
            {"column": "DE_KN_residential3_freezer", "unit": "kWh", "cumulative": True},
            "2017-02-01 00:00",
            23,
            None,
        ),
        ("pvgis/pvgis_hourly*", {}, "2016-01-01 00:00", 14, None),
        (
            "substation/alliander/HAL.csv",
            {"column": "total_substation", "unit": "MW", "stamp": "end"},
            "2021-07-31 00:00",
            8832,
            None,
        ),
        ("substation/wpd/demand*", {"zone": "UTC", "scale": 1e-3}, "2017-11-03 00:00", 46704, "2.81"),
        ("substation/wpd/pv*", {"zone": "UTC", "column": "pv_power_mw"}, "2017-11-03 00:00", 46704 - 36, None),
    ],
)
def test_a_file_has_its_known_start_count_and_mean(read, pattern, keys, first, count, mean):
    found = read(pattern, **keys)
    assert found.table.time[0] == pd.Timestamp(first, tz="UTC")
    assert f" {count:,} values" in found.facts["Range"]
    if mean:
        assert f"{float(found.facts['Mean'].split()[0]):.{len(mean.partition('.')[2])}f}" == mean


@pytest.mark.parametrize(
    ("pattern", "keys", "energy_kwh"),
    [
        ("households/ausgrid/customer*", SYDNEY | {"column": "GC"}, 5938),
        ("households/ausgrid/customer*", SYDNEY | {"column": "GG"}, 1296),
        ("households/enphase/*", CET | {"column": "Energy Produced"}, 10255),
        ("households/enphase/*", CET | {"column": "Energy Consumed"}, 10014),
        ("households/home*/*", {"unit": "kWh", "cumulative": True, "max_gap": "12d"}, 8913.052 - 5051.030),
        ("pvgis/Timeseries*", {}, 3387),
    ],
)
def test_a_file_has_its_known_energy(read, pattern, keys, energy_kwh):
    total = read(pattern, **keys).facts["Mean"].split("; ")[1].split()[0]
    assert float(total.replace(",", "")) == pytest.approx(energy_kwh, abs=0.5)


@pytest.mark.parametrize(
    ("pattern", "keys", "count"),
    [("prices/entsoe/ES/*", {}, 242), ("prices/entsoe/FI/*", {}, 725), ("prices/octopus/*", {"column": "import"}, 215)],
)
def test_a_file_has_its_known_negative_prices(read, pattern, keys, count):
    assert (values(read(pattern, **keys)) < 0).sum() == count


@pytest.mark.parametrize(
    ("name", "extremes_mw", "share"), [("HAL", [-9.7, 8.02], 0.18), ("OWD", [-54.32, 20.62], 0.27)]
)
def test_a_substation_has_its_known_reverse_flow(read, name, extremes_mw, share):
    found = read(f"substation/alliander/{name}.csv", column="total_substation", unit="MW")
    assert (values(found).agg(["min", "max"]) / 1e3).tolist() == pytest.approx(extremes_mw)
    assert (values(found) < 0).mean() == pytest.approx(share, abs=0.005)
    assert "may mark ends" in found.notes[0]


@pytest.mark.parametrize(
    ("one", "other", "hours"),
    [
        (("prices/omie", "Spain"), ("prices/entsoe/ES/*", None), 47),
        (("prices/omie/Precio*", "Portugal"), ("backtest/iberia-2022/marginalpdbc/*1030.1", "Portugal"), 25),
        (("prices/smard/*", "Dänemark 2"), ("prices/energinet/Elspot*", "SpotPriceEUR"), 1681),
    ],
)
def test_publishers_agree_hour_by_hour_across_changes_of_the_clocks(read, one, other, hours):
    both = pd.concat([values(read(file, column=column)) for file, column in (one, other)], axis=1, join="inner")
    assert len(both) == hours
    np.testing.assert_allclose(*both.to_numpy().T, atol=0.011)


def test_a_fixed_offset_lines_up_with_a_file_in_utc(read):
    ours = values(read("backtest/dk1*/Market2022.csv", column="BM_Up_cleared", zone="UTC+1", **PRICE))
    theirs = values(read("backtest/dk-2022/*", column="DK1 BalancingPowerPriceUpEUR"))
    assert ((ours - theirs).dropna().abs() < 0.5).mean() > 0.985


def test_a_thousands_point_is_no_decimal_point(read):
    assert any(
        1022.27 in values(read("prices/smard/*", column=zone)).round(2).tolist() for zone in ("Ungarn", "Slowenien")
    )


def test_two_registers_and_an_interleaved_hour_make_one_series(read, shared):
    found = read("households/fluvius/*", **CET, blank=0, where={"Register": ["Afname Dag", "Afname Nacht"]})
    (file,) = (shared / "data/households/fluvius").iterdir()
    rows = pd.read_csv(file, sep=";", decimal=",").query("Register.str.startswith('Afname')")
    assert found.table.time.tolist() == pd.date_range("2021-10-11 22:00Z", periods=3848 // 2, freq="15min").tolist()
    assert found.table.value.sum() / 4 == pytest.approx(rows.Volume.sum())


def test_pv_from_irradiance_is_near_pvgiss_own(read):
    theirs, ours = (
        values(read("pvgis/Timeseries*", **keys)) for keys in ({}, {"column": "G(i)", "panels": {}, "scale": 4})
    )
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.05)
    assert ours.corr(theirs) > 0.999
