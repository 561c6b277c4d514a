"""The profiles that a net carries, however the net arrives."""

import datetime as dt

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import dercosim as dc

from support.feeders import street, wide

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

ZONE = "Europe/Berlin"


def profiled(first="2016-01-01", end="2017-01-01", step="15min"):
    """Synthetic profiles in SimBench's layout. The load's is the day of the month in %, and the PV's the hour."""
    net = street(2)
    times = pd.date_range(first, end, freq=step, tz=ZONE, inclusive="left")
    stamps = times.strftime("%d.%m.%Y %H:%M")
    net["profiles"] = {
        "load": pd.DataFrame({"time": stamps, "H_pload": times.day / 100, "H_qload": 0.5}),
        "renewables": pd.DataFrame({"time": stamps, "PV9": times.hour / 100}),
        "powerplants": pd.DataFrame({"time": stamps}),
        "storage": pd.DataFrame({"time": stamps, "PV9": -0.25}),
    }
    pp.create_load(net, 2, 0.01, 0.002, profile="H")
    pp.create_sgen(net, 3, 0.02, profile="PV9")
    pp.create_storage(net, 3, 0.004, 1, profile="PV9")
    return net


def run(source, start="2016-07-13T10:00", hours=2, **tables):
    time = dc.Time(start=dt.datetime.fromisoformat(start), zone=ZONE, step="1h", duration=f"{hours}h", horizon="1h")
    market = dc.Market(day_ahead=0.1)
    grid = dc.Grid(source=source)
    return dc.run(dc.Scenario(time=time, grid=grid, market=market, coordinator=dc.Coordinator(kind="none"), **tables))


def powers_kw(result):
    return wide(result.sites, "site", "p_kw").round(9).to_dict("list")


@pytest.mark.parametrize("as_json", [False, True])
def test_a_whole_year_moves_by_whole_weeks(as_json, tmp_path):
    source = profiled()
    if as_json:
        pp.to_json(source, str(source := tmp_path / "net.json"))
    result = run(source, start="2025-07-16T10:00")  # a Wednesday, as 13 July 2016 was
    assert powers_kw(result) == {"load0": [1.3, 1.3], "sgen0": [-2.0, -2.2], "storage0": [-1.0, -1.0]}
    assert result.sites.q_kvar[0] == pytest.approx(1)
    assert result.summary["notes"] == []


def test_other_profiles_keep_their_dates_and_must_cover_the_run():
    net = profiled("2023-10-28", "2023-10-31", "1h")
    assert powers_kw(run(net, "2023-10-29T01:00", hours=4))["sgen0"] == [-0.2, -0.4, -0.4, -0.6]
    with pytest.raises(dc.InputError, match=r"grid\.source: .* has no values from 2016-07-13 10:00"):
        run(net)


def test_a_fleet_takes_the_nets_loads_and_sunshine():
    fleet = dc.Fleet.model_validate({"pv": {"share": 1, "size_kw": 10}})
    home = run(profiled("2016-07-12", "2016-07-15"), fleet=fleet).sites.query("kind == 'prosumer'")
    assert home.load_kw.tolist() == pytest.approx([1.3, 1.3])
    assert home.pv_kw.tolist() == pytest.approx([1.0, 1.1])


def test_elements_without_a_profile_are_noted():
    net = profiled("2016-07-12", "2016-07-15")
    pp.create_load(net, 3, 0.005)
    pp.create_load(net, 3, 0)
    result = run(net)
    assert powers_kw(result)["load1"] == [5, 5]
    zone, steady = result.summary["notes"]
    assert "Europe/Berlin" in zone
    assert steady == "these stay at their saved power all day, as they have no profile: load 1"
    del net["profiles"]
    (note,) = run(net).summary["notes"]
    assert note.endswith("the net lacks the profiles that they name: load 0, 1; sgen 0; storage 0")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.rename(columns={"PV9": "PV8"}), "names the profile 'PV9', which it lacks"),
        (lambda table: table.drop(columns="time"), "renewables profiles have no times"),
        (lambda table: table[1:], "renewables profiles have other times"),
        (lambda table: table.assign(PV9="high"), "renewables profiles are not all numbers"),
    ],
)
def test_profiles_that_cannot_be_used_are_refused(change, message):
    net = profiled("2016-07-12", "2016-07-15")
    net.profiles["renewables"] = change(net.profiles["renewables"])
    with pytest.raises(dc.InputError, match=message):
        run(net)


@pytest.mark.slow
def test_a_simbench_net_has_simbenchs_own_values_by_code_as_an_object_and_as_json(tmp_path):
    import simbench

    code = "1-LV-rural1--0-sw"
    net = simbench.get_simbench_net(code)
    pp.to_json(net, str(tmp_path / "net.json"))
    values_mw = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    day = net.profiles["load"].time.str.startswith("13.01.2016")
    for source in f"simbench:{code}", net, tmp_path / "net.json":
        sites = run(source, "2016-01-13T00:00", hours=24).sites
        for kind, sign in ("load", 1), ("sgen", -1):
            found_kw = sites[sites.site.str.startswith(kind)].groupby("time").p_kw.sum()
            hourly_kw = 1e3 * values_mw[kind, "p_mw"][day].sum(axis=1).to_numpy().reshape(24, 4).mean(axis=1)
            np.testing.assert_allclose(sign * found_kw, hourly_kw, atol=1e-6)
