import pandapower as pp
import pytest

import dercosim as dc

from support.feeders import cable, street, transformer
from support.scenarios import flywheel, household, producer, series, village


def faults(scenario, **settings):
    with pytest.raises(dc.InputError) as caught:
        dc.check(scenario, settings=settings)
    return caught.value.faults


@pytest.mark.parametrize(
    ("key", "value", "cure"),
    [
        ("coordinator.knd", "admm", "did you mean 'kind'?"),
        ("coordinator.kind", "ADM", "did you mean 'admm'"),
        ("coordinator.loss_weight", 1, "less than 1"),
        ("coordinator", "admm", "must be a table"),
        ("time.step", 15, 'such as "30s", "15min"'),
        ("time.step", "7min", "must divide a day"),
        ("time.duration", "90min", "whole number of steps"),
        ("time.duration", "90000d", "to 30 years"),
        ("time.zone", "Europe/Madird", "did you mean 'Europe/Madrid'?"),
        ("time.start", "2022-10-30T02:30:00", "add its offset"),
        ("time.start", 2022, "must be written as"),
        ("time.mpc_step", "7min", "must divide time.step"),
        ("grid.v_min", 1.2, "must be below v_max"),
        ("grid.source", "nowhere.json", "does not exist"),
        ("market.day_ahead", "cheap", "must be a number, a list"),
        ("market.surplus_price", 5, "above the deficit price"),
        ("market.publication", "11:00", "before gate_closure"),
        ("prosumers.at2.bus", 17, "indices run from 0 to 5"),
        ("prosumers.at2.bus", "huose 1", "did you mean 'house 1'?"),
        ("prosumers.at2.bus", None, "is missing"),
        ("prosumers.at2.load", series(1)[:"2022-06-15 17:45"], "no values from 2022-06-15 18:00 CEST to 2022-06-16"),
        ("prosumers.at2.load", float("nan"), "must be a number"),
        ("prosumers.at2.pv.power", series(-5), "scale = -1"),
        ("prosumers.at2.battery.initial_soc", 30, "write a fraction, such as 0.3"),
        ("prosumers.at2.battery.power_kw", True, "must be a number"),
        ("prosumers.at2.battery.capacity_kwh", -1, "greater than or equal to 0"),
        ("prosumers.at9.bus", 2, "no entry is named 'at9'"),
        ("substations.wheel.bus", 0, "not its source"),
        ("format_version", 2, "upgrade dercosim"),
    ],
)
def test_one_fault_gets_one_message_with_its_key_and_cure(key, value, cure):
    scenario = village(substations=[flywheel()])
    (fault,) = faults(scenario, **{key: value})
    assert fault.key == key
    assert cure in fault.message


def test_all_faults_of_a_file_come_at_once(tmp_path):
    net = street()
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "a.csv").write_text("time,price\n2022-06-15 00:00,1\n2022-06-15 01:00,2\n")
    (tmp_path / "s.toml").write_text("""
        time = { start = 2022-06-15, step = "1h", duration = "3h" }
        grid = { source = "net.json", vmax = 1.05 }
        market.day_ahead = { file = "a.csv", unit = "EUR/MWh" }
        [[prosumers]]
        name = "a"
        bus = 99
        load = { file = "a.csv", unit = "kVA" }
        battery = { capacity_kw = 5, power_kw = 2 }
        [[prosumers]]
        name = "a2"
        bus = 2
        battery = { capacity_kwh = 5, power_kw = 2, min_soc = 0.9, max_soc = 0.5 }
        [[producers]]
        name = "a"
        power = 1
        inverter_kva = 1
    """)
    found = faults(tmp_path / "s.toml")
    assert {fault.file for fault in found} == {str(tmp_path / "s.toml")}
    assert sorted(fault.key for fault in found) == [
        "grid.vmax",
        "market.day_ahead",
        "prosumers.a.battery.capacity_kw",
        "prosumers.a.bus",
        "prosumers.a.load",
        "prosumers.a.name",
        "prosumers.a2.battery.min_soc",
    ]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda net: cable(net, 0 + 2, cable(net, 1, pp.create_bus(net, 0.4)) + 2),
            "line 0, line 4, line 5 form a loop",
        ),
        (lambda net: pp.create_ext_grid(net, 2), "line 0, trafo 0 form a loop or join two sources"),
        (lambda net: pp.create_load(net, pp.create_bus(net, 0.4), 0.01), "bus 6 is on an island with load 0"),
        (lambda net: pp.create_ward(net, 3, 0.01, 0, 0, 0), "ward 0 at bus 3 cannot be modelled"),
        (lambda net: pp.create_ext_grid(net, 0, vm_pu=1.03), "at the same bus have different setpoints"),
        (lambda net: pp.create_gen(net, 3, 0.01), "voltage-controlled generator gen 0 at bus 3 cannot be modelled"),
        (lambda net: pp.create_load(net, 3, 0.01, const_z_p_percent=50), "load 0 depends on voltage"),
        (lambda net: pp.create_load(net, 3, float("nan")), "load 0 lacks its bus or power"),
        (lambda net: transformer(net, 0, 1, shift_degree=150), "different phase shifts"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no source"),
    ],
)
def test_a_feeder_that_cannot_be_modelled_is_refused_by_element(spoil, message):
    net = street()
    spoil(net)
    (fault,) = faults(village(), **{"grid.source": net})
    assert fault.key == "grid.source"
    assert message in fault.message


def test_a_site_behind_an_open_switch_is_refused():
    net = street()
    pp.create_switch(net, 5, 3, "l", closed=False)
    (fault,) = faults(village(net=net))
    assert (fault.key, "cut off" in fault.message) == ("prosumers.at5.bus", True)


def test_a_run_beyond_the_limits_is_refused_before_any_file_is_read():
    huge = {"time.step": "1s", "time.duration": "10000d", "market.day_ahead": 0.1}
    assert "more than 1,000,000 steps" in faults(household(), **huge)[0].message
    bids = {"time.step": "1s", "forecast.kind": "noise", "market.day_ahead.file": "nowhere.csv"}
    (fault,) = faults(village(producers=[producer(bidding="stochastic", past_days=365)]), **bids)
    assert "more than 1,000,000 steps" in fault.message


def test_a_tap_that_pandapower_ignores_is_ignored_with_a_note():
    net = street()
    net.trafo[["tap_side", "tap_neutral", "tap_pos", "tap_step_percent"]] = "hv", 0.0, 2.0, 2.5
    (note,) = dc.check(village(net=net))
    assert "tap of trafo 0 is ignored" in note


def test_a_first_bid_without_history_names_the_dates():
    scenario = village(producers=[producer(bidding="stochastic", past_days=10)])
    found = faults(scenario, **{"forecast.kind": "noise"})
    assert [fault.key for fault in found] == ["market.day_ahead", "producers.wind.power"]
    assert "no values from 2022-06-04 00:00 CEST to 2022-06-06 00:00 CEST" in found[0].message


def test_control_characters_in_names_reach_the_terminal_escaped():
    text = str(faults(household(), **{"prosumers.0.name": "a\x1b[2J", "prosumers.0.bus": 1})[0])
    assert "a\\x1b[2J" in text
    assert text.isprintable()


def test_a_scenario_in_an_unknown_code_page_is_refused_not_garbled(tmp_path):
    (tmp_path / "s.toml").write_text('seed = 1\ncurrency = "руб"', encoding="cp1251")
    assert "line 2: the text is not UTF-8" in faults(tmp_path / "s.toml")[0].message


def test_generation_in_the_wrong_unit_is_not_clipped_silently():
    (note,) = dc.check(village(), settings={"prosumers.at3.pv.power": 20_000})
    assert note.startswith("prosumers.at3.pv.power passes twice its inverter's rating")
