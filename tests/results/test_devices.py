"""Devices in the tables, the summary, the charts and the report, apart from the load and the batteries."""

import datetime as dt
import shutil
from pathlib import Path

import pandas as pd
import pytest

import dercosim as dc
from dercosim.storage import archive

from support.scenarios import START

ROOT = Path(__file__).parents[2]
HOUSE = {"power_kw": 2, "loss_kw_per_k": 0.15, "capacity_kwh_per_k": 5, "cop": 3}


def home(heat_pumps=1, **changes):
    """Left alone: a load of 0.5 kW, 1 kW for the first heat pump, 0.25 kW for a tank, and a car that takes 4 kWh."""
    visit = {"arrive": dt.time(1), "depart": dt.time(9), "energy_kwh": 4, "power_kw": 2}
    devices = {
        "car": ("vehicles", {"efficiency": 1, "visits": [visit]}, {}),
        "tank": ("water_heater", {"power_kw": 2, "volume_l": 200, "loss_kw_per_k": 0}, {"draw_kw": 0.25}),
    }
    for number in range(heat_pumps):
        devices[f"heat{number}"] = "heat_pump", HOUSE | {"min_c": 20 + number / 4}, {"outdoor_c": 0}
    battery = dc.Battery(capacity_kwh=10, power_kw=1, min_soc=0.3, initial_soc=0.3)
    given = {
        "time": dc.Time(start=START, zone="Europe/Madrid", step="1h", duration="4h", horizon="4h"),
        "market": dc.Market(day_ahead=0.2),
        "coordinator": dc.Coordinator(kind="none"),
        "prosumers": [dc.Prosumer(name="home", load=0.5, battery=battery)],
        "agents": [
            dc.Agent(name=name, kind=kind, behind="home", parameters=parameters, series=series)
            for name, (kind, parameters, series) in devices.items()
        ],
    }
    return dc.Scenario(**given | changes)


def lines(figure):
    return {trace.name: list(trace.y) for trace in figure.data}


def test_each_kind_of_device_has_its_own_figures_and_the_released_columns_include_them():
    result = dc.run(home())
    totals = result.totals
    assert totals.vehicles_kw.tolist() == pytest.approx([0, 2, 2, 0])
    assert totals.load_kw.tolist() == pytest.approx([1.75, 3.75, 3.75, 1.75])
    assert totals.energy_kwh.tolist() == pytest.approx([3, 5, 7, 7])
    assert (totals.mean_room_c[0], totals.mean_tank_c[0]) == pytest.approx((20, 65))
    accounts = result.accounts.set_index("site")
    assert accounts.device.to_dict() == {"home": "", "car": "vehicles", "tank": "water_heater", "heat0": "heat_pump"}
    assert accounts.device_kwh.tolist() == pytest.approx([0, 4, 1, 4])
    assert result.summary["devices"]["vehicles"] == pytest.approx({"count": 1, "drawn_kwh": 4})
    assert "1, drawing 4.0 kWh; rooms at 20.0 to 20.0 °C" in str(result)


def test_the_charts_take_no_device_for_a_load_or_a_battery(tmp_path):
    plots = dc.run(home(), tmp_path).plots
    assert set(lines(plots["Power"])["load"]) == {0.5}
    assert set(lines(plots["Stored energy"])["in batteries"]) == {3}
    assert set(lines(plots["Power of the devices"])["heat pumps"]) == {1}
    assert lines(plots["Energy gained by parked vehicles"]) == {"car": [0, 2, 4, 4]}
    assert plots["Indoor temperature"].data[0].x[0] == "2022-06-15 01:00:00"
    report = dc.report(tmp_path).read_text(encoding="utf-8")
    assert '"name":"heat0"' in report
    assert "Energy and temperatures by device" in report


@pytest.mark.parametrize(("count", "record"), [(7, {}), (2, {"sites": []}), (2, {"sites": ["p_kw"]})])
def test_many_or_unrecorded_rooms_are_drawn_by_their_mean_and_extremes(count, record):
    drawn = lines(dc.run(home(count, record=record)).plots["Indoor temperature"])
    first_c = {name: values[0] for name, values in drawn.items()}
    assert first_c == {"mean": 20 + (count - 1) / 8, "warmest": 20 + (count - 1) / 4, "coldest": 20}


def broken_off_at(step, monkeypatch, *arguments, **keys):
    def take(self, at, states, take=archive.FolderArchive.take):
        take(self, at, states)
        if at >= step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(archive, "_PATIENCE_S", -1)
        patch.setattr(archive.FolderArchive, "take", take)
        with pytest.raises(KeyboardInterrupt):
            dc.run(*arguments, **keys)


def test_a_cold_house_resumes_as_if_it_had_not_stopped(tmp_path, monkeypatch):
    settings = {"record.checkpoint": "1h", "prosumers.home.import_limit_kw": 1}
    whole = dc.run(home(), settings=settings)
    broken_off_at(2, monkeypatch, home(), tmp_path, settings=settings)
    resumed = dc.run(home(), tmp_path, settings=settings, resume=True)
    assert whole.summary["discomfort_kh"] > 1
    for name in "sites", "totals", "accounts", "events":
        pd.testing.assert_frame_equal(getattr(resumed, name), getattr(whole, name), obj=name)
    for key in "discomfort_kh", "shortfall_kwh", "net_cost":
        assert resumed.summary[key] == pytest.approx(whole.summary[key])


def test_a_checkpoint_of_the_first_release_gains_the_devices_columns_for_all_its_steps(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/checkpoint-1", tmp_path / "copy")
    assert "load and agents" in lines(dc.load(folder).plots["Power"])
    resumed = dc.run(folder, folder, resume=True)
    car = resumed.sites[resumed.sites.site == "car"]
    assert set(car.device) == {"vehicles"}
    assert car.device_kw.tolist() == resumed.totals.vehicles_kw.tolist() == car.p_kw.tolist()
    assert car.energy_kwh.tolist() == resumed.totals.vehicles_kwh.tolist()
    hours = (car.time.iloc[1] - car.time.iloc[0]) / pd.Timedelta("1h")
    assert car.p_kw.iloc[0] > 0
    assert resumed.summary["devices"]["vehicles"]["drawn_kwh"] == pytest.approx(hours * car.p_kw.sum())
