"""What a comparison says of its cases, on synthetic scenarios whose figures follow by hand."""

import datetime as dt
import re
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import dercosim as dc
from dercosim.results.ranking import by_case, cheapest, order_at_export_price

from support.feeders import empty_net
from support.scenarios import START, household, village

STORED = Path(__file__).parents[1] / "stored/comparison-1"


def flat(**changes):
    """Twelve hours at 0.20 a kWh."""
    time = dc.Time(start=START, step="2h", duration="12h")
    return dc.Scenario(**{"time": time, "market": dc.Market(day_ahead=0.2, export_price=0.04)} | changes)


def home(**changes):
    """It needs 12 kWh, and its battery begins with 5 to give."""
    ideal = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0}
    battery = dc.Battery(capacity_kwh=10, power_kw=5, initial_soc=0.5, **ideal)
    return flat(prosumers=[dc.Prosumer(name="home", load=1, battery=battery)], **changes)


def car(arrive, depart, energy_kwh, power_kw, **keys):
    visit = {"arrive": dt.time(arrive), "depart": dt.time(depart), "energy_kwh": energy_kwh, "power_kw": power_kw}
    return dc.Agent(name="car", kind="vehicles", parameters={"efficiency": 1, "visits": [visit]}, **keys)


def page(folder):
    """The report's words, without its scripts and links."""
    return unescape(re.sub(r"<script.*?</script>|<[^>]*>", " ", (folder / "report.html").read_text(), flags=re.DOTALL))


def test_draining_the_battery_does_not_win_and_the_export_price_would_change_the_order(tmp_path):
    found = dc.compare(home(), tmp_path, coordinators=["none", "local"])
    assert found.runs.total_cost.tolist() == pytest.approx([7 * 0.2, 12 * 0.2], abs=1e-3)
    assert found.runs.net_cost.tolist() == pytest.approx([12 * 0.2, 12 * 0.2], abs=1e-3)
    for text in str(found), page(tmp_path):
        assert "2.40 EUR net" in text
        assert 'a tie of "none", "local"' in text
        assert 'at the export price, to "none" (1.60), "local" (2.40)' in text
    assert list(found.plots["Net cost"].data[0].x) == pytest.approx([2.4, 2.4], abs=1e-3)


def test_the_study_of_coordinators_shows_the_net_cost(tmp_path):
    dc.plan(home(), tmp_path)
    found = dc.study(
        "coordinators", settings={"scenarios": [str(tmp_path)], "kinds": ["none", "local"], "closed_loop": True}
    )
    assert found.table.net_cost.tolist() == pytest.approx([2.4, 2.4], abs=1e-3)
    assert "net_cost" in str(found)
    assert "at the export price" in str(found)


def test_a_car_that_is_left_uncharged_at_the_end_does_not_win():
    found = dc.compare(flat(agents=[car(8, 22, energy_kwh=15, power_kw=5)]), coordinators=["none", "local"])
    assert found.runs.net_cost.tolist() == pytest.approx([15 * 0.2, 15 * 0.2], abs=1e-3)
    assert 'a tie of "none", "local"' in str(found)


def test_a_case_that_keeps_the_limits_by_leaving_demand_unserved_is_shown_and_does_not_win(tmp_path):
    """A line too weak for the car is either overloaded or leaves the car short."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    rating_ka = 20 / (np.sqrt(3) * 400)  # 20 kW, so 160 of the car's 240 kWh in its eight hours
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 0.4), 0.01, 0.2, 0.08, 0, rating_ka)
    scenario = flat(grid=dc.Grid(source=net), agents=[car(2, 10, energy_kwh=240, power_kw=40, bus=1)])
    found = dc.compare(scenario, tmp_path, coordinators=["local", "central"], once=True)
    assert found.runs.shortfall_kwh.tolist() == pytest.approx([0, 80], abs=1)
    assert found.runs.violation_steps.gt(0).tolist() == [True, False]
    for text in str(found), page(tmp_path):
        assert f'Left unserved by: "central" ({found.runs.shortfall_kwh[1]:.2f} kWh)' in text
        assert "cheapest that kept the limits" not in text
        assert 'The cheapest that served it: "local"' in text
        assert f"lowest {found.runs.min_vm_pu.min():.4f} p.u., highest 1.0000 p.u." in text
        assert 'the current passed its rating ("local")' in text


def runs(*rows):
    usual = {"violation_steps": 0, "shortfall_kwh": 0, "unconverged_steps": 0, "warnings": ""}
    table = pd.DataFrame([usual | {"case": case, "net_cost": cost} | more for case, cost, more in rows])
    return by_case(table.assign(total_cost=table.net_cost))


@pytest.mark.parametrize("flaw", [{"shortfall_kwh": 0.5}, {"violation_steps": 1}, {"net_cost": np.nan}])
def test_a_flaw_with_any_one_seed_keeps_a_case_from_winning(flaw):
    cost, sentence = cheapest(runs(("a", 1, {}), ("a", 1, flaw), ("b", 4, {}), ("b", 6, {})))
    assert cost == 5
    assert sentence.endswith('"b".')


def test_with_demand_unserved_in_every_case_there_is_no_ranking():
    assert cheapest(runs(("a", 1, {"shortfall_kwh": 2}), ("b", 2, {"shortfall_kwh": 1})))[0] is None


@pytest.mark.parametrize(("at_export_price", "changes"), [(0.5, True), (1.5, False)])
def test_only_another_order_at_the_export_price_is_noted(at_export_price, changes):
    cases = runs(("a", 1, {"net_cost_at_export_price": 1}), ("b", 2, {"net_cost_at_export_price": at_export_price}))
    assert (order_at_export_price(cases) is not None) == changes


def test_a_key_that_has_no_effect_is_named_and_one_that_has_some_is_not():
    # The fee matters only where there is a load, and the site never exports.
    vary = {"prosumers.home.load": [0, 1], "market.import_fee": [0, 0.1], "market.export_price": [0.01, 0.02]}
    found = dc.sweep(flat(prosumers=[dc.Prosumer(name="home")]), vary=vary, once=True)
    assert re.findall(r"(\S+) had no effect", str(found)) == ["market.export_price"]


def test_large_and_small_intervals_are_plain_numbers(tmp_path):
    settings = {"time.start": "2022-06-15T18:00:00", "time.duration": "2h", "time.horizon": "4h"}
    settings |= {"forecast.kind": "noise", "coordinator.kind": "local", "market.import_fee": 0}
    settings |= {"market.min_loss_price": 1e-6}
    vary = {"market.day_ahead": [1_000_000, 0.0001]}
    found = dc.sweep(village(), tmp_path, vary=vary, seeds=2, once=True, settings=settings | {"market.export_price": 0})
    costs = found.table.query("metric == 'net_cost'")
    large, small = costs.high - costs["mean"]
    assert large > 1000 > 0.005 > small > 0
    assert f"± {large:,.2f}" in str(found)
    for text in str(found), page(tmp_path):
        assert not re.search(r"\de[+-]\d", text)


def test_a_comparison_that_was_stored_without_net_costs_reports_and_resumes(tmp_path):
    out = shutil.copytree(STORED, tmp_path / "out")
    dc.report(out)
    assert "5.04 EUR in total" in page(out)
    assert "ranked by total cost" in page(out)
    (scenario,) = STORED.glob("runs/local-*")
    found = dc.compare(scenario, out, coordinators=["none", "local", "admm"], resume=True)
    stored = pd.read_parquet(STORED / "runs.parquet")
    assert found.runs.coordination_seconds[:2].equals(stored.coordination_seconds)
    assert found.runs.net_cost.tolist() == pytest.approx([np.nan, np.nan, 6], nan_ok=True, abs=1e-3)
    assert "ranked by total cost" in str(found)
    assert "Net cost" not in found.plots


def test_long_names_of_cases_are_numbered_so_that_the_table_stays_narrow():
    vary = {"prosumers.home.battery.capacity_kwh": [0, 1], "prosumers.home.battery.power_kw": [1]}
    text = str(dc.sweep(household(), vary=vary, once=True))
    assert "Case 1: prosumers.home.battery.capacity_kwh = 0, prosumers.home.battery.power_kw = 1\n" in text
    assert re.search(r"^Case 1 +1\.00 +1\.00 .*\nCase 2 +0\.60 +0\.60 ", text, re.MULTILINE)
