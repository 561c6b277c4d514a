"""Series of temperatures. The files are synthetic, but for the TMY3 file that pvlib installs."""

from pathlib import Path

import pandas as pd
import pvlib
import pytest

import dercosim as dc
from dercosim.scenarios.loading.errors import InvalidInput

from support.series_files import fitted, saved

STAMPS = "2025-01-14 00:00", "2025-01-14 01:00", "2025-01-14 02:00"
CELSIUS = [-5, 0, 10]


def table(header, values):
    return [*header, *(f"{stamp},{value}" for stamp, value in zip(STAMPS, values, strict=True))]


def read_c(file, start=STAMPS[0], zone="UTC", **keys):
    return fitted({"file": file, **keys}, start, 3, zone=zone, quantity="temperature").values.tolist()


@pytest.mark.parametrize(
    ("header", "values", "keys"),
    [
        (["time,TT"], CELSIUS, {"unit": "degC"}),
        (["time,TT"], [-50, 0, 100], {"unit": "°C", "scale": 0.1}),
        (["time,TT"], [23, 32, 50], {"unit": "degF"}),
        (["time,Garden (°C)"], CELSIUS, {"column": "garden"}),
        (["time,Garden [K]"], [268.15, 273.15, 283.15], {}),
        (["time,garden_degF"], [23, 32, 50], {}),
        (["time,temp_f"], [23, 32, 50], {}),
        (["time,Temperatur in Grad Celsius"], CELSIUS, {}),
        (["time,Garden (Â°F)"], [23, 32, 50], {}),
        (["time,Garden", ",°F"], [23, 32, 50], {"column": "Garden"}),
        (["All values are in degrees Fahrenheit", "time,Garden"], [23, 32, 50], {}),
        (["time,value,unit"], ["23,°F", "32,°F", "50,°F"], {}),
        (["time,load (kW),temperature_2m (°C)"], ["1,-5", "1,0", "1,10"], {}),
        (["time,load (kW),Temp Air [°C]"], ["1,-5", "1,0", "1,10"], {}),
        (["time,load (kW),Temperature 2 m (°C)"], ["1,-5", "1,0", "1,10"], {}),
        (["time,load (kW),OutdoorTemperature (°C)"], ["1,-5", "1,0", "1,10"], {}),
    ],
)
def test_a_temperature_is_read_in_celsius_however_its_unit_is_stated(header, values, keys, tmp_path):
    assert read_c(saved(tmp_path, table(header, values)), **keys) == pytest.approx(CELSIUS)


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        ("time,a,b", {"column": "a"}, "is not stated; set `unit` to degC, K or degF"),
        ("time,a (°F),b", {"column": "a", "unit": "degC"}, "is in degF, not degC"),
        ("time,a (kW),b", {"column": "a", "unit": "degC"}, "not a unit of a temperature"),
        ("time,a,b", {"column": ["a", "b"], "unit": "degC"}, "adds up temperatures"),
        ("time,a,b", {"column": "a", "unit": "K", "scale": 0.1}, "leave `scale` out"),
    ],
)
def test_a_doubtful_temperature_is_refused(header, keys, message, tmp_path):
    with pytest.raises(InvalidInput, match=message):
        read_c(saved(tmp_path, table([header], ["1,2"] * 3)), **keys)


def test_a_letter_in_the_heading_of_a_power_is_no_unit(tmp_path):
    file = saved(tmp_path, table(["time,Phase (C)"], [1, 2, 3]))
    assert fitted({"file": file, "unit": "kW"}, STAMPS[0], 3).values.tolist() == [1, 2, 3]


def test_a_real_tmy3_file_gives_the_air_temperature_that_pvlib_reads():
    file = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    theirs_c = pvlib.iotools.read_tmy3(file)[0].temp_air
    assert dc.inspect(file, column="temp_air").table.value.tolist() == theirs_c.tolist()
    assert read_c(file, "2025-01-02", zone="Etc/GMT+5") == pytest.approx(theirs_c[24:27].tolist())


def test_a_winter_run_on_a_year_in_fahrenheit_gets_one_message_for_all_its_heat_pumps(tmp_path):
    days = pd.date_range("2025", periods=365)
    file = saved(tmp_path, ["time,air", *(f"{day:%F},{85 if day.month == 7 else 30}" for day in days)])
    keys = {
        "kind": "heat_pump",
        "parameters": {"power_kw": 2, "loss_kw_per_k": 0.15, "capacity_kwh_per_k": 5},
        "series": {"outdoor_c": {"file": file, "unit": "degC"}},
    }
    agents = [dc.Agent(name=name, **keys) for name in "abc"]
    scenario = dc.Scenario(time=dc.Time(start=days[13]), market=dc.Market(day_ahead=0.1), agents=agents)
    with pytest.raises(dc.InputError, match=r"85 is too hot for outdoor air.*Fahrenheit.*check `unit`") as raised:
        dc.run(scenario)
    assert len(raised.value.faults) == 1
