"""The limits that a feeder states, against pandapower's optimal power flow and the voltages that runs report."""

import copy
import tomllib

import numpy as np
import pandapower as pp
import pytest

import dercosim as dc
from dercosim.cli import main

from support.feeders import cable, empty_net, transformer
from support.scenarios import START, flywheel, warned

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def chain(max_vm_pu=None, line_percent=None, trafo_percent=None):
    """A source, a transformer to bus 1, and cables on to buses 2 and 3."""
    net = empty_net()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    transformer(net, 0, 1)
    cable(net, 1, 2, km=0.1)
    cable(net, 2, 3, km=0.1)
    if max_vm_pu:
        net.bus["max_vm_pu"] = max_vm_pu
    if line_percent:
        net.line["max_loading_percent"] = line_percent
    if trafo_percent:
        net.trafo["max_loading_percent"] = trafo_percent
    return net


def roof(net, kind="admm", hours=1, power_factor=1, **grid):
    """90 kW of PV at the end of the chain."""
    return dc.Scenario(
        time=dc.Time(start=START, step="1h", duration=f"{hours}h", horizon="1h"),
        grid=dc.Grid(source=net, **grid),
        market=dc.Market(day_ahead=0.1),
        coordinator=dc.Coordinator(kind=kind),
        prosumers=[dc.Prosumer(name="roof", bus=3, pv=dc.PV(power=90, inverter_kva=90, min_power_factor=power_factor))],
    )


def most_pv_kw(net):
    net = copy.deepcopy(net)
    ranges = {"min_p_mw": 0, "max_p_mw": 0.09, "min_q_mvar": 0, "max_q_mvar": 0}
    generator = pp.create_sgen(net, 3, 0.01, controllable=True, **ranges)
    pp.create_poly_cost(net, generator, "sgen", -1000)
    pp.runopp(net, numba=False, init="pf", OPF_VIOLATION=1e-9, PDIPM_FEASTOL=1e-9)
    return 1e3 * net.res_sgen.p_mw[generator]


def notes(result):
    return " ".join(result.summary["notes"])


LIMITS = {
    "all buses": {"max_vm_pu": 1.03},
    "a middle bus": {"max_vm_pu": [1.1, 1.1, 1.025, 1.1]},
    "one line": {"line_percent": [40, 90]},
    "the transformer": {"line_percent": 100, "trafo_percent": 55},
}


@pytest.mark.parametrize("kind", ["admm", "central"])
@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
@pytest.mark.slow_after(1)
def test_a_plan_agrees_with_pandapowers_optimal_power_flow(limits, kind, tmp_path):
    net = chain(**limits)
    pp.to_json(net, str(tmp_path / "net.json"))
    result = dc.plan(roof(tmp_path / "net.json", kind))
    assert most_pv_kw(net) < 70
    assert result.sites.pv_kw[0] == pytest.approx(most_pv_kw(net), rel=0.005)
    assert result.summary["violations"]["steps"] == 0
    assert "that the feeder states for it" in notes(result)


@pytest.mark.parametrize("kind", ["envelopes", "dual"])
@pytest.mark.parametrize("limits", ["a middle bus", "one line"])
def test_the_other_coordinators_keep_them(limits, kind):
    net = chain(**LIMITS[limits])
    result = dc.plan(roof(net, kind))
    assert result.sites.pv_kw[0] == pytest.approx(most_pv_kw(net), rel=0.05)
    assert result.summary["violations"]["steps"] == 0


def test_the_scenario_overrules_the_file_in_both_directions_and_says_so():
    net = chain(max_vm_pu=1.03, line_percent=40)
    wider = dc.plan(roof(net, v_max=1.1, max_loading=1))
    assert wider.sites.pv_kw[0] == pytest.approx(90, abs=0.01)
    assert "grid.v_max = 1.1 overrules the feeder's own 1.03 p.u" in notes(wider)
    assert "grid.max_loading = 1 overrules the feeder's own 40 to 100%" in notes(wider)
    tighter = dc.plan(roof(net, max_loading=0.2))
    assert tighter.sites.pv_kw[0] == pytest.approx(most_pv_kw(chain(line_percent=20, trafo_percent=20)), rel=0.005)
    assert tighter.summary["band_pu"] == [0.9, 1.03]


def test_results_judge_each_bus_and_branch_by_its_own_limit():
    net = chain(max_vm_pu=[1.1, 1.1, 1.025, 1.08], line_percent=[40, 90])
    result = dc.run(roof(net, "local"), settings={"audit": {}})
    pp.create_sgen(net, 3, 0.09)
    pp.runpp(net, numba=False)
    over_pu = net.res_bus.vm_pu[2] - 1.025
    over_percent = net.res_line.loading_percent[0] - 40
    events = result.events.set_index("where")
    assert events.what.to_dict() == {
        "bus 2": "the voltage rose above 1.025 p.u.",
        "line 0": "the current passed 40% of its rating",
    }
    assert events.amount.tolist() == pytest.approx([over_pu, over_percent], rel=1e-5)
    summary = result.summary
    assert summary["violations"]["voltage_pu"] == pytest.approx(over_pu, rel=1e-5)
    assert summary["violations"]["overload_kvah"] == pytest.approx(over_percent / 100 * 3**0.5 * 0.4 * 150, rel=1e-5)
    assert summary["peak_loading_percent"] == pytest.approx(net.res_trafo.loading_percent[0], rel=1e-5)
    assert (summary["band_pu"], summary["tightest_band_pu"]) == ([0.9, 1.1], [0.9, 1.025])
    assert result.audit.voltage_room_pu[0] == pytest.approx(-over_pu, rel=1e-5)
    assert result.audit.loading_room_percent[0] == pytest.approx(-over_percent, rel=1e-5)
    for title, limits in ("Voltage", [0.9, 1.025, 1.1]), ("Highest loading", [40, 100]):
        assert [trace.y[0] for trace in result.plots[title].data if trace.name == "limit"] == limits


def test_margins_are_kept_from_the_stated_limits():
    settings = {"forecast.kind": "noise", "forecast.error": 0}
    loaded = dc.run(roof(chain(line_percent=40)), settings=settings)
    assert loaded.totals.line_loading_percent[0] == pytest.approx(0.9 * 40, abs=0.1)
    raised = dc.run(roof(chain(max_vm_pu=[1.1, 1.1, 1.03, 1.1])), settings=settings)
    assert raised.buses.vm_pu[2] == pytest.approx(1.03 - 0.005, abs=1e-4)


def test_droop_curves_lie_in_the_band_of_each_inverters_own_bus():
    result = dc.run(roof(chain(max_vm_pu=[1.1, 1.1, 1.1, 1.04]), "droop"))
    vm_pu = result.buses.vm_pu[3]
    assert result.sites.pv_kw[0] == pytest.approx(90 * (1.04 - vm_pu) / (0.15 * (1.04 - 0.9)), abs=0.01)


def test_a_flywheel_holds_its_transformer_to_the_stated_loading():
    scenario = roof(chain(trafo_percent=70), "none")
    wheel = flywheel(capacity_kwh=100, initial_soc=0.1)
    result = dc.run(scenario, settings={"substations": [wheel], "time.secondary_step": "300s"})
    trafo = result.branches[result.branches.kind == "trafo"]
    assert dc.run(scenario).totals.trafo_loading_percent[0] > 80
    assert trafo.loading_percent.max() < 70.5


def test_listed_feeders_and_their_copies_keep_their_own_limits():
    nets = {"north": chain(max_vm_pu=1.03), "south": chain(line_percent=60)}
    feeders = [dc.Feeder(name=name, source=net) for name, net in nets.items()]
    (site,) = roof(None).prosumers
    sites = [site.model_copy(update={"name": name, "feeder": name}) for name in nets]
    result = dc.plan(roof(None, feeders=feeders, copies=2), settings={"prosumers": sites})
    assert result.sites.pv_kw.tolist() == pytest.approx([most_pv_kw(net) for net in nets.values()] * 2, rel=0.005)


def test_buses_that_a_switch_joins_keep_the_tighter_band():
    net = chain(max_vm_pu=1.1)
    pp.create_switch(net, 3, pp.create_bus(net, 0.4, max_vm_pu=1.03), "b")
    assert dc.plan(roof(net)).summary["max_vm_pu"] == pytest.approx(1.03, abs=1e-4)


def test_bands_that_cannot_be_limits_are_not_applied():
    net = chain(max_vm_pu=[1.0, 1.0, 2.0, 1.2])
    net.bus["min_vm_pu"] = [1.0, 1.0, 0.0, np.nan]
    result = dc.plan(roof(net))
    assert result.sites.pv_kw[0] == pytest.approx(90, abs=0.01)
    assert warned(result) == {}
    assert result.summary["violations"]["voltage_pu"] == 0
    assert (result.summary["band_pu"], result.summary["tightest_band_pu"]) == ([0.9, 1.2], [0.9, 1.1])
    assert "band for bus 1 has no width" in notes(result)
    assert "the source at bus 0 is set outside the file's band" in notes(result)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"grid.v_min": 1.04}, "grid.v_min: must be below v_max, which is 1.03 at bus 1, 2, 3 .* set grid.v_max too"),
        ({"grid.v_max": 0.85}, "grid.v_max: must be above v_min, which is 0.9"),
        ({"grid.max_loading": 80}, "write 0.8 for 80%"),
    ],
)
def test_limits_that_cannot_be_meant_are_refused(keys, message):
    with pytest.raises(dc.InputError, match=message):
        dc.check(roof(chain(max_vm_pu=1.03)), settings=keys)


def test_a_written_scenario_reproduces_its_run_and_resumes_only_under_the_same_limits(tmp_path):
    first = dc.run(roof(chain(max_vm_pu=[1.1, 1.1, 1.025, 1.1], line_percent=60), hours=2), tmp_path)
    assert dc.run(tmp_path).sites.pv_kw.tolist() == pytest.approx(first.sites.pv_kw.tolist())
    assert dc.run(tmp_path, tmp_path, resume=True).summary["inputs"] == first.summary["inputs"]
    for keys in {"grid.v_max": 1.1}, {"grid.max_loading": 1}:
        with pytest.raises(dc.InputError, match="other inputs under grid"):
            dc.run(tmp_path, tmp_path, resume=True, settings=keys)


def test_the_usual_limits_have_one_digest_whether_they_are_set_or_not():
    usual = dc.run(roof(chain(), "none")).summary["inputs"]
    overruled = roof(chain(max_vm_pu=1.03, line_percent=40), "none", v_min=0.9, v_max=1.1, max_loading=1)
    assert dc.run(overruled).summary["inputs"] == usual


def test_a_first_scenario_leaves_the_files_limits_in_force(tmp_path):
    pp.to_json(chain(max_vm_pu=1.03), str(tmp_path / "net.json"))
    assert main(["init", str(tmp_path / "s.toml"), "--feeder", str(tmp_path / "net.json")]) == 0
    grid = tomllib.loads((tmp_path / "s.toml").read_text())["grid"]
    assert (grid.get("v_min"), grid.get("v_max")) == (0.9, None)


def test_a_sources_power_limits_and_placeholder_ratings_are_noted():
    noted = " ".join(dc.inspect("pandapower:case33bw").notes)
    assert "source at bus 0 are not applied (min_p_mw 0, max_p_mw 10, min_q_mvar -10, max_q_mvar 10)" in noted
    assert "is rated at 99999 kA, which looks like a placeholder" in noted
    assert dc.plan(roof(chain())).summary["notes"] == []
