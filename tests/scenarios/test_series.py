import numpy as np
import pandas as pd
import pytest

from dercosim import Series
from dercosim.models.clock import Clock
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.reader import SeriesReader

ZONE = "Europe/Madrid"


def read(source, start, steps, step_s=3600, quantity="power", zone=ZONE):
    clock = Clock(pd.Timestamp(start, tz=zone).tz_convert("UTC"), zone, step_s, steps, 1, 1, 0, steps)
    return SeriesReader(clock, "EUR").read(source, quantity).values


def written(tmp_path, text, **keys):
    (tmp_path / "a.csv").write_text(text)
    return Series(file=tmp_path / "a.csv", **{"unit": "kW"} | keys)


def omie_day(folder, date, count, version=1, offset=0):
    rows = [f"{date[:4]};{date[4:6]};{date[6:]};{period + 1};0;{period + offset};" for period in range(count)]
    (folder / f"marginalpdbc_{date}.{version}").write_text("\r\n".join(["MARGINALPDBC;", *rows, "*", ""]))


@pytest.mark.parametrize("seed", range(40))
def test_a_series_reads_back_however_it_was_saved(seed, tmp_path):
    rng, file = np.random.default_rng(seed), tmp_path / "a.csv"
    start, minutes = str(rng.choice(["2022-03-26", "2022-10-29", "2022-06-01"])), int(rng.choice([5, 15, 60]))
    times = pd.date_range(start, periods=72 * 60 // minutes, freq=f"{minutes}min", tz=ZONE)
    power_kw = rng.normal(0, 50, len(times))
    unit, factor = [("kW", 1), ("W", 1e3), ("MW", 1e-3), ("kWh", minutes / 60), ("Wh", minutes / 0.06)][seed % 5]
    stamps = [times, times.tz_convert("UTC"), times.tz_localize(None)][seed % 3]
    table = pd.DataFrame({" Other ": 1, "Zähler": factor * power_kw}, stamps.rename("Time"))[:: rng.choice([1, -1])]
    separator, decimal = [(",", "."), (";", ","), ("\t", "."), (";", ".")][seed % 4]
    encoding, newline = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), rng.choice(["\n", "\r\n"])
    table.to_csv(file, sep=separator, decimal=decimal, encoding=encoding, lineterminator=newline)
    source = Series(file=file, column="zähler", unit=unit)
    assert read(source, start, len(times), 60 * minutes) == pytest.approx(power_kw, rel=1e-12)
    for step_minutes in 1, 20, 120:
        means_kw = power_kw.repeat(minutes).reshape(-1, step_minutes).mean(axis=1)
        assert read(source, start, len(means_kw), 60 * step_minutes) == pytest.approx(means_kw, abs=1e-9)


def test_short_gaps_are_filled_and_long_ones_and_the_ends_are_not(tmp_path):
    given = [(1, 1), (2, 2), (3, ""), (4, 4), (7, 1), (11, 5), (12, 6), (13, 6)]
    text = "time,kw\n" + "".join(f"2022-06-01 {hour:02}:00,{value}\n" for hour, value in given)
    nan = np.nan
    np.testing.assert_allclose(
        read(written(tmp_path, text), "2022-06-01", 12), [nan, 1, 2, 3, 4, 3, 2, 1, nan, nan, nan, 5]
    )
    assert read(written(tmp_path, text, max_gap="3h"), "2022-06-01 08:00", 3) == pytest.approx([2, 3, 4])
    assert read(written(tmp_path, text, blank=0), "2022-06-01 03:00", 1) == 0


@pytest.mark.parametrize(
    ("start", "twin"),
    [
        ("2025-06-18", "2022-06-15"),
        ("2025-03-30", "2022-03-27"),
        ("2024-01-01", "2022-01-03"),
        ("2025-01-01", "2022-12-28"),
    ],
)
def test_another_year_moves_to_the_same_weekday_and_wall_clock(start, twin, tmp_path):
    times = pd.date_range("2022", "2023", freq="h", tz=ZONE, inclusive="left")
    table = pd.Series(100 * times.dayofyear + times.hour, times.rename("time"), name="load")
    run = pd.date_range(start, periods=12, freq="h", tz=ZONE)
    assert pd.Timestamp(twin).weekday() == run[0].weekday()
    values = read(written(tmp_path, table.to_csv(), year=2022), start, 12)
    assert values.tolist() == (100 * pd.Timestamp(twin).dayofyear + run.hour).tolist()


def test_a_reading_for_an_interval_is_taken_at_the_end_that_the_key_names(tmp_path):
    text = "time,kWh\n2022-06-01 00:00 - 01:00,50\n2022-06-01 01:00 - 02:00,53"
    with pytest.raises(InvalidInput, match="set `stamp`"):
        read(written(tmp_path, text, unit=None, cumulative=True), "2022-06-01", 2)
    for stamp, power_kw in ("start", [3, np.nan]), ("end", [np.nan, 3]):
        source = written(tmp_path, text, unit=None, cumulative=True, stamp=stamp)
        np.testing.assert_array_equal(read(source, "2022-06-01", 2), power_kw)


def test_prices_are_held_and_averaged_and_come_in_the_scenarios_currency(tmp_path):
    text = "time,price (ct/kWh)\n2022-06-01 00:00,10\n2022-06-01 01:00,30"
    source = written(tmp_path, text, unit=None)
    assert read(source, "2022-06-01", 4, 1800, "price") == pytest.approx([0.1, 0.1, 0.3, 0.3])
    assert read(source, "2022-06-01", 1, 7200, "price") == pytest.approx([0.2])
    with pytest.raises(InvalidInput, match="is in p/kWh, not in the scenario's EUR"):
        read(written(tmp_path, text.replace("ct/", "p/"), unit=None), "2022-06-01", 2, quantity="price")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            "time,a\n01/06/2022 00:00,1\n01/06/2022 01:00,1",
            {},
            "line 2: '01/06/2022 00:00' may have its day or its month",
        ),
        ("time,a\n2022-06-01 00:00Z,1\n2022-06-01 01:00,1", {}, "line 3"),
        (
            "time,a\n2022-06-01 00:00,1\n2022-06-01 00:00,2\n2022-06-01 01:00,2",
            {},
            "more than one row for 2022-06-01 00:00 CEST",
        ),
        (
            "time,a\n2022-03-27 01:00,1\n2022-03-27 02:00,2\n2022-03-27 03:00,2",
            {},
            "which Europe/Madrid skips; set `zone`",
        ),
        ("time,a\n2022-06-01 00:00,1,5\n2022-06-01 01:00,2,5", {}, "more cells than the header"),
        ('time,a\n2022-06-01 00:00,"1,500"\n2022-06-01 01:00,2', {}, "'1,500' may mark thousands or decimals"),
        ("time;a\n2022-06-01 00:00;1,5\n2022-06-01 01:00;2.5", {}, "line 3: '2.5' has another decimal mark"),
        ("time,a\n2022-06-01 00:00,1\n2022-06-01 01:00,2 kW", {}, "line 3: '2 kW' is not a number"),
        ("time,a\n2022-06-01 00:00,1\n2022-06-01 01:00,inf", {}, "line 3: 'inf' is not a number"),
        ("time,a\n2022-06-01 00:00,1\nnoon,2\n2022-06-01 02:00,2", {}, "line 3: 'noon' is not a time"),
        ("time,a\n2022-06-01 0x:00,1\n2022-06-01 01:00,2\n2022-06-01 02:00,2", {}, "line 2: .* is not a time"),
        ("time,a\n2022-06-30 00:00,1\n2022-06-31 00:00,2", {}, "line 3: .* is not a time"),
        ("time,a\n2022-10-30 01:00,1\n2022-10-30 02:00,2\n2022-10-30 03:00,2", {}, "only once an hour"),
        ("time,a\n2022-06-01 00:00,917.4\n2022-06-01 01:00,917.6", {"unit": "kWh"}, "set `cumulative`"),
        ("time,a (W)\n2022-06-01 00:00,1\n2022-06-01 01:00,2", {}, "is in W, not kW"),
        ("time,wing_w\n2022-06-01 00:00,1\n2022-06-01 01:00,2", {"unit": None}, "is not stated"),
        ("time (UTC),a\n2022-06-01 00:00,1\n2022-06-01 01:00,2", {"zone": ZONE}, "leave `zone` out"),
        ("time,meter,a\n2022-06-01 00:00,x,1\n2022-06-01 01:00,y,2", {}, "set `where.meter` to one of x, y"),
        ("time,a,a\n2022-06-01 00:00,1,3\n2022-06-01 01:00,2,4", {"column": "a"}, "choose from a #1, a #2"),
        ("sent,read,a\n2022-06-01 00:00,2022-06-02 00:00,1\n2022-06-01 01:00,2022-06-02 01:00,2", {}, "set `time`"),
        ("time,a\n2022-06-01 00:00 - 01:30,1\n2022-06-01 01:00 - 02:30,2", {}, "intervals that overlap"),
        ("time,a\n2022-06-01 00:00,1\n2022-06-01 01:00,2", {"unit": "W/m2", "scale": 5}, "on which plane"),
        ("time,a,b\n2022-06-01 00:00,1,1\n2022-06-01 01:00,2,2", {}, "set `column`: choose from a, b"),
        ("time,load\n2022-06-01 00:00,1\n2022-06-01 01:00,2", {"column": "laod"}, "did you mean 'load'"),
        ("time,a\n2022-06-01 00:00,1\n2022-06-01 01:00,2", {"unit": "mW"}, "'mW' is not a unit of a power"),
        ("time,a\n2022-06-01 00:00,1\n2022-06-01 01:00,2", {"unit": None}, "is not stated; set `unit`"),
        ("time,a\n2022-06-01 00:00,1\n2022-06-01 01:00,2", {"unit": "pu"}, "set `scale`"),
        ("time;a\n2022-06-01 00:00;1.500\n2022-06-01 01:00;950", {}, "may mark thousands"),
        ("", {}, "holds no table"),
    ],
)
def test_what_could_be_misread_is_refused(text, keys, message, tmp_path):
    with pytest.raises(InvalidInput, match=message):
        read(written(tmp_path, text, **keys), "2022-06-01", 2)


def test_omie_days_of_any_length_and_step_join_up_in_their_last_version(tmp_path):
    omie_day(tmp_path, "20251025", 24)
    omie_day(tmp_path, "20251025", 24, version=2, offset=100)
    omie_day(tmp_path, "20251026", 100)
    prices = read(Series(file=tmp_path, column="Spain"), "2025-10-25", 49, quantity="price")
    assert 1e3 * prices == pytest.approx([*range(100, 124), *np.arange(1.5, 100, 4)])


@pytest.mark.parametrize("separator", [",", "\t", '";"'])
def test_an_omie_day_reads_after_a_spreadsheet_has_saved_it(separator, tmp_path):
    omie_day(tmp_path, "20220615", 24)
    (file,) = tmp_path.iterdir()
    text = file.read_text().replace(";", separator)
    file.write_text("".join(f'"{line}"\n' for line in text.splitlines()) if '"' in separator else text)
    assert 1e3 * read(Series(file=file, column="Spain"), "2022-06-15", 24, quantity="price") == pytest.approx(range(24))


def test_an_omie_day_that_is_cut_short_is_refused(tmp_path):
    omie_day(tmp_path, "20220614", 24)
    omie_day(tmp_path, "20220615", 23)
    with pytest.raises(InvalidInput, match=r"20220615\.1 does not hold every period"):
        read(Series(file=tmp_path, column="Spain"), "2022-06-15", 2, quantity="price")


def test_simbench_profiles_move_to_the_same_weekday_and_wall_clock():
    import simbench

    table = simbench.get_all_simbench_profiles(0)["load"]
    source = Series(simbench="G1-A_pload", scale=2)
    for start, zone, twin in [("2016-06-15", "Europe/Berlin", "15.06"), ("2022-03-21", "America/Chicago", "21.03")]:
        theirs = table.loc[table.time.str.startswith(twin), "G1-A_pload"].to_numpy()
        assert read(source, start, 96, 900, zone=zone) == pytest.approx(2 * theirs)
    assert np.isfinite(read(source, "2023-12-25", 400 * 24)).all()
