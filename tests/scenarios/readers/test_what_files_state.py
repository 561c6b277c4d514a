"""Units, zones, ends and calendars that synthetic tables state in their headings, titles and other columns."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dercosim as dc

from support.series_files import fitted, saved

ROWS = ["2022-06-15 00:00,4", "2022-06-15 01:00,2"]


def utc(*times):
    return [pd.Timestamp(time, tz="UTC") for time in times]


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("Price (cent EUR/kWh)", 40),
        ("Price [Euro cent / kWh]", 40),
        ("Use (K Wh)", 4),
        ("Use (M Wh)", 4000),
        ("Use (in MWh)", 4000),
        ("Use (net energy in kilowatt-hours)", 4),
        ("Price (incl. VAT p/kWh)", 40),
        ("PV (AC W)", 0.004),
        ("Sun (kW/m2)", 4000),
    ],
)
def test_a_unit_is_the_whole_of_its_bracket(heading, value, tmp_path):
    found = dc.inspect(saved(tmp_path, [f"time,{heading}", *ROWS]), zone="UTC")
    assert found.table.value[0] == pytest.approx(value)


@pytest.mark.parametrize(
    "heading",
    [
        "Use (Tsd. kWh)",
        "Use [1000 kWh]",
        "Use (lakh kWh)",
        "Use (kWh) x1000",
        "Use in thousand kWh",
        "Use K Wh",
        "Use (m Wh)",
        "Use (kWh) (tausend)",
        "Price cent EUR/kWh",
    ],
)
def test_a_unit_that_is_not_understood_is_asked_for_and_the_answer_obeyed(heading, tmp_path):
    file = saved(tmp_path, [f"time,{heading}", *ROWS])
    with pytest.raises(dc.InputError, match="set `unit`"):
        dc.inspect(file, zone="UTC")
    assert dc.inspect(file, zone="UTC", unit="MWh").table.value.tolist() == [4000, 2000]


def test_a_column_is_named_without_a_unit_that_is_not_understood(tmp_path):
    file = saved(tmp_path, ["time,Use (Tsd. kWh),Other", *(f"{row},0" for row in ROWS)])
    assert dc.inspect(file, column="use", zone="UTC", unit="MWh").table.value[0] == 4000


@pytest.mark.parametrize("title", ["# pv in MW", "All values are in MW.", "Unit: MW", "Einheit,MW"])
def test_a_title_gives_the_unit_unless_the_key_overrules_it(title, tmp_path):
    file = saved(tmp_path, [title, "time,pv", *ROWS])
    assert dc.inspect(file, zone="UTC").table.value[0] == 4000
    overruled = dc.inspect(file, zone="UTC", unit="kW")
    assert overruled.table.value[0] == 4
    assert "its title says MW" in overruled.notes[0]


@pytest.mark.parametrize("title", ["Plant size in MW", "pv in MW x1000", "pv in Tsd. kW", "Unit 3 of 5 MW"])
def test_other_words_of_a_title_give_no_unit(title, tmp_path):
    with pytest.raises(dc.InputError, match="is not stated"):
        dc.inspect(saved(tmp_path, [title, "time,pv", *ROWS]), zone="UTC")


def two_clocks(folder, first, second, title="", zones=("UTC", "Europe/Paris")):
    """Six hours across the autumn change of the clocks, with the UTC hour as the value."""
    times = pd.date_range("2025-10-25 22:00", periods=6, freq="h", tz="UTC")
    rows = [f"{t.tz_convert(zones[0]):%F %R},{t.tz_convert(zones[1]):%F %R},{t.hour}" for t in times]
    return saved(folder, [title, f"{first},{second},pv (kW)", *rows])


@pytest.mark.parametrize(
    ("first", "second", "title", "time"),
    [
        ("time", "local_time", "# time in UTC, local_time in Europe/Paris", None),
        ("time", "local_time", "# time in UTC, local_time in Europe/Paris", "time"),
        ("time", "local_time", "# time in UTC, local_time in Europe/Paris", "local_time"),
        ("time", "local_time", "", "time"),
        ("stamp", "Time (CET/CEST)", "", "stamp"),
        ("time_utc", "time", "", "time"),
        ("when", "other", "All timestamps are in UTC", "when"),
    ],
)
def test_a_zone_comes_from_a_comment_or_a_second_column(first, second, title, time, tmp_path):
    source = {"file": two_clocks(tmp_path, first, second, title), "time": time}
    found = fitted(source, "2025-10-26", 6, zone="Europe/Paris")
    assert found.values.tolist() == [22, 23, 0, 1, 2, 3]
    assert found.notes == []


def test_a_second_column_of_other_times_gives_no_zone(tmp_path):
    file = saved(tmp_path, ["time,issued_utc,pv (kW)", *(f"2025-06-03 1{h}:00,2025-06-03 0{h}:00,{h}" for h in (2, 3))])
    found = fitted({"file": file, "time": "time"}, "2025-06-03 12:00", 2, zone="Europe/Paris")
    assert found.values.tolist() == [2, 3]
    assert "taken to be in Europe/Paris" in found.notes[0]


def test_local_standard_time_has_no_summer_time(tmp_path):
    found = fitted({"file": saved(tmp_path, ["Time (LST),kW", *ROWS])}, "2022-06-15 01:00", 2, zone="America/Denver")
    assert found.values.tolist() == [4, 2]
    assert "taken to be in UTC-07:00" in found.notes[0]


def test_a_run_notes_each_zone_that_it_assumed(tmp_path):
    """The series that has a `zone` key gets no note."""
    file = saved(tmp_path, ["time,load (kW)", *ROWS])
    hours = pd.date_range("2022-06-15", periods=2, freq="h")
    scenario = dc.Scenario(
        time=dc.Time(start="2022-06-15T00:00", zone="Europe/Madrid", step="1h", duration="2h"),
        market=dc.Market(day_ahead=pd.Series(0.1, hours)),
        prosumers=[
            dc.Prosumer(name="a", load={"file": file}),
            dc.Prosumer(name="b", load={"file": file, "zone": "CET"}),
        ],
        coordinator={"kind": "none"},
    )
    notes = [note for note in dc.run(scenario).summary["notes"] if "taken to be in Europe/Madrid" in note]
    assert [note.split(":")[0] for note in notes] == ["market.day_ahead", "prosumers.a.load"]


@pytest.mark.parametrize(
    ("title", "first"),
    [
        ("Means over the interval that ends at each stamp", "2022-06-14 23:00"),
        ("Timestamps mark the end of the interval", "2022-06-14 23:00"),
        ("Values are hour-ending", "2022-06-14 23:00"),
        ("Values for the billing period ending 30 June", "2022-06-15 00:00"),
        ("Values for the period ending June 30", "2022-06-15 00:00"),
        ("Stamps mark the start of the interval and not the end of the interval", "2022-06-15 00:00"),
    ],
)
def test_a_title_may_say_that_stamps_are_ends(title, first, tmp_path):
    file = saved(tmp_path, [title, "Time (UTC),kW", *ROWS])
    assert dc.inspect(file).table.time[0] == utc(first)[0]
    assert dc.inspect(file, settings={"stamp": "start"}).table.time[0] == utc("2022-06-15")[0]


@pytest.mark.parametrize(
    ("header", "gap", "column"),
    [
        ("from;use;from;use", "", "use #2"),
        ("from;use;from.1;daily", "", "daily"),
        ("When;use;;Day;daily", ";", "daily"),
        ("When;use;Day;daily", "", "daily"),
        ("Quarters;;Days;\nfrom;use;from;use", "", "Days / use"),
    ],
)
def test_a_column_goes_with_its_own_times_where_tables_stand_side_by_side(header, gap, column, tmp_path):
    quarters = [f"01.06.2025 00:{minute:02};0,5" for minute in (0, 15, 30, 45)]
    days = ["01.06.2025 00:00;12", "02.06.2025 00:00;72", "03.06.2025 00:00;36", ";"]
    file = saved(tmp_path, [header, *(f"{left};{gap}{right}" for left, right in zip(quarters, days, strict=True))])
    daily = dc.inspect(file, column=column, zone="UTC", unit="kWh").table
    assert daily.value.tolist() == [0.5, 3, 1.5]
    assert daily.time.tolist() == utc("2025-06-01", "2025-06-02", "2025-06-03")
    assert dc.inspect(file, column="use #1", zone="UTC", unit="kWh").table.value.tolist() == [2] * 4
    both = fitted({"file": file, "column": ["use #1", column], "unit": "kWh"}, "2025-06-01", 1)
    assert both.values.tolist() == [2.5]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("When,a,Moment,b", lambda t: f"{t:%F %R},{t.hour}"),
        ("a,time,b,time", lambda t: f"{t.hour},{t:%F %R}"),
        ("Date,Time,a,Date,Time,b", lambda t: f"{t:%F,%R},{t.hour}"),
        ("timestamp,a,timestamp,b", lambda t: f"{t.timestamp():.0f},{t.hour}"),
        ("Year,Month,Day,Hour,a,Year,Month,Day,Hour,b", lambda t: f"{t:%Y,%m,%d,%H},{t.hour}"),
        ("time,a,time,b", lambda t: f"{t:%R},{t.hour}"),
    ],
)
def test_tables_of_equal_length_stand_side_by_side_with_times_in_any_form(header, row, tmp_path):
    hourly, sparse = (pd.date_range("2025-06-01", periods=4, freq=step) for step in ("1h", "6h"))
    file = saved(tmp_path, [header, *(f"{row(a)},{row(b)}" for a, b in zip(hourly, sparse, strict=True))])
    for column, times in ("a", hourly), ("b", sparse):
        found = dc.inspect(file, column=column, zone="UTC", unit="kW").table
        assert found.time.dt.hour.tolist() == found.value.tolist() == times.hour.tolist()


def test_the_first_of_two_tables_may_be_the_shorter_and_each_has_its_zone(tmp_path):
    lines = ["Time (UTC),a (kW),Time (UTC+2),b (kW)", "2025-06-01 00:00,1,2025-06-01 00:00,5"]
    lines += ["2025-06-01 02:00,2,2025-06-01 01:00,6", ",,2025-06-01 02:00,7"]
    file = saved(tmp_path, lines)
    assert dc.inspect(file, column="a").table.time.tolist() == utc("2025-06-01 00:00", "2025-06-01 02:00")
    assert dc.inspect(file, column="b").table.time[0] == utc("2025-05-31 22:00")[0]


@pytest.mark.parametrize(
    "header",
    ["from,a,to,b", "from,a,date,b"],
)
def test_an_end_or_a_date_between_values_begins_no_table(header, tmp_path):
    second = "2025-06-01 0{}:00" if "to" in header else "2025-06-01"
    rows = [f"2025-06-01 0{hour}:00,0,{second.format(hour + 1)},{hour}" for hour in range(3)]
    found = dc.inspect(saved(tmp_path, [header, *rows]), column="b", zone="UTC", unit="kW")
    assert found.table.time.dt.hour.tolist() == found.table.value.tolist() == [0, 1, 2]


LEAP_DAYS = pd.date_range("2024-02-28", periods=72, freq="h")
SPRING = pd.date_range("2024-03-30", "2024-04-01", freq="h", tz="Europe/Oslo", inclusive="left")
AUTUMN = pd.date_range("2024-10-26", "2024-10-28", freq="h", tz="Europe/Oslo", inclusive="left")
CALENDARS = {
    "Year,Month,Day,Hour": lambda t: f"{t.year},{t.month},{t.day},{t.hour}",
    "year,month,day,hour": lambda t: f"{t.year}.0,{t.month}.0,{t.day}.0,{t.hour}.0",
    "YEAR,MO,DY,HR": lambda t: f"{t.year},{t.month},{t.day},{t.hour}",
    "Stunde,Tag,Monat,Jahr": lambda t: f"{t.hour},{t.day},{t.month},{t.year}",
    "Year,Day of year,Hour": lambda t: f"{t.year},{t.dayofyear},{t.hour}",
    "Year,DOY,HHMM": lambda t: f"{t.year},{t.dayofyear},{100 * t.hour}",
    "Tid": lambda t: f"{t:%F} Kl. {t.hour:02}-{(t.hour + 1) % 24:02}",
    "Dato,Tid": lambda t: f"{t:%F},kl. {t.hour:02}-{t.hour + 1:02}",
}


@pytest.mark.parametrize("times", [LEAP_DAYS.tz_localize("Europe/Oslo"), SPRING, AUTUMN], ids=["leap", "23h", "25h"])
@pytest.mark.parametrize("header", CALENDARS)
def test_times_in_parts_read_back(header, times, tmp_path):
    rows = [f"{CALENDARS[header](time)},{count}" for count, time in enumerate(times)]
    file = saved(tmp_path, ["From,2024-01-01", "To,2024-12-31", f"{header},load (kW)", *rows])
    found = dc.inspect(file, zone="Europe/Oslo").table
    assert found.time.tolist() == times.tolist()
    assert found.value.tolist() == list(range(len(times)))


def test_a_day_that_the_year_lacks_is_refused(tmp_path):
    file = saved(tmp_path, ["Year,DOY,Hour,kW", "2025,365,0,1", "2025,365,1,1", "2025,366,0,1"])
    with pytest.raises(dc.InputError, match="line 4"):
        dc.inspect(file, zone="UTC")


def test_a_zone_may_head_the_times_and_a_heading_may_order_the_dates(tmp_path):
    file = saved(tmp_path, ["Year,DOY,PST,kW", "2025,32,58,1", "2025,32,59,2", "2025,32,100,3"])
    assert dc.inspect(file).table.time.tolist() == utc("2025-02-01 08:58", "2025-02-01 08:59", "2025-02-01 09:00")
    file = saved(tmp_path, ["Date (MM/DD/YYYY),kW", "02/01/2025 00:00,1", "02/01/2025 01:00,2"])
    assert dc.inspect(file, zone="UTC").table.time[0] == utc("2025-02-01")[0]


@pytest.mark.parametrize(("heading", "first"), [("Hour", 10), ("Hour ending", 9)])
def test_hours_from_the_middle_of_a_day_are_on_the_clock(heading, first, tmp_path):
    found = dc.inspect(saved(tmp_path, [f"Month,Day,{heading},AC (W)", "7,4,10,1500", "7,4,11,500"]), zone="UTC+1")
    assert found.table.time.dt.strftime("%m-%d %H").tolist() == [f"07-04 {first - 1:02}", f"07-04 {first:02}"]
    assert found.table.value.tolist() == [1.5, 0.5]
    assert len(found.notes) == (1 if heading == "Hour" else 0)


@pytest.mark.parametrize(
    "text",
    [
        '"time,""load, net [kW]"""\r\n"2022-06-15 00:00,""4"""\r\n"2022-06-15 01:00,""2"""\r\n',
        '"time;load [kW]",,\n"2022-06-15 00:00;4,0",,\n"2022-06-15 01:00;2,0",,\n',
        '"time,""load [kW]"""\n2022-06-15 00:00,4\n2022-06-15 01:00,2\n',
    ],
)
def test_lines_that_a_spreadsheet_quoted_whole_read_as_before(text, tmp_path):
    assert dc.inspect(saved(tmp_path, text), zone="UTC").table.value.tolist() == [4, 2]


@pytest.mark.parametrize(
    ("header", "choices", "column"),
    [
        (",Energy,Ratio,Power\n,Analog,Analog,Analog\nYYYY-MM-DD hh:mm,[Wh],,[W]", "Energy, Ratio, Power", "power"),
        (",Energy,Ratio,Power\n,Counter,Analog,Analog\n,kWh,,W", "Energy, Ratio, Power", "power"),
        ("TOA5,Logger,7,8\nTIMESTAMP,RECORD,a,b\nTS,RN,W,W\n,,Avg,Avg", r"RECORD \(RN\), a, b", "b"),
        (",Barn,,Mill\ntime,in (W),out (W),in (W)", "Barn / in, out, Mill / in", "Mill"),
    ],
)
def test_a_header_of_several_rows_names_the_columns(header, choices, column, tmp_path):
    file = saved(tmp_path, [header, "2022-06-15 00:00,1,1,4000", "2022-06-15 01:00,2,2,2000"])
    with pytest.raises(dc.InputError, match=f"choose from {choices} "):
        dc.inspect(file, zone="UTC")
    assert dc.inspect(file, column=column, zone="UTC").table.value.tolist() == [4, 2]


@pytest.mark.parametrize("units_first", [False, True])
def test_each_series_has_its_own_column_of_units_where_a_dash_is_missing(units_first, tmp_path):
    rows = [
        ("Use", "Units", "Use", "Units"),
        ("1", "kWh", "-", "-"),
        ("-", "-", "500", "Wh"),
        ("3", "kWh", "250", "Wh"),
    ]
    order = [1, 0, 3, 2] if units_first else [0, 1, 2, 3]
    times = ["Start", *(f"2022-06-15 0{hour}:00" for hour in range(3))]
    file = saved(tmp_path, [",".join([time, *np.take(row, order)]) for time, row in zip(times, rows, strict=True)])
    assert dc.inspect(file, column="Use #1", zone="UTC").table.value.tolist() == [1, 2, 3]
    assert dc.inspect(file, column="Use #2", zone="UTC").table.value.tolist() == [0.5, 0.25]


def test_a_sheet_is_as_large_as_its_data_and_an_empty_one_is_named(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.title = "Meter"
    workbook.active.append(["time", "kW"])
    workbook.save(tmp_path / "a.xlsx")
    with pytest.raises(dc.InputError, match="sheet 'Meter' has only one row"):
        dc.inspect(tmp_path / "a.xlsx")
    workbook.active.append(["2022-06-15 00:00", 4])
    workbook.active.append(["2022-06-15 01:00", 2])
    workbook.active["XFD9000"].number_format = "0.00"
    workbook.save(tmp_path / "a.xlsx")
    assert dc.inspect(tmp_path / "a.xlsx", zone="UTC").table.value.tolist() == [4, 2]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_line_past_the_limit_is_refused_and_one_within_it_is_not(newline, tmp_path):
    filler = [("x" * 89_999 + ",") * 10] * 2
    assert len(dc.inspect(saved(tmp_path, newline.join(["time,kW", *ROWS, *filler])), zone="UTC").table) == 2
    with pytest.raises(dc.InputError, match="line 4: it is longer than the limit of 1,000,000 bytes"):
        dc.inspect(saved(tmp_path, newline.join(["time,kW", *ROWS, "1," * 500_001])))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["time,kW"], "has only the row 'time kW'; add rows"),
        (["load,pv", "1,2", "3,4"], "has numbers under load, pv, but no column of times; add one"),
        (["Time,kW", "Monday noon,2", "Tuesday noon,4"], "has 'Monday noon' under 'Time'"),
        (["Year,Month,kW", "2022,1,2", "2022,2,4"], "year, month, day and hour"),
        (["Date,Time,kW", "15th of June,10:00,2", "15th of June,11:00,4"], "has '15th of June' under 'Date'"),
        (["Hour,kW", *(f"{hour},1" for hour in range(1, 49))], "has '1' under 'Hour'"),
        (['{"times": [1, 2],', '"values": [3, 4]}'], "is JSON"),
        (["<!DOCTYPE html>", "<p>Please log in</p>"], "is a web page"),
        (["A remark"] * 120 + ["time,kW", *ROWS], "has its first date in row 122"),
        (["time,2022-06-15 00:00,2022-06-15 01:00,2022-06-15 02:00", "kW,1,2,3"], "transpose it"),
        (["Dear user", "no data was found"], "no times and no numbers"),
    ],
)
def test_a_file_without_a_series_is_told_what_it_lacks(lines, cause, tmp_path):
    with pytest.raises(dc.InputError, match=cause):
        dc.inspect(saved(tmp_path, lines), zone="UTC")
