"""Each hint in a message about a series works when it is followed, in a scenario and on the command line."""

import re

import pytest

import dercosim as dc

from support.series_files import saved

A, B, C = (f"2022-06-15 0{hour}:00" for hour in range(3))
SUN = f"time,GHI (W/m2)\n{A},0\n{B},0\n{C},0"


def scenario(source, role="load"):
    return dc.Scenario(
        time=dc.Time(start="2022-06-15T00:00", zone="Europe/Madrid", step="1h", duration="2h"),
        market=dc.Market(day_ahead=source if role == "price" else 0.1),
        prosumers=[dc.Prosumer(name="home", load=source if role == "load" else 1)],
    )


def error_text(source, role="load"):
    with pytest.raises(dc.InputError) as error:
        dc.check(scenario(source, role))
    return str(error.value)


# The file, the keys that are refused, the hint, and the keys that follow it. None leaves a key out.
REMEDIES = [
    (f"time,a\n{A},2\n{B},1", {}, "set `unit` to W, kW", {"unit": "kW"}),
    (f"time,a (Tsd. kWh)\n{A},2\n{B},1", {}, "set `unit` to", {"unit": "MWh"}),
    (f"time,a (W)\n{A},2\n{B},1", {"unit": "kW"}, "leave `unit` out", {"unit": None}),
    (f"time,a (pu)\n{A},2\n{B},1", {}, "set `scale`", {"scale": 5}),
    (f"time,kWh\n{A},917.4\n{B},917.6\n{C},918", {}, "set `cumulative` to true", {"cumulative": True}),
    (f"time,kWh\n{A},917.4\n{B},917.6\n{C},918", {}, "or to false", {"cumulative": False}),
    (
        f"time,kWh\n{A} - 01:00,5\n{B} - 02:00,6\n{C} - 03:00,8",
        {"cumulative": True},
        'set `stamp` to "start"',
        {"stamp": "start"},
    ),
    (f"time;kW\n{A};1.500\n{B};950", {}, "set `decimal`", {"decimal": ","}),
    ("time,kW\n15/06/22 00:00,2\n15/06/22 01:00,1", {}, 'set `date_order` to "dmy"', {"date_order": "dmy"}),
    (f"time (UTC+2),kW\n{A},2\n{B},1", {"zone": "UTC"}, "leave `zone` out", {"zone": None}),
    (f"time,kW\n{A}+02:00,2\n{B},1", {}, "set `zone` for those without", {"zone": "UTC+2"}),
    (f"time,kW\n2022-03-27 02:00,1\n{A},2\n{B},1\n{C},1", {}, "a fixed offset such as UTC+1", {"zone": "UTC+2"}),
    (f"time,kW\n2022-03-27 02:00,1\n{A},2\n{B},1\n{C},1", {}, "or Europe/Madrid if", {"zone": "Europe/Madrid"}),
    (
        f"time (CET/CEST),kW\n2022-03-27 02:00,1\n{A},2\n{B},1\n{C},1",
        {},
        "correct it, or set `zone` to Europe/Brussels",
        {"zone": "Europe/Brussels"},
    ),
    (
        f"time,time (UTC),kW\n{A},2022-06-14 22:00,2\n{B},2022-06-14 23:00,1\n2022-06-15 05:00,2022-06-15 00:00,1",
        {"time": "time"},
        "set `time` to 'time (UTC)'",
        {"time": "time (UTC)"},
    ),
    (f"time,kW\n{A},2\n{B},1", {"sheet": "June"}, "leave `sheet` out", {"sheet": None}),
    (f"time,kW\n{A},2\n{B},1", {"panels": {}}, "leave `panels` out", {"panels": None}),
    ("time,kW\n2021-06-16 00:00,2\n2021-06-16 01:00,1", {}, "set `year`", {"year": 2021}),
    (f"time,kW\n{A},2\n{B},\n{C},1", {"max_gap": "1min"}, "raise `max_gap`", {"max_gap": "1h"}),
    ("time,kW\n00:00,2\n01:00,\n02:00,1", {"max_gap": "1min"}, "raise `max_gap`", {"max_gap": "1h"}),
    (SUN, {"scale": 5}, "the panels' own, to {}", {"panels": {}}),
    (
        SUN,
        {"scale": 5},
        "to their tilt, azimuth, latitude and longitude",
        {"panels": {"tilt": 30, "azimuth": 180, "latitude": 40, "longitude": 0}},
    ),
    (
        SUN,
        {"scale": 5, "panels": {"tilt": 30, "azimuth": 180}},
        "set `panels.latitude` and `panels.longitude`",
        {"panels": {"tilt": 30, "azimuth": 180, "latitude": 40, "longitude": 0}},
    ),
    (
        "time,GHI (W/m2)\n00:00,0\n12:00,500",
        {"scale": 5, "panels": {"tilt": 30, "azimuth": 180, "latitude": 40, "longitude": 0}},
        "set `panels` to {}",
        {"panels": {}},
    ),
]


@pytest.mark.parametrize(("text", "keys", "hint", "remedy"), REMEDIES, ids=[case[2] for case in REMEDIES])
def test_a_key_that_a_message_names_settles_it(text, keys, hint, remedy, tmp_path):
    source = {"file": saved(tmp_path, text)} | keys
    assert hint in error_text(source)
    assert isinstance(dc.check(scenario(source | remedy)), list)


def test_a_unit_is_offered_only_where_it_would_be_obeyed(tmp_path):
    source = {"file": saved(tmp_path, f"time,price_mwh\n{A},2\n{B},1")}
    assert "set `unit` to EUR/kWh or EUR/MWh" in error_text(source, "price")
    assert isinstance(dc.check(scenario(source | {"unit": "EUR/MWh"}, "price")), list)
    for heading, role in ("a (EUR/MWh)", "load"), ("a (kW)", "price"):
        assert "`unit`" not in error_text({"file": saved(tmp_path, f"time,{heading}\n{A},2\n{B},1")}, role)
    source = {"file": saved(tmp_path, f"time,a (p/kWh)\n{A},2\n{B},1")}
    assert error_text(source, "price").endswith("set the scenario's `currency` to GBP")
    assert isinstance(dc.check(scenario(source, "price"), settings={"currency": "GBP"}), list)


def long_table(heading, labels):
    rows = (f"{time},{label},{count + 1}" for count, label in enumerate(labels) for time in (A, B))
    return "\n".join([f"time,{heading},kW", *rows])


@pytest.mark.parametrize(
    ("text", "keys", "count"),
    [
        (f"time,P (kW),P (kWh),P (kW)\n{A},1,2,3\n{B},1,2,3", {}, 3),
        (f"time,P (kW),P (kWh)\n{A},1,2\n{B},1,2", {"column": "P"}, 2),
        (f"time,use,Use,use\n{A},1,2,3\n{B},1,2,3", {"unit": "kW"}, 3),
        (f"{A},1,2\n{B},1,2", {"unit": "kW"}, 2),
        (f"time,kW,time,kW\n{A},1,{B},2\n{B},1,{C},2", {}, 2),
        (f"time,time,kW\n{A},{B},1\n{B},{C},1", {}, 2),
        (f",,kW\n{A},{B},1\n{B},{C},1", {}, 2),
        (long_table("Meter No.", "xy"), {}, 2),
        (long_table("Site name", "xyz"), {}, 3),
        (f"time,a,Unit,b,Unit\n{A},1,kW,1,kW\n{B},1,kW,1,kW\n{A},1,kW,2,W\n{B},1,kW,2,W", {"column": "b"}, 2),
    ],
)
def test_each_choice_that_a_message_lists_reads_a_series_of_its_own(text, keys, count, tmp_path):
    file = saved(tmp_path, text)
    keys = keys | {"zone": "UTC"}
    with pytest.raises(dc.InputError) as error:
        dc.inspect(file, settings=keys)
    hint = re.search(r"(?:set `([^`]+)`)?(?:[:;] choose from| to one of) (.*?)(?: \[--|$)", str(error.value))
    tables = [dc.inspect(file, settings=keys | {hint[1] or "column": choice}).table for choice in hint[2].split(", ")]
    assert len({table.to_csv() for table in tables}) == count


def test_the_hints_of_notes_work_too(tmp_path):
    file = saved(tmp_path, "Month,Day,Hour,kW\n6,15,10,1\n6,15,11,2")
    assert 'set `stamp` to "end"' in dc.inspect(file, zone="UTC").notes[0]
    ended = dc.inspect(file, zone="UTC", settings={"stamp": "end"})
    assert (ended.table.time.dt.hour.tolist(), ended.notes) == ([9, 10], [])
    source = {"file": saved(tmp_path, f"time,kW\n{A},2\n{B},1")}
    assert "set `zone`" in dc.check(scenario(source))[0]
    assert dc.check(scenario(source | {"zone": "UTC+2"})) == []
