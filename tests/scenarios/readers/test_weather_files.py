"""Weather files and typical years. All are synthetic but the two TMY3 files that pvlib installs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

import dercosim as dc

from support.series_files import fitted, saved

YEARS = [2007, 2012, 2016, 2009, 2009, 2020, 2011, 2013, 2008, 2015, 2019, 2010]  # February's is a leap year
HOURS = pd.date_range("2001", periods=8760, freq="h")
SITE = pvlib.location.Location(45, 8)


def code(times):
    """A value that tells the month, the day and the hour."""
    return (1000 * times.month + 24 * times.day + times.hour).to_numpy() / 20


def pvgis_csv(ghi, offset_h=0.1761):
    lines = ["Latitude (decimal degrees): 45.000", "Longitude (decimal degrees): 8.000", "Elevation (m): 250.0"]
    lines += [] if offset_h is None else [f"Irradiance Time Offset (h): {offset_h}"]
    lines += ["month,year", *(f"{month},{year}" for month, year in enumerate(YEARS, start=1))]
    lines += ["time(UTC),T2m,RH,G(h),Gb(n),Gd(h),IR(h),WS10m,WD10m,SP"]
    for time, value in zip(HOURS, ghi, strict=True):
        lines.append(f"{YEARS[time.month - 1]}{time:%m%d:%H%M},20.0,50.0,{value},0.0,0.0,300.0,1.0,0.0,99000.0")
    return [*lines, "", "G(h): Global irradiance on the horizontal plane (W/m2)"]


def epw(ghi, zone_h=5.5, comment="", times=HOURS, years=YEARS, per_hour=1):
    lines = [f"LOCATION,Nowhere,-,XXX,synthetic,0,45.0,8.0,{zone_h},250", "DESIGN CONDITIONS,0"]
    lines += ["TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,0", "HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0"]
    lines += ["COMMENTS 1,", f"COMMENTS 2,{comment}", f"DATA PERIODS,1,{per_hour},Data,Monday,1/1,12/31"]
    for time, value in zip(times, ghi, strict=True):
        stamp = f"{years[time.month - 1]},{time.month},{time.day},{time.hour + 1},{time.minute + 60 // per_hour}"
        lines.append(f"{stamp},?9,20.0,9.0,50,99000,0,0,300,{value},0,0,0,0,0,0,180,1.0" + ",0" * 13)
    return lines


def tmy3(ghi):
    lines = ['700000,"NOWHERE, SYNTHETIC",XX,-7.0,45.000,8.000,250']
    lines += ["Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source,Dry-bulb (C),Wspd (m/s)"]
    for time, value in zip(HOURS, ghi, strict=True):
        lines.append(f"{time:%m/%d}/{YEARS[time.month - 1]},{time.hour + 1:02}:00,0,{value},1,20.0,1.0")
    return lines


def nsrdb(times, ghi, years=None):
    lines = ["Source,Location ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units"]
    lines += ["NSRDB,1,-,-,-,45.0,8.0,-7,250,-6,w/m2", "Year,Month,Day,Hour,Minute,DNI,GHI,Clearsky GHI,,"]
    for time, value in zip(times, ghi, strict=True):
        year = years[time.month - 1] if years else time.year
        lines.append(f"{year},{time.month},{time.day},{time.hour},{time.minute},0,{value},0,,")
    return lines


def pvwatts(power_w):
    rows = [["PVWatts Hourly PV Performance Data"], ["Latitude (DD)", "40.0"], ["DC System Size (kW)", "4"]]
    rows += [["Monthly Irradiance Loss (%)", ""], ["", "Jan", "0"], []]
    rows += [
        ["Month", "Day", "Hour", "Plane of Array Irradiance (W/m2)", "DC Array Output (W)", "AC System Output (W)"]
    ]
    rows += [[time.month, time.day, time.hour, 0, 0, value] for time, value in zip(HOURS, power_w, strict=True)]
    return [",".join(f'"{cell}"' for cell in row) for row in [*rows, ["Totals", "", "", 0, 0, 1]]]


def plain(ghi):
    stamps = (f"{YEARS[time.month - 1]}-{time:%m-%d %H:%M}" for time in HOURS)
    return ["time (UTC+3),Global Horizontal (W/m2)", *(f"{t},{value}" for t, value in zip(stamps, ghi, strict=True))]


TYPICAL = {
    "PVGIS typical year": (pvgis_csv, 0),
    "EPW": (epw, 5.5),
    "PVGIS typical year, as EPW": (lambda ghi: epw(ghi, 1, "Irradiance Time Offset (h):-0.8239"), 0),
    "TMY3": (tmy3, -7),
    "NSRDB": (lambda ghi: nsrdb(HOURS + pd.Timedelta("30min"), ghi, YEARS), -7),
    "table": (plain, 3),
}


@pytest.mark.parametrize("layout", TYPICAL)
def test_a_typical_year_is_one_continuous_year_whose_ghi_is_so_named(layout, tmp_path):
    write, zone_h = TYPICAL[layout]
    found = dc.inspect(saved(tmp_path, write(code(HOURS))), column="GHI")
    assert (found.facts["Layout"], found.facts["Gaps"]) == (layout, "none")
    assert found.table.time.tolist() == (HOURS - pd.Timedelta(hours=zone_h)).tz_localize("UTC").tolist()
    assert found.table.value.tolist() == code(HOURS).tolist()


def test_the_synthetic_files_are_what_pvlib_reads(tmp_path):
    ghi = code(HOURS)
    theirs = pvlib.iotools.read_pvgis_tmy(saved(tmp_path, pvgis_csv(ghi)))
    assert theirs[0].ghi.tolist() == ghi.tolist()
    assert theirs[1]["inputs"]["irradiance time offset"] == 0.1761
    for read, lines in (pvlib.iotools.read_epw, epw(ghi)), (pvlib.iotools.read_nsrdb_psm4, nsrdb(HOURS, ghi)):
        file = saved(tmp_path, lines)
        theirs = read(file)[0]
        ours = dc.inspect(file, settings={"stamp": "start"} if "nsrdb" in read.__name__ else {})
        assert ours.table.value.tolist() == theirs.ghi.tolist()
        assert ours.table.time.dt.hour.tolist() == theirs.index.tz_convert("UTC").hour.tolist()


@pytest.mark.parametrize("name", ["703165TY.csv", "723170TYA.CSV"])
def test_real_tmy3_files_read_as_pvlib_reads_them(name, tmp_path):
    file = Path(pvlib.__file__).parent / "data" / name
    theirs = pvlib.iotools.read_tmy3(file, coerce_year=2001)[0]
    ours = dc.inspect(file, column="GHI").table
    assert ours.value.tolist() == theirs.ghi.tolist()
    assert ours.time.tolist() == (theirs.index - pd.Timedelta("1h")).tolist()
    # pvlib's own export keeps the mixed years, and stamps each hour's end with its offset.
    pvlib.iotools.read_tmy3(file)[0].ghi.to_csv(tmp_path / "a.csv")
    pd.testing.assert_frame_equal(dc.inspect(tmp_path / "a.csv", unit="W/m2").table, ours)


@pytest.mark.parametrize("zone", [None, "America/Denver", "UTC-7"])
def test_pvwatts_moves_by_the_calendar_in_standard_time(zone, tmp_path):
    """Over New Year, a leap day and both changes of the clocks."""
    run = pd.date_range("2023-12-30", "2024-11-05", freq="h", tz="America/Denver")
    source = {"file": saved(tmp_path, pvwatts(code(HOURS))), "zone": zone}
    found = fitted(source, "2023-12-30", len(run), zone="America/Denver")
    standard = run.tz_convert("Etc/GMT+7").tz_localize(None)
    standard = standard.where(standard.strftime("%m-%d") != "02-29", standard - pd.Timedelta(days=1))
    assert 1e3 * found.values == pytest.approx(code(standard))
    assert "typical year" in found.notes[-1]
    assert ("taken to be in UTC-07:00" in found.notes[0]) == (zone is None)


def test_a_table_without_years_follows_the_clock_that_the_key_names(tmp_path):
    rows = [f"{time.month},{time.day},{time.hour + 1},{value}" for time, value in zip(HOURS, code(HOURS), strict=True)]
    source = {"file": saved(tmp_path, ["Month,Day,Hour,kW", *rows]), "zone": "Europe/Berlin"}
    run = pd.date_range("2025-03-29", "2025-10-28", freq="h", tz="Europe/Berlin")
    assert fitted(source, "2025-03-29", len(run), zone="Europe/Berlin").values == pytest.approx(code(run))


def test_an_epw_of_a_real_leap_year_keeps_its_leap_day_and_its_short_steps(tmp_path):
    times = pd.date_range("2020-02-28", periods=3 * 96, freq="15min")
    ghi = np.arange(len(times))
    ghi[100] = 9999
    found = dc.inspect(saved(tmp_path, epw(ghi, 0, times=times, years=[2020] * 12, per_hour=4)))
    assert found.table.time.tolist() == times.tz_localize("UTC").tolist()
    assert found.table.value.tolist() == list(range(len(times)))
    assert found.facts["Gaps"].startswith("1 filled")


def test_months_that_do_not_join_up_keep_their_years(tmp_path):
    times = ["2021-01-10 00:00", "2021-01-10 01:00", "2023-02-20 00:00", "2023-02-20 01:00"]
    found = dc.inspect(saved(tmp_path, ["time,kW", *(f"{time},1" for time in times)]), zone="UTC")
    assert found.table.time.dt.strftime("%F %R").tolist() == times


def test_a_part_of_a_typical_year_serves_a_run_on_its_dates_and_no_other(tmp_path):
    stamps = [f"{day} {hour:02}:00" for day in ("1990-04-30", "2004-05-01") for hour in (0, 12)]
    file = saved(tmp_path, ["time,kW", *(f"{stamp},{count}" for count, stamp in enumerate(stamps))])
    scenario = dc.Scenario(
        time=dc.Time(start="2026-04-30T12:00", step="12h"),
        market=dc.Market(day_ahead=0.1),
        prosumers=[dc.Prosumer(name="home", load={"file": file})],
        coordinator={"kind": "none"},
    )
    assert dc.run(scenario).sites.load_kw.tolist() == [1, 2]
    with pytest.raises(dc.InputError, match="as its year covers 2001-04-30"):
        dc.check(scenario, settings={"time.start": "2026-06-01T00:00"})


def clear_sky(times):
    return SITE.get_clearsky(times, model="simplified_solis").ghi.round(2).to_numpy()


def energy_kwh(file, azimuth):
    settings = {"panels": {"tilt": 60, "azimuth": azimuth}, "scale": 1}
    return dc.inspect(file, column="GHI", settings=settings).table.value.sum()


@pytest.mark.parametrize("form", ["csv", "epw", "hourly", "nsrdb"])
def test_panels_facing_east_and_west_yield_alike_under_a_sampled_clear_sky(form, tmp_path):
    """A clear sky is symmetric about noon. With the sun at the half hour, the two differ by more than a quarter."""
    samples = HOURS.tz_localize("UTC") + pd.Timedelta("10min")
    if form == "csv":
        lines = pvgis_csv(clear_sky(samples), 0.1667)
    elif form == "epw":
        lines = epw(clear_sky(samples), 1, "Irradiance Time Offset (h):-0.8333")
    elif form == "hourly":
        lines = [*pvgis_csv(HOURS.hour)[:3], "Slope: 0 deg.", "time,G(i),T2m,WS10m"]
        lines += [f"{time:%Y%m%d:%H%M},{ghi},20,1" for time, ghi in zip(samples, clear_sky(samples), strict=True)]
    else:
        lines = nsrdb(HOURS, clear_sky(HOURS.tz_localize("Etc/GMT+7")))
    file = saved(tmp_path, lines)
    assert energy_kwh(file, 90) == pytest.approx(energy_kwh(file, 270), rel=0.01)


def test_a_pvgis_year_that_states_no_offset_is_noted(tmp_path):
    file = saved(tmp_path, pvgis_csv(np.zeros(8760), offset_h=None))
    (note,) = dc.inspect(file, settings={"panels": {"tilt": 30, "azimuth": 180}}).notes
    assert "the sun is put at the half hour" in note


def test_nsrdb_samples_stand_for_the_time_around_them(tmp_path):
    times = pd.date_range("2020-02-28", periods=3 * 48, freq="30min")
    found = dc.inspect(saved(tmp_path, nsrdb(times, np.arange(len(times)))), column="GHI")
    assert found.table.time.tolist() == (times.tz_localize("Etc/GMT+7") - pd.Timedelta("15min")).tolist()
    assert "to 2020-03-02 00:00" in found.facts["Range"]
    assert "Repeats" not in found.facts


@pytest.mark.parametrize("day", ["2024-02-28", "2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("time", [None, "local_time"])
def test_renewables_ninja_reads_back_by_either_column_of_times(day, time, tmp_path):
    """The days span a leap day and both changes of the clocks."""
    times = pd.date_range(day, periods=72, freq="h", tz="UTC")
    lines = [
        "# Renewables.ninja Solar PV (Point API) - 45.000, 8.000 - Version: 1.3 - License: synthetic",
        "# Units: time in UTC, local_time in Europe/Rome, electricity in kW, irradiance_direct in kW/m²",
        '# {"units": {"time": "UTC", "local_time": "Europe/Rome", "electricity": "kW"}, "params": {"lat": "45"}}',
        "time,local_time,electricity,irradiance_direct",
        *(f"{start:%F %R},{start.tz_convert('Europe/Rome'):%F %R},{count},0.25" for count, start in enumerate(times)),
    ]
    file = saved(tmp_path, lines)
    found = dc.inspect(file, settings={"time": time})
    assert found.facts["Layout"] == "Renewables.ninja"
    assert found.table.time.tolist() == times.tolist()
    assert found.table.value.tolist() == list(range(72))
    assert set(dc.inspect(file, column="irradiance_direct").table.value) == {250}


def test_init_starts_from_a_typical_year_and_prices_of_another(tmp_path):
    prices = ["time (UTC),EUR/MWh", *(f"2025-07-01 {hour:02}:00,50" for hour in range(24))]
    files = {"prices": saved(tmp_path, prices), "pv": saved(tmp_path, pvwatts([2000] * 8760), "pv.csv")}
    scenario = dc.init(tmp_path / "s.toml", **files, settings={"time.zone": "UTC"})
    assert "start = 2025-07-01" in scenario.read_text()


@pytest.mark.parametrize("layout", ["PVGIS typical year", "EPW", "TMY3", "NSRDB"])
def test_a_weather_file_gives_its_air_temperature_without_a_column_or_a_unit(layout, tmp_path):
    write, _ = TYPICAL[layout]
    lines = write(code(HOURS))
    if layout == "NSRDB":
        lines = [line.replace("Clearsky GHI", "Temperature").replace(",0,,", ",20,,") for line in lines]
    air_c = fitted({"file": saved(tmp_path, lines)}, "2025-01-14", 2, quantity="temperature").values
    assert air_c.tolist() == pytest.approx([20, 20])
