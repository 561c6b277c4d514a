"""Synthetic files in AEMO's layouts, which keep UTC+10 while Sydney's clocks change."""

import numpy as np
import pandas as pd
import pytest

import dercosim as dc

from support.series_files import fitted, saved

MARKET_TIME = "Etc/GMT-10"
DAYS = ["2024-02-28", "2024-04-06", "2024-10-05"]  # before a leap day, and before each change of the clocks


def intervals(day, minutes):
    return pd.date_range(day, periods=3 * 1440 // minutes, freq=f"{minutes}min", tz=MARKET_TIME)


def price_and_demand(ends, prices):
    rows = (f"NSW1,{end:%Y/%m/%d %H:%M:%S},7000.5,{price},TRADE" for end, price in zip(ends, prices, strict=True))
    return ["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", *rows]


@pytest.mark.parametrize("day", DAYS)
def test_price_and_demand_read_back(day, tmp_path):
    starts = intervals(day, 5)
    prices = np.random.default_rng(0).normal(80, 90, len(starts)).round(2)
    file = saved(tmp_path, price_and_demand(starts + pd.Timedelta("5min"), prices))
    found = dc.inspect(file, column="RRP")
    assert (found.facts["Layout"], found.facts["Unit"]) == ("AEMO price and demand", "AUD/MWh")
    assert found.table.time.tolist() == starts.tolist()
    assert found.table.value.tolist() == pytest.approx(prices)
    assert set(dc.inspect(file, column="demand").table.value) == {7_000_500}


def test_a_summer_hour_in_sydney_is_an_hour_earlier_in_the_market(tmp_path):
    ends = pd.date_range("2025-01-15 00:30", periods=4, freq="30min")
    source = {"file": saved(tmp_path, price_and_demand(ends, [40, 60, 700, 900])), "column": "price"}
    found = fitted(source, "2025-01-15 01:00", 2, zone="Australia/Sydney", quantity="price", currency="AUD")
    assert found.values == pytest.approx([0.05, 0.8])


def test_months_of_half_hours_and_of_five_minutes_join_up(tmp_path):
    saved(tmp_path, price_and_demand(pd.date_range(end="2021-10-01", periods=48, freq="30min"), [10] * 48), "09.csv")
    saved(tmp_path, price_and_demand(pd.date_range("2021-10-01 00:05", periods=288, freq="5min"), [30] * 288), "10.csv")
    keys = {"zone": MARKET_TIME, "quantity": "price", "currency": "AUD"}
    found = fitted({"file": tmp_path, "column": "RRP"}, "2021-09-30", 48, **keys)
    assert found.values == pytest.approx([0.01] * 24 + [0.03] * 24)


def channel(nmi, suffix, unit, starts, values):
    minutes = (starts[1] - starts[0]).seconds // 60
    days = zip(starts.normalize().unique(), np.reshape(values, (-1, 1440 // minutes)), strict=True)
    records = [f"300,{day:%Y%m%d},{','.join(map(str, row))},A,,,20241101000000," for day, row in days]
    return [f"200,{nmi},E1B1,{suffix},{suffix},N1,77,{unit},{minutes},", *records]


@pytest.mark.parametrize("day", DAYS)
def test_nem12_channels_of_different_steps_and_units_read_back(day, tmp_path):
    """One meter has its imports in kWh a half-hour, and its exports in Wh every five minutes."""
    rng = np.random.default_rng(0)
    halves = intervals(day, 30)
    fives = intervals(day, 5)
    import_kwh = rng.uniform(0, 2, len(halves)).round(3)
    export_wh = rng.integers(0, 400, len(fives))
    lines = ["100,NEM12,202411010000,FROM,TO", *channel("6000000001", "E1", "KWH", halves, import_kwh)]
    lines += [*channel("6000000001", "B1", "WH", fives, export_wh), "500,O,S01,20241101000000,", "900"]
    file = saved(tmp_path, lines)
    for column, starts, power_kw in ("E1", halves, 2 * import_kwh), ("B1", fives, 0.012 * export_wh):
        found = dc.inspect(file, column=column)
        assert found.facts["Layout"] == "NEM12"
        assert found.table.time.tolist() == starts.tolist()
        assert found.table.value.tolist() == pytest.approx(power_kw)


def test_nem12_values_of_null_quality_are_missing_and_meters_are_told_apart(tmp_path):
    starts = intervals("2024-06-01", 30)
    head, first, second, third = channel("6000000001", "E1", "kWh", starts, [1] * 144)
    lines = [head, first.replace(",A,", ",V,"), "400,1,10,A,,", "400,11,20,N,,", "400,21,48,S14,,"]
    lines += [second.replace(",A,", ",N,"), third, *channel("6000000002", "E1", "kWh", starts, [2] * 144), "900"]
    file = saved(tmp_path, lines)
    with pytest.raises(dc.InputError, match="one of 6000000001, 6000000002"):
        dc.inspect(file)
    found = dc.inspect(file, settings={"where.NMI": "6000000001"})
    assert found.table.time.tolist() == starts.delete([*range(10, 20), *range(48, 96)]).tolist()


@pytest.mark.parametrize("minutes", [15, 60])
def test_a_nem12_day_with_another_count_of_values_is_refused(minutes, tmp_path):
    head, *days = channel("6000000001", "E1", "kWh", intervals("2024-06-01", 30), [1] * 144)
    with pytest.raises(dc.InputError, match=f"line 2: it does not hold the {1440 // minutes} values"):
        dc.inspect(saved(tmp_path, [head.replace(",30,", f",{minutes},"), *days]))
