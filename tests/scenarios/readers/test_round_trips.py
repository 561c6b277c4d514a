"""A generated series, written in any supported form, reads back equal."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import dercosim as dc

from support.scenarios import household

CHANGES = {
    "Europe/Madrid": ["2022-03-26", "2022-10-29"],
    "Europe/London": ["2023-03-25", "2023-10-28"],
    "America/New_York": ["2022-03-12", "2021-11-06"],
    "Australia/Sydney": ["2011-10-01", "2012-03-31"],
}
DATES = {
    "%Y-%m-%d": None,
    "%Y/%m/%d": None,
    "%d.%m.%Y": None,
    "%d.%m.%y": None,
    "%d %b %Y": None,
    "%B %d, %Y": None,
    "%a %d-%b-%Y": None,
    "%d/%m/%Y": "dmy",
    "%m/%d/%Y": "mdy",
    "%d-%m-%y": "dmy",
}
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%H:%M:%S.000"]


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def random_series(rng):
    """Return three days of power around a change of the clocks, their zone, and their step in minutes."""
    zone = pick(rng, CHANGES)
    minutes = pick(rng, [15, 30, 60])
    first = pd.Timestamp(pick(rng, CHANGES[zone]))
    days = (day.tz_localize(zone) for day in (first, first + pd.Timedelta(days=3)))
    times = pd.date_range(*days, freq=f"{minutes}min", inclusive="left")
    return pd.Series(rng.normal(0, pick(rng, [1, 3000]), len(times)).round(2), times), zone, minutes


def assert_equal(found, power_kw, tolerance=1e-9):
    assert found.table.time.tolist() == power_kw.index.tolist()
    np.testing.assert_allclose(found.table.value, power_kw, atol=tolerance)


def time_columns(rng, form, times, minutes):
    """Return the columns that spell these times in one form, and the keys that are needed to read them."""
    date = pick(rng, DATES)
    clock = pick(rng, CLOCKS)
    ends = times + pd.Timedelta(minutes=minutes)
    both = f"{date} {clock}"
    naive = {"zone": str(times.tz), "date_order": DATES[date]}
    wall_ends = times.tz_localize(None) + pd.Timedelta(minutes=minutes)
    periods = 1 + (times - times.normalize()) // pd.Timedelta(minutes=minutes)
    return {
        "offsets": ({"time": [time.isoformat() for time in times]}, {}),
        "utc": ({"Timestamp (UTC)": times.tz_convert("UTC").strftime(both)}, naive | {"zone": None}),
        "unix": ({"timestamp": (times.asi8 // pick(rng, [10**9, 10**6])).astype(str)}, {}),
        "one column": ({"When": times.strftime(both)}, naive),
        "two columns": ({"Date": times.strftime(date), "Time": times.strftime(clock)}, naive),
        "parts": (
            {name: getattr(times, name).astype(str) for name in ("year", "month", "day", "hour", "minute")},
            naive,
        ),
        "range": ({"Interval": times.strftime(both) + pick(rng, [" - ", " to ", " – "]) + ends.strftime(both)}, naive),
        "short range": (
            {"Day": times.strftime(date), "Slot": times.strftime("%H:%M-") + wall_ends.strftime("%H:%M")},
            naive,
        ),
        "from and to": ({"From": times.strftime(both), "To": ends.strftime(both)}, naive),
        "ends": ({"time": ends.strftime(both)}, naive | {"stamp": "end"}),
        "ends by the old clock": ({"Interval end": wall_ends.strftime(both)}, naive),
        "periods": ({"Date": times.strftime(date), "Settlement period": periods.astype(str)}, naive),
    }[form]


FORMS = [
    *("offsets", "utc", "unix", "one column", "two columns", "parts", "range", "short range", "from and to", "ends"),
    *("ends by the old clock", "periods"),
]


def save(rng, table, file):
    """Write a table as text in a random dialect, as a workbook or as Parquet."""
    kind = rng.integers(8)
    if kind == 0:
        return table.to_parquet(file)
    if kind == 1:
        with file.open("wb") as stream:
            return table.to_excel(stream, index=False, startrow=rng.integers(3), startcol=rng.integers(2))
    separator = pick(rng, ",;\t|")
    marks = pick(rng, [(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0"), (".", "'")])
    table = table.map(
        lambda cell: (
            f"{cell:,.10f}".translate(dict(zip(b".,", marks, strict=True))) if isinstance(cell, float) else cell
        )
    )
    table = table.rename(columns=pick(rng, [str, str.upper, " {} ".format]))
    header, *rows = table.to_csv(sep=separator, index=False, quoting=pick(rng, [0, 1])).splitlines()
    rows.insert(rng.integers(len(rows)), pick(rng, ["", separator * (table.shape[1] - 1)]))
    title = pick(rng, [[], ["Export of a synthetic meter", f"Created{separator}2024-01-31 12:00", ""]])
    footer = pick(rng, [[], ["", "End of report"], [f"Total{separator * (table.shape[1] - 1)}12"]])
    encoding = pick(rng, ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
    return file.write_bytes(pick(rng, ["\n", "\r\n", "\r"]).join([*title, header, *rows, *footer]).encode(encoding))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_back(form, seed, tmp_path):
    """The seed picks the unit, the order of the rows, the file format, and whether the table is long or split."""
    rng = np.random.default_rng([seed, FORMS.index(form)])
    power_kw, _, minutes = random_series(rng)
    columns, keys = time_columns(rng, form, power_kw.index, minutes)
    unit, factor = pick(rng, [("kW", 1), ("W", 1e3), ("MW", 1e-3), ("kWh", minutes / 60), ("Wh", minutes / 0.06)])
    name, keys = pick(rng, [(f"Zähler [{unit}]", keys), ("Zähler", keys | {"unit": unit})])
    table = pd.DataFrame(columns | {name: factor * power_kw.to_numpy()})
    if rng.random() < 0.3:  # a long table
        table = pd.concat([table.assign(Area="north"), table.assign(Area="south", **{name: 7.5})]).sort_index(
            kind="stable"
        )
        keys |= {"where": {"area": "North"}}
    table = table.reset_index(drop=True)[:: pick(rng, [1, -1])]
    table = table.reset_index(drop=True)
    folder = tmp_path / "days"
    folder.mkdir()
    style = rng.integers(2**32)
    cuts = pick(rng, [[0, len(table)], [0, len(table) // 6, len(table) * 5 // 6, len(table)]])
    for part, (first, end) in enumerate(pairwise(cuts)):
        save(np.random.default_rng(style), table[first:end].reset_index(drop=True), folder / f"{part}.csv")
    path = pick(rng, [folder, folder / "*.csv"]) if len(cuts) > 2 else folder / "0.csv"
    assert_equal(dc.inspect(path, column="zahler", settings=keys), power_kw, 1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("heading", ["periods", "starts", "ends", "ranges"])
def test_a_row_for_each_day_reads_back(heading, seed, tmp_path):
    """Each interval has a column, which is headed by its number, its start, its end or both."""
    rng = np.random.default_rng(seed)
    power_kw, zone, minutes = random_series(rng)
    if heading != "periods":  # a column for each time of day cannot hold an hour twice
        power_kw = power_kw[: 2 * 1440 // minutes].tz_localize(None)
        zone = "UTC+10"
        power_kw.index = pd.date_range(power_kw.index[0], periods=len(power_kw), freq=f"{minutes}min", tz="Etc/GMT-10")
    times = power_kw.index
    step = pd.Timedelta(minutes=minutes)
    starts = times.strftime("%H:%M")
    ends = (times + step).strftime("%H:%M")
    names = {
        "periods": 1 + (times - times.normalize()) // step,
        "starts": starts,
        "ends": ends,
        "ranges": starts + "-" + ends,
    }
    long = pd.DataFrame(
        {"Date": times.strftime("%d.%m.%Y"), "name": names[heading].astype(str), "value": power_kw.to_numpy()}
    )
    wide = long.pivot_table("value", "Date", "name", sort=False)[long.name.unique()].reset_index()
    wide.to_csv(tmp_path / "a.csv", index=False)
    assert_equal(dc.inspect(tmp_path / "a.csv", zone=zone, unit="kW"), power_kw)


@pytest.mark.parametrize("seed", range(20))
def test_a_meter_with_resets_and_wrong_readings_gives_its_energy(seed, tmp_path):
    """Reading 20 is wrong, so the two intervals around it become one. The meter is reset before reading 50."""
    rng = np.random.default_rng(seed)
    power_kw, _, minutes = random_series(rng)
    power_kw[:] = rng.uniform(0.2, 3, len(power_kw))
    times = power_kw.index.append(power_kw.index[-1:] + pd.Timedelta(minutes=minutes))
    readings_kwh = 5000 + np.append(0, power_kw.cumsum() * minutes / 60)
    readings_kwh[50:] -= readings_kwh[49]
    readings_kwh[20] = pick(rng, [0, 4000, 99_999, readings_kwh[19] - 0.01])
    pd.Series(readings_kwh, times, name="Reading (kWh)").to_csv(tmp_path / "a.csv")
    with pytest.raises(dc.InputError, match="set `cumulative`"):
        dc.inspect(tmp_path / "a.csv")
    found = dc.inspect(tmp_path / "a.csv", settings={"cumulative": True})
    power_kw.iloc[19] = power_kw.iloc[19:21].mean()
    assert_equal(found, power_kw.drop(times[20]), 1e-6)
    assert [note.split(" at ")[0] for note in found.notes] == [
        "the meter restarts",
        "readings out of line are left out",
    ]


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("steps", [(60, 15), (15, 60), (30, 5, 30)])
def test_a_step_that_changes_keeps_the_energy(steps, stamp, tmp_path):
    minutes = np.concatenate([np.full(1440 // step, step) for step in steps])
    edges = pd.Timestamp("2025-09-30", tz="UTC") + pd.to_timedelta(np.append(0, minutes.cumsum()), "min")
    power_kw = pd.Series(np.random.default_rng(0).uniform(0, 5, len(minutes)), edges[:-1])
    stamps = edges[1:] if stamp == "end" else edges[:-1]
    pd.Series(power_kw.to_numpy() * minutes / 60, stamps, name="kWh").to_csv(tmp_path / "a.csv")
    found = dc.inspect(tmp_path / "a.csv", settings={"stamp": stamp})
    assert_equal(found, power_kw)
    assert "its step changes" in found.notes[0]


@pytest.mark.parametrize("last", ["24:00", "00:00"])
def test_a_day_that_closes_under_its_own_date_has_stamps_at_the_ends(last, tmp_path):
    rows = [
        f"{day}.06.2022;{f'{hour:02}:00' if hour < 24 else last};{day + hour}"
        for day in (14, 15)
        for hour in range(1, 25)
    ]
    (tmp_path / "a.csv").write_text("\n".join(["Datum;Zeit;kW", *rows]))
    times = pd.date_range("2022-06-14", periods=48, freq="h", tz="UTC")
    found = dc.inspect(tmp_path / "a.csv", zone="UTC")
    assert_equal(found, pd.Series(times.day + times.hour + 1, times))
    assert "end" in found.facts["Times"]


def test_daily_energies_spread_over_days_of_23_and_25_hours(tmp_path):
    days = pd.date_range("2022-03-25", "2022-11-01", tz="Europe/Madrid")
    energy_kwh = pd.Series(np.diff(days.asi8) / 3.6e12, days[:-1].date, name="kWh")
    energy_kwh.to_csv(tmp_path / "a.csv")
    assert_equal(dc.inspect(tmp_path / "a.csv", zone="Europe/Madrid"), pd.Series(1.0, days[:-1]))


def test_exports_that_overlap_count_once(tmp_path):
    power_kw = random_series(np.random.default_rng(0))[0].rename("kW")
    power_kw[:50].to_csv(tmp_path / "a.csv")
    power_kw[40:].to_csv(tmp_path / "b.csv")
    found = dc.inspect(tmp_path)
    assert_equal(found, power_kw)
    assert "count once: 10" in found.notes[0]


@pytest.mark.parametrize(("start", "hours"), [("2022-03-27", 23), ("2022-10-30", 25)])
def test_our_own_results_read_back_across_a_change_of_the_clocks(start, hours, tmp_path):
    """A run whose inputs are another run's result tables gives the same result."""
    times = pd.date_range(start, periods=2 * hours, freq="30min", tz="Europe/Madrid")
    load_kw = pd.Series(np.random.default_rng(0).uniform(0, 3, len(times)), times)
    day = {
        "time.start": start + "T00:00",
        "time.zone": "Europe/Madrid",
        "time.duration": f"{hours}h",
        "time.step": "30min",
    }
    day |= {"market.day_ahead": load_kw / 10, "prosumers.home.load": load_kw, "coordinator.kind": "none"}
    first = dc.run(household(), tmp_path, settings=day)
    assert_equal(dc.inspect(tmp_path / "sites.parquet", column="home load_kw"), load_kw)
    first.sites.assign(time=times.tz_localize(None)).to_csv(tmp_path / "local.csv")
    for file in "sites.parquet", "local.csv":
        again = {
            "prosumers.home.load": {"file": tmp_path / file, "column": "load_kw", "where": {"site": "home"}},
            "market.day_ahead": {"file": tmp_path / "market.parquet", "column": "day_ahead_price", "unit": "EUR/kWh"},
        }
        pd.testing.assert_frame_equal(dc.run(household(), settings=day | again).sites, first.sites)
