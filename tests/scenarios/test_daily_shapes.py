"""Daily shapes, a market without a day-ahead price, and a scenario on a fixed offset."""

import datetime as dt
import tomllib

import jsonschema
import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.storage import archive
from dercosim.tools.schema import json_schema

from support.series_files import fitted, saved

ZONE = "Europe/Madrid"
HOURLY = list(range(24))
SCENARIO = """
time = { start = 2025-10-25T12:00:00, zone = "Europe/Madrid", step = "1h", duration = "25h", horizon = "4h" }
record.checkpoint = "2h"
coordinator.kind = "local"

[market]
import_price = { "7:00" = 0.3, "22:00" = 0.1 }
export_price = 0.05

[[prosumers]]
name = "home"
load = [1, 2, 3, 4]
"""


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25", "2024-02-28"])
@pytest.mark.parametrize("zone", [ZONE, "Australia/Lord_Howe", "Asia/Kathmandu", "America/Santiago"])
@pytest.mark.parametrize("step_s", [300, 3600, 21_600])
def test_a_list_repeats_by_the_local_clock(day, zone, step_s):
    minutes = pd.date_range(day, periods=10 * 1440, freq="min", tz=zone)
    expected = minutes.hour.to_numpy().reshape(-1, step_s // 60).mean(axis=1)
    assert fitted(HOURLY, day, len(expected), zone=zone, step_s=step_s).values == pytest.approx(expected)


def test_a_table_holds_each_value_until_the_next_time_and_over_midnight():
    found = fitted({dt.time(22): 1, "6:30": 3}, "2025-06-01", 24, zone=ZONE)
    assert found.values.tolist() == [1] * 6 + [2] + [3] * 15 + [1] * 2


def test_a_list_that_might_be_several_days_is_noted():
    assert fitted(np.ones(48), "2025-06-01", 1).notes == ["its 48 values are one day in steps of 30min"]


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ([1] * 25, "has 25 values, which do not divide a day"),
        ([], "has 0 values"),
        ([1, "2"], "must hold only numbers, not '2'"),
        ([1, float("nan")], "must hold only numbers"),
        ({"24:00": 1}, "keys must be times"),
        ({"7:00": 1, "07:00": 2}, "names a time twice"),
    ],
)
def test_a_bad_shape_is_refused_under_its_key(shape, message, tmp_path):
    with pytest.raises(dc.InputError, match=f"prosumers.home.load: .*{message}"):
        dc.check(saved(tmp_path, SCENARIO, "s.toml"), settings={"prosumers.home.load": shape})


@pytest.mark.parametrize(
    "lines",
    [
        ["time,kW", *(f"{hour:02}:00,{hour}" for hour in HOURLY)],
        ["time,kW", *(f"{hour:02}:00,{hour}" for hour in HOURLY), "24:00,0"],
        ["time,kW", *(f"{hour:02}:00,{hour}" for hour in np.roll(HOURLY, -6))],
        ["time,kW", *(f"{hour + 1}:00,{hour}" for hour in HOURLY)],
        ["time,kW", *(f"{(hour + 1) % 24}:00,{hour}" for hour in HOURLY)],
        ["Table 3: a synthetic load", "Hour,Load (kW)", *(f"{hour + 1},{hour}" for hour in HOURLY)],
        ["Time (h),Day-ahead load (kW)", *(f"{hour},{hour}" for hour in HOURLY)],
        ["Hour of day;kWh", *(f"{hour};{hour},0" for hour in HOURLY)],
        ["Period,kWh", *(f"{half + 1},{half // 2 / 2}" for half in range(48))],
        ["Slot,kW", *(f"{hour:02}:00-{hour + 1:02}:00,{hour}" for hour in HOURLY)],
        ["From,To,kW", *(f"{hour:02}:00,{(hour + 1) % 24:02}:00,{hour}" for hour in HOURLY)],
        ["kW,time", *(f"{hour},{dt.time(hour):%I %p}" for hour in HOURLY)],
    ],
    ids=lambda lines: f"{lines[0]} {lines[-1]}",
)
def test_a_file_of_times_of_day_repeats_by_the_local_clock(lines, tmp_path):
    file = saved(tmp_path, lines)
    found = fitted({"file": file, "cumulative": False}, "2025-10-25", 72, zone=ZONE)
    assert found.values.tolist() == pd.date_range("2025-10-25", periods=72, freq="h", tz=ZONE).hour.tolist()
    assert found.notes == ["it has no dates, so it repeats every day by the clock of Europe/Madrid"]
    assert dc.inspect(file, settings={"cumulative": False}).facts["Range"].startswith("00:00 to 24:00")


@pytest.mark.parametrize(
    "rows", [["07:00,3", "22:00,1"], ["07:00-22:00,3", "22:00-07:00,1"], ["0:00,1", "7:00,3", "22:00,1"]]
)
def test_a_file_of_a_few_times_is_a_tariff(rows, tmp_path):
    found = fitted({"file": saved(tmp_path, ["time,EUR/kWh", *rows])}, "2025-06-01", 24, zone=ZONE, quantity="price")
    assert found.values.tolist() == [1] * 7 + [3] * 15 + [1] * 2


def test_a_file_of_times_of_day_keeps_its_own_zone_and_its_gaps(tmp_path):
    file = saved(tmp_path, ["Time (UTC),kW", *(f"{hour}:00,{hour}" for hour in range(6, 20))])
    values = fitted({"file": file}, "2025-06-01", 24, zone=ZONE).values
    np.testing.assert_array_equal(values, [np.nan] * 8 + list(range(6, 20)) + [np.nan] * 2)


def test_times_of_several_days_without_dates_are_refused(tmp_path):
    with pytest.raises(dc.InputError, match="more than one row for 00:00, and no column of dates"):
        dc.inspect(saved(tmp_path, ["time,kW", "00:00,1", "12:00,2", "00:00,3", "12:00,4"]))


def test_shapes_are_stored_with_a_result_and_resumed(tmp_path, monkeypatch):
    file, out = saved(tmp_path, SCENARIO, "s.toml"), tmp_path / "out"
    hours = pd.date_range("2025-10-25 12:00", periods=25, freq="h", tz=ZONE).hour
    bill = ((1 + hours // 6) * np.where((hours >= 7) & (hours < 22), 0.3, 0.1)).to_numpy().sum()

    def take_and_break(self, step, states, take=archive.FolderArchive.take):
        take(self, step, states)
        if step >= 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(archive, "_PATIENCE_S", -1)
        patch.setattr(archive.FolderArchive, "take", take_and_break)
        with pytest.raises(KeyboardInterrupt):
            dc.run(file, out)
    assert 0 < dc.load(out).summary["steps"] < 25
    with pytest.raises(dc.InputError, match="other inputs"):
        dc.run(file, out, resume=True, settings={"prosumers.home.load": [4, 3, 2, 1]})
    assert dc.run(out / "scenario.toml", out, resume=True).summary["total_cost"] == pytest.approx(bill)
    stored = tomllib.loads((out / "scenario.toml").read_text())
    assert stored["market"]["import_price"] == {"07:00": 0.3, "22:00": 0.1}
    assert stored["prosumers"][0]["load"] == [1, 2, 3, 4]


def test_the_schema_allows_both_forms():
    document = tomllib.loads(SCENARIO)
    document["time"]["start"] = "2025-10-25T12:00:00"
    validator = jsonschema.Draft202012Validator(json_schema())
    assert validator.is_valid(document)
    document["market"]["import_price"] = {"noon": 0.3}
    assert not validator.is_valid(document)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"market.export_price": None}, "exports are priced by it; add it, or set market.export_price"),
        ({"market": {"periods": [{"end": "12:00", "import_price": 1, "export_price": 0}]}}, "imports and exports"),
        ({"producers": [{"name": "wind", "power": 5, "inverter_kva": 5}]}, "producers sell at it"),
    ],
)
def test_the_day_ahead_price_is_asked_for_by_what_uses_it(settings, message, tmp_path):
    with pytest.raises(dc.InputError, match=f"market.day_ahead: is missing, and .*{message}"):
        dc.check(saved(tmp_path, SCENARIO, "s.toml"), settings=settings)


def test_periods_that_price_every_hour_need_no_day_ahead_price(tmp_path):
    settings = {"market": {"periods": [{"import_price": 0.2, "export_price": 0}]}, "time.duration": "2h"}
    summary = dc.run(saved(tmp_path, SCENARIO, "s.toml"), settings=settings).summary
    assert summary["total_cost"] == pytest.approx(2 * 3 * 0.2)
    assert any("results show it as 0" in note for note in summary["notes"])


@pytest.mark.parametrize(("zone", "start"), [("UTC+1", "2025-10-25 11:00"), ("utc-3:30", "2025-10-25 15:30")])
def test_a_fixed_offset_is_a_zone_all_through_a_run_and_its_report(zone, start, tmp_path):
    settings = {"time.zone": zone, "time.duration": "13h"}
    result = dc.run(saved(tmp_path, SCENARIO, "s.toml"), tmp_path / "out", settings=settings)
    assert result.sites.time[0] == pd.Timestamp(start, tz="UTC")
    assert result.sites.load_kw.tolist() == [3] * 6 + [4] * 6 + [1]
    assert "2025-10-25 12:00 to 2025-10-26 01:00 UTC" in str(dc.load(tmp_path / "out"))
    assert "2025-10-25 12:00:00" in dc.report(tmp_path / "out").read_text()
    assert isinstance(dc.check(tmp_path / "out"), list)
