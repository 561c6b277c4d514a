"""The papers' planners against what their plants do and book, in any currency. All inputs are synthetic."""

import numpy as np
import pytest

import dercosim as dc

from support.premises import alone, hourly
from support.scenarios import START

IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "initial_soc": 0, "taper_soc": 0.99}


def eq_1(result, initial_kwh, price=400, best_soc=0.37, bb=0.42, fb=0, gb=0.006, hb=0.0065):
    """Tenfen's wear of a battery of 10 kWh in each hourly step."""
    power_kw = result.sites.battery_kw.to_numpy()
    soc = np.append(initial_kwh, result.sites.energy_kwh[:-1]) / 10
    charge_kw = power_kw.clip(min=0)
    discharge_kw = -power_kw.clip(max=0)
    return price / 400 * (bb * 10 * (soc - best_soc) ** 2 + fb * discharge_kw + gb * charge_kw + hb / 10 * charge_kw**2)


def test_the_plant_books_tenfens_wear_so_that_ignoring_it_is_not_the_cheapest():
    prices = [0.05, 0.06, 0.1, 0.11, 0.2, 0.21, 0.07, 0.08]
    results = {wear: dc.plan(alone(prices, {"kind": "tenfen", "wear": wear})) for wear in ("none", "piecewise")}
    for result in results.values():
        assert result.sites.wear_cost.to_numpy() == pytest.approx(eq_1(result, initial_kwh=5))
    assert results["none"].summary["bills"] < results["piecewise"].summary["bills"]
    assert results["none"].summary["total_cost"] > results["piecewise"].summary["total_cost"] + 1


def test_any_planner_can_be_scored_by_a_wear_model_with_other_coefficients():
    wear_model = dc.WearModel(
        price_per_kwh=100,
        best_soc=0.5,
        soc_cost_per_kwh_h=0.1,
        discharge_cost_per_kwh=0.02,
        charge_cost_per_kwh=0.03,
        fast_charge_cost_per_kwh=0.04,
    )
    other = dc.Prosumer(name="other", battery=dc.Battery(capacity_kwh=3, power_kw=1))
    battery = IDEAL | {"wear_model": wear_model, "wear_per_kwh": 0.01}
    sites = dc.run(alone([0.1, 0.5], battery=battery, others=[other])).sites
    charging = 0.1 * 10 * 0.5**2 + 0.03 * 5 + 0.04 / 10 * 5**2
    discharging = 0.02 * 5
    assert sites.query("site == 'home'").wear_cost.tolist() == pytest.approx([charging / 4, discharging / 4 + 0.05])
    assert sites.query("site == 'other'").wear_cost.tolist() == [0, 0]


@pytest.mark.parametrize(("discharge_cost", "charge_kw"), [(0, 4), (0.04, 2)])
def test_tenfens_planner_minimises_the_wear_that_is_booked(discharge_cost, charge_kw):
    """A cycle of P earns 0.1·P and costs (0.02 + FB)·P + 0.01·P²."""
    costs = {"charge_cost_per_kwh": 0.02, "fast_charge_cost_per_kwh": 0.1, "discharge_cost_per_kwh": discharge_cost}
    battery = IDEAL | {"wear_model": costs | {"soc_cost_per_kwh_h": 0}}
    sites = dc.plan(alone([0.1, 0.2], {"kind": "tenfen", "pulse_per_kw": 0}, battery=battery)).sites
    assert sites.battery_kw.tolist() == pytest.approx([charge_kw, -charge_kw], abs=0.02)


def test_booking_can_be_switched_off_and_the_choice_is_stored(tmp_path):
    first = dc.plan(alone([0.1, 0.5], {"kind": "tenfen", "wear": "none"}, battery={"wear_model": "none"}), tmp_path)
    assert first.summary["wear_cost"] == dc.plan(tmp_path / "scenario.toml").summary["wear_cost"] == 0


def test_a_battery_has_one_price():
    planner = {"kind": "tenfen", "wear": "none", "price_per_kwh": 200}
    result = dc.plan(alone([0.1, 0.5], planner))
    assert result.sites.wear_cost.to_numpy() == pytest.approx(eq_1(result, initial_kwh=5, price=200))
    with pytest.raises(dc.InputError, match=r"wear_model\.price_per_kwh: differs from the planner's 200"):
        dc.check(alone([0.1, 0.5], planner, battery={"wear_model": {"price_per_kwh": 300}}))


def test_the_dynamic_programme_charges_though_a_step_moves_a_tiny_share_of_the_capacity():
    """A minute at 6 kW is 0.1 kWh, or a fifth of one of 1,000 states. Half an hour of it moves 3 kWh."""
    battery = IDEAL | {"capacity_kwh": 500, "power_kw": 6}
    result = dc.plan(alone(np.repeat([0.1, 0.4], 30), "abugchem", step="1min", battery=battery))
    assert result.summary["bills"] == pytest.approx(-3 * (0.4 - 0.1))


def test_the_dynamic_programme_uses_a_level_far_below_the_others():
    """Only the small level fits under the load, and nothing is paid for exports."""
    planner = {"kind": "abugchem", "levels": [-1, -0.001, 0, 0.001, 1]}
    battery = IDEAL | {"capacity_kwh": 100, "power_kw": 20}
    result = dc.plan(alone([0.1, 0.4], planner, load=0.02, market={"export_price": 0}, battery=battery))
    assert result.sites.battery_kw.tolist() == pytest.approx([0.02, -0.02])


def test_the_dynamic_programme_stores_free_energy_before_it_is_curtailed():
    pv = dc.PV(power=5, inverter_kva=5)
    result = dc.plan(alone([0.1, 0.1], "abugchem", pv=pv, export_limit_kw=0, battery=IDEAL))
    assert result.sites.battery_kw.tolist() == [5, 5]


def test_levels_that_no_number_of_states_can_resolve_are_refused_or_noted():
    with pytest.raises(dc.InputError, match=r"planner\.levels: a step at any level moves"):
        dc.check(alone([0.1] * 4, "abugchem", battery={"capacity_kwh": 1e6, "power_kw": 0.1}))
    notes = dc.check(alone([0.1] * 4, {"kind": "abugchem", "levels": [-1, 0, 1e-7, 1]}))
    assert any("a step at the smallest level moves" in note for note in notes)


@pytest.mark.parametrize("plant", ["linear", "cell"])
def test_aaslids_energy_model_counts_the_converter_once(plant):
    """The efficiencies of 0.96 include the converter, so a plan at full power gets 0.96² back and ends as it began."""
    battery = {"plant": plant, "min_soc": 0, "initial_soc": 0.3}
    sites = dc.plan(alone([0.1, 0.2], {"kind": "aaslid", "model": "energy"}, battery=battery)).sites
    assert sites.battery_kw.tolist() == pytest.approx([5, -5 * 0.96**2], abs=0.03)
    assert sites.energy_kwh.iloc[-1] == pytest.approx(3, abs=0.04)


@pytest.mark.parametrize("rate", [1, 400, 0.01])
def test_tenfens_default_penalties_follow_the_prices(rate):
    """Curtailing costs a tenth of the import price: more than exporting does in one hour, and less in the other."""
    market = {"export_price": hourly([-0.005 * rate, -0.02 * rate])}
    pv = dc.PV(power=4, inverter_kva=4)
    planner = {"kind": "tenfen", "wear": "none"}
    battery = {"capacity_kwh": 1e-3, "power_kw": 1e-3}
    sites = dc.plan(alone([0.1 * rate] * 2, planner, pv=pv, market=market, battery=battery)).sites
    assert sites.curtailed_kw.tolist() == pytest.approx([0, 4], abs=2e-3)


@pytest.mark.parametrize("rate", [1, 400, 0.01])
def test_silvas_deviation_outweighs_wear_in_any_currency(rate):
    planner = {"kind": "silva", "model": "simple", "objective": "deviation", "schedule": hourly([3, -1])}
    battery = IDEAL | {"wear_per_kwh": 0.05 * rate}
    result = dc.plan(alone([0.1 * rate] * 2, planner | {"wear_cap": False}, load=1, battery=battery))
    assert result.sites.p_kw.tolist() == pytest.approx([3, -1], abs=1e-3)


@pytest.mark.parametrize(
    ("currency", "price", "is_noted"),
    [("HUF", {}, True), ("HUF", {"price_per_kwh": 160_000}, False), ("EUR", {}, False)],
)
def test_a_default_price_in_euros_is_noted_under_another_currency(currency, price, is_noted):
    notes = dc.check(alone([40, 80], {"kind": "tenfen", "wear": "none"} | price), settings={"currency": currency})
    assert any("price_per_kwh: its default of 400 is a sum in EUR" in note for note in notes) == is_noted


def test_a_study_values_what_a_rule_drains_and_notes_its_costs_in_euros():
    """The rule serves 2 kWh from the battery, which the planner must put back. Prices are level, so neither gains."""
    settings = {"time.start": START.tz_localize(None), "time.duration": "2h", "time.horizon": "2h", "currency": "HUF"}
    settings |= {"load": 1, "generation": 0, "price": 40, "import_fee": 10, "battery.plant": "linear"}
    study = dc.study("planner-vs-plant", settings=settings | {"planners": ["self-consumption", "linear"]})
    assert study.table.bill[0] == pytest.approx(0, abs=1e-6)
    assert (study.table.net_cost - study.table.wear_cost).tolist() == pytest.approx([100, 100], abs=0.01)
    noted = [note.partition(":")[0] for note in study.summary["notes"] if "a sum in EUR" in note]
    assert noted == ["replacement_per_kwh"]
