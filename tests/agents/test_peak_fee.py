"""The peak fee: its bills, its periods, the plans that it steers, and its memory."""

import pandas as pd
import pytest

import dercosim as dc
from dercosim.storage import archive

ZONE = "Europe/Berlin"
IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0}


def scenario(start, load_kw, *, kind="none", horizon="1h", others=(), site=(), **market):
    """A home with this hourly load, at 0.1 per kWh and 2 per kW of its peak."""
    times = pd.date_range(start, periods=len(load_kw), freq="h", tz=ZONE)
    return dc.Scenario(
        time=dc.Time(start=times[0], zone=ZONE, step="1h", duration=f"{len(times)}h", horizon=horizon),
        market=dc.Market(day_ahead=0.1, **{"peak_fee_per_kw": 2} | market),
        coordinator=dc.Coordinator(kind=kind),
        prosumers=[dc.Prosumer(name="home", load=pd.Series(load_kw, times, float), **dict(site)), *others],
    )


def fees(result):
    home = result.sites.query("site == 'home'")
    return (home.bill - 0.1 * home.p_kw).tolist()


@pytest.mark.parametrize(
    ("start", "period", "expected"),
    [
        ("2025-03-30 22:00", "day", [6, 4, 4, 4]),
        ("2025-03-30 22:00", "month", [6, 4, 0, 0]),
        ("2025-03-31 22:00", "month", [6, 4, 4, 4]),
        ("2025-03-31 22:00", "year", [6, 4, 0, 0]),
        ("2025-12-31 22:00", "year", [6, 4, 4, 4]),
    ],
)
def test_each_rise_of_a_local_periods_peak_is_billed_in_its_step(start, period, expected):
    result = dc.run(scenario(start, [3, 5, 2, 4], peak_period=period))
    assert fees(result) == pytest.approx(expected)
    assert result.summary["money_balance"]["retailer"] == pytest.approx(sum(expected))
    assert result.summary["money_balance"]["residual"] == pytest.approx(0, abs=1e-9)


def test_the_day_on_which_clocks_go_back_is_one_period_of_25_hours():
    result = dc.run(scenario("2025-10-26", [1] * 26, peak_period="day"))
    assert fees(result) == pytest.approx([2] + [0] * 24 + [2])


def test_a_shared_meter_pays_for_the_peak_of_its_sum_and_an_exporter_pays_nothing():
    times = pd.date_range("2025-03-03", periods=2, freq="h", tz=ZONE)
    flat = dc.Prosumer(name="flat", behind="home", load=pd.Series([1.0, 4.0], times))
    roof = dc.Prosumer(name="roof", pv=dc.PV(power=3, inverter_kva=3))
    bills = dc.run(scenario("2025-03-03", [5, 3], others=[flat, roof])).accounts.set_index("site").bill
    assert bills.to_dict() == pytest.approx({"home": 1.3 + 2 * 7, "flat": 0, "roof": -0.6})


@pytest.mark.parametrize("kind", ["local", "admm", "central"])
def test_a_battery_levels_the_load_and_the_saving_is_the_batterys(kind):
    battery = dc.Battery(capacity_kwh=10, power_kw=10, initial_soc=0, **IDEAL)
    result = dc.run(scenario("2025-03-03", [1, 1, 7], kind=kind, horizon="3h", site={"battery": battery}))
    assert result.sites.p_kw.tolist() == pytest.approx([3, 3, 3], abs=0.02)
    saving = result.summary["savings"]["bill"]
    assert (saving["without"], saving["pv"], saving["battery"]) == pytest.approx((0.9 + 14, 0, 8), abs=0.05)


def arbitrage():
    """The first hour sets a peak of 6 kW. Later, a kWh from before midnight saves 0.2 after it."""
    times = pd.date_range("2025-03-03 21:00", periods=5, freq="h", tz=ZONE)
    return scenario(
        "2025-03-03 21:00",
        [6, 1, 1, 1, 1],
        kind="local",
        horizon="5h",
        site={"battery": dc.Battery(capacity_kwh=20, power_kw=20, initial_soc=0, **IDEAL)},
        import_price=pd.Series([0.1, 0.1, 0.1, 0.3, 0.3], times),
        export_price=pd.Series([0, 0, 0, 0.3, 0.3], times),
    )


def test_later_plans_use_the_peak_that_is_paid_for_and_do_not_raise_it():
    assert dc.run(arbitrage()).sites.p_kw[:3].tolist() == pytest.approx([6, 6, 6], abs=0.02)


@pytest.mark.parametrize(("period", "expected_kw"), [("month", [6, 6, -4]), ("day", [6, 1, 1])])
def test_a_plan_knows_that_the_next_period_has_paid_for_nothing(period, expected_kw):
    times = pd.date_range("2025-03-03 23:00", periods=3, freq="h", tz=ZONE)
    battery = dc.Battery(capacity_kwh=20, power_kw=20, initial_soc=0, **IDEAL)
    prices = {"day_ahead": pd.Series([0.1, 0.1, 0.3], times), "peak_period": period, "peak_fee_per_kw": 2}
    home = scenario("2025-03-03 23:00", [6, 0, 2], kind="local", horizon="3h", site={"battery": battery})
    p_kw = dc.plan(home.model_copy(update={"market": dc.Market(**prices)})).sites.p_kw
    assert p_kw.tolist() == pytest.approx(expected_kw, abs=0.02)


def test_a_resumed_run_remembers_the_peak_of_its_last_step(tmp_path, monkeypatch):
    def break_off(self, step, states, take=archive.FolderArchive.take):
        take(self, step, states)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(archive, "_PATIENCE_S", -1)
        patch.setattr(archive.FolderArchive, "take", break_off)
        with pytest.raises(KeyboardInterrupt):
            dc.run(arbitrage(), tmp_path, settings={"record.checkpoint": "1h"})
    assert dc.load(tmp_path).summary["steps"] == 1
    resumed = dc.run(arbitrage(), tmp_path, settings={"record.checkpoint": "1h"}, resume=True)
    whole = dc.run(arbitrage())
    assert resumed.sites.bill.tolist() == pytest.approx(whole.sites.bill.tolist(), abs=1e-6)
    assert resumed.summary["savings"]["bill"] == pytest.approx(whole.summary["savings"]["bill"], abs=1e-6)
    assert resumed.summary["money_balance"]["residual"] == pytest.approx(0, abs=1e-9)


def test_a_note_says_when_a_part_of_a_period_is_billed_in_full():
    assert dc.check(scenario("2025-03-03", [1] * 24, peak_period="day")) == []
    assert dc.check(scenario("2025-03-31 22:00", [1] * 4)) == [
        "the run covers 4 h, but its bills hold the peak fee of 2 whole months"
    ]


def test_a_note_names_the_horizon_with_which_a_vehicle_keeps_the_peak_lowest():
    visits = [{"arrive": "01:00", "depart": "07:00", "energy_kwh": 12}]
    car = dc.Agent(name="car", kind="vehicles", behind="home", parameters={"visits": visits, "efficiency": 1})
    night = scenario("2025-03-03", [1] * 8, kind="local", horizon="2h").model_copy(update={"agents": (car,)})

    def cures(settings):
        return [note.split("; ")[-1] for note in dc.check(night, settings=settings) if "longer than the hor" in note]

    assert cures({}) == ["set time.horizon to 6h or more"]
    assert cures({"time.horizon": "6h"}) == cures({"market.peak_fee_per_kw": 0}) == []
    assert cures({"coordinator.kind": "none"}) == []
    assert dc.run(night, settings={"time.horizon": "6h"}).totals.p_kw.max() == pytest.approx(1 + 12 / 6, abs=0.01)
