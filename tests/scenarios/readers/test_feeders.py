"""Feeder files, against pandapower's power flow."""

import json
import random
import re
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import dercosim as dc

from support.feeders import assert_replays, awkward, cable, empty_net, street, transformer
from support.scenarios import START, flywheel, village

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

CASE = """function grid = tiny
% A synthetic case; 100% invented.
grid.version = '2';
grid.baseMVA = 10;
grid.bus = [ % in kVA
    7  3    0 0 0 0    1 1 0 20 1 1.1 0.9;
    2  1  800 0 0 0.2  1 1 0 20 1 1.1 0.9
    30 1  500 0 0 0    1 1 0 20 1 1.1 0.9;
];
grid.gen = [7 0 0 9 -9 1.02 10 1 9 0; 30, 0.1, 0, 9, -9, 1, 10, 1, 9, 0];
grid.branch = [
    7 2  2 3 0 0 0 0 0 0 1;
    2 30 4 1/2 0 5 0 0 0 0 1;
    7 30 1 1 0 0 0 0 0 0 0;
];
%{
grid.bus(:, 3) = 0;
%}
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
ohms = (grid.bus(1, BASE_KV) * 1e3)^2 / (grid.baseMVA * 1e6); pf = 0.8;
grid.branch(:, [3 4]) = grid.branch(:, [3 4]) / ohms;
grid.bus(:, QD) = grid.bus(:, PD) * sin(acos(pf)) / 1e3;
grid.bus(:, PD) = grid.bus(:, PD) .* pf / 1e3;
"""
LINES = """Lines of a synthetic feeder
From bus;To bus;R (Ω/km);X (Ω/km);Length (m);P (kW);Q (kvar);Status;Owner
7;2;1;1,5;2000;640;480;1;north
2;30;4;0,5;1000;300;300;1;north
7;30;1;1;1000;;;0;north
"""


def tiny(vm_pu=1.0):
    net = empty_net()
    pp.create_buses(net, 3, 20, [7, 2, 30])
    pp.create_ext_grid(net, 7, vm_pu)
    pp.create_lines_from_parameters(net, [7, 2], [2, 30], 1, [2, 4], [3, 0.5], 0, 1)
    pp.create_loads(net, [2, 30], [0.64, 0.3], [0.48, 0.3])
    return net


def assert_voltages(found, net, tolerance=1e-8):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert sorted(found.table.bus) == sorted(net.bus.index)
    np.testing.assert_allclose(found.table.vm_pu, net.res_bus.vm_pu[found.table.bus], atol=tolerance)


def inspect_text(tmp_path, name, text, **keys):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return dc.inspect(tmp_path / name, settings=keys)


def test_a_matpower_case_is_converted_by_its_own_statements(tmp_path):
    net = tiny(1.02)
    pp.create_shunt(net, 2, -0.2)
    assert_voltages(inspect_text(tmp_path, "a.m", CASE), net)


def test_a_matpower_transformer_has_its_ratio_at_the_start_and_its_charging_at_both_ends(tmp_path):
    text = """mpc.baseMVA = 1; mpc.gen = [1 0 0 0 0 1 1 1];
    mpc.bus = [1 3 0 0 0 0 1 1 0 0.4; 2 1 0 0 0 0 1 1 0 20]; mpc.branch = [1 2 0.02 0.1 0.3 0 0 0 0.95 30 1];"""
    divider = abs(1 / (1 + (0.02 + 0.1j) * 0.15j))
    assert inspect_text(tmp_path, "a.m", text).table.vm_pu.tolist() == pytest.approx([1, divider / 0.95], abs=1e-9)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("system('touch ran');", "line 25: .* is not understood"),
        ("x = eval('1');", "line 25: .* is not understood"),
        ("if pf, grid.bus(:, PD) = 0; end", "is not understood"),
        ("grid.bus(:, PD) = grid.bus(:, PD) * grid.bus(:, QD);", "is not understood"),
        ("grid.bus(:, PD) = grid.bus(:, PD)';", "is not understood"),
        ("grid.bus(0, PD) = 1;", "is not understood"),
        ("grid.bus(2, PD) = 2^3^2;", "is not understood"),
        ("grid.bus(2, PD) = sqrt(-1);", "row 2 of its bus table is not all numbers"),
        ("grid.bus(3, BUS_TYPE) = PV;", "voltage-controlled generator gen 2 at bus 30"),
        ("grid.dcline = [7 2 1];", "dcline cannot be modelled"),
        ("grid.branch(1, 2) = 99;", "row 1 of its branch table names a bus that it lacks"),
    ],
)
def test_a_matpower_statement_that_is_not_understood_is_refused(statement, message, tmp_path):
    with pytest.raises(dc.InputError, match=message):
        inspect_text(tmp_path, "a.m", CASE + statement)


def test_a_table_of_lines(tmp_path):
    found = inspect_text(tmp_path, "a.csv", LINES, voltage_kv=20)
    assert_voltages(found, tiny())
    assert found.notes[0].endswith("not used: Owner")
    named = "from,to,r_ohm,x_ohm,p_kw,q_kvar,vn_kv\nplant,farm,2,3,640,480,20\nfarm,mill,4,0.5,300,300,20"
    assert inspect_text(tmp_path, "b.csv", named).table.vm_pu.tolist() == pytest.approx(found.table.vm_pu.tolist())


@pytest.mark.parametrize(
    ("old", "new", "keys", "message"),
    [
        ("", "", {"voltage_kv": None}, "set `voltage_kv`"),
        ("R (Ω/km)", "R", {}, "the unit of 'R' is not known"),
        ("P (kW)", "P (W)", {}, "the unit of 'P .W.' is not known"),
        ("Length (m)", "Span", {}, "line 3: the line lacks its length"),
        ("2;30;4", "31;30;4", {}, "no line leads to bus 31, 7; set `source_bus`"),
        ("2;30;4", "31;30;4", {"source_bus": 7}, "bus 31, 30 is on an island with load 2"),
        ("2;30;4", "2;30;", {}, "line 4: the line lacks its resistance"),
    ],
)
def test_a_table_of_lines_that_could_be_misread_is_refused(old, new, keys, message, tmp_path):
    with pytest.raises(dc.InputError, match=message):
        inspect_text(tmp_path, "a.csv", LINES.replace(old, new), **{"voltage_kv": 20} | keys)


def add_loads(net):
    buses = net.bus.index[net.bus.in_service]
    pp.create_loads(net, buses, 0.012, 0.004, scaling=0.7)
    pp.create_sgen(net, buses[-1], 0.02, 0.001, scaling=0.5)
    pp.create_storage(net, buses[-2], 0.004, 1)
    pp.create_load(net, buses[-1], 5, in_service=False)
    return net


def test_a_json_file_with_every_awkward_feature(tmp_path):
    net = add_loads(awkward())
    pp.create_bus(net, 0.4, index=40)
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    found = inspect_text(tmp_path, "a.json", pp.to_json(net))
    assert_voltages(found, net)
    assert [note.split(" is ")[0] for note in found.notes] == ["controller 0", "bus 40"]


def test_lines_of_no_length_join_their_buses_unless_switched_off(tmp_path):
    net = street()
    cable(net, 5, pp.create_bus(net, 0.4), km=0)
    pp.create_switch(net, 2, cable(net, 2, 6, km=0), "l", closed=False)
    found = inspect_text(tmp_path, "a.json", pp.to_json(add_loads(net)))
    net.line.loc[[4, 5], "length_km"] = 1e-6
    assert_voltages(found, net, 1e-6)
    assert found.notes[0].startswith("line 4, 5 has no impedance")


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_mv", "create_kerber_dorfnetz"])
def test_pandapowers_own_networks_by_name(name):
    random.seed(0)  # Kerber's nets draw their cables
    assert_voltages(dc.inspect(f"pandapower:{name.removeprefix('create_')}"), getattr(pandapower.networks, name)())


def test_a_network_with_random_cables_is_the_same_every_time():
    first, second = (dc.inspect("pandapower:kerber_landnetz_kabel_1").table for _ in range(2))
    assert first.equals(second)


def meshed():
    """A ring, and a second source whose angle and transformer differ from the first's."""
    net = street()
    cable(net, 5, 1)
    pp.create_ext_grid(net, pp.create_bus(net, 20), vm_pu=1.0, va_degree=-1)
    transformer(net, 6, 4, shift_degree=0.5)
    return net


@pytest.mark.parametrize("kind", ["none", "local"])
def test_a_loop_runs_without_coordination_and_is_refused_with_it(kind):
    net = meshed()
    homes = [
        dc.Prosumer(name=f"at{bus}", bus=bus, load=9, battery=dc.Battery(capacity_kwh=9, power_kw=4)) for bus in (3, 5)
    ]
    scenario = village(net=net, prosumers=homes)
    assert_replays(net, dc.run(scenario, settings={"coordinator.kind": kind, "time.duration": "2h"}))
    for settings in {"coordinator.kind": "admm"}, {"coordinator.kind": "central"}:
        with pytest.raises(dc.InputError, match=r"line \d.* form a loop or join two sources \(one of 2\)"):
            dc.check(scenario, settings=settings)
    with pytest.raises(dc.InputError, match="leave out the substations"):
        dc.check(scenario, settings={"coordinator.kind": kind, "substations": [flywheel(bus=1)]})


@pytest.mark.parametrize("place", ["net", "key", "cell", "controller", "path"])
def test_opening_a_file_imports_and_opens_nothing_that_it_names(place, tmp_path, monkeypatch):
    """A JSON net may name a module or another file in several places, and none of them may be followed."""
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    net = awkward()
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    document = json.loads(pp.to_json(net))
    parts = document["_object"]
    if place in ("cell", "controller"):
        name = "bus" if place == "cell" else "controller"
        table = json.loads(parts[name]["_object"])
        table["data"][0][0] = thing
        parts[name]["_object"] = json.dumps(table)
    elif place == "path":
        (tmp_path / "other.json").write_text(parts["bus"]["_object"])
        parts["bus"]["_object"] = str(tmp_path / "other.json")
    elif place == "net":
        document.update(thing)
    else:
        parts["name"] = thing
    if place == "controller":
        assert "controller 0 is not run" in inspect_text(tmp_path, "a.json", json.dumps(document)).notes[0]
    else:
        with pytest.raises(dc.InputError, match=r"names the class planted\.Thing|is not a pandapower net"):
            inspect_text(tmp_path, "a.json", json.dumps(document))
    assert "planted" not in sys.modules


def test_a_pickle_is_not_read(tmp_path):
    pp.to_pickle(street(), str(tmp_path / "a.p"))
    with pytest.raises(dc.InputError, match="is a pickle"):
        dc.inspect(tmp_path / "a.p")


@pytest.mark.parametrize(
    ("name", "load_kw", "lowest_pu", "losses_kw"),
    [
        ("case33bw", 3715, 0.91309, 202.68),
        ("case69", 3802.1, 0.90919, 224.99),
        ("case85", 2514.28, 0.87389, 299.31),
        ("case141", 11944.62, 0.92786, 632.7),
        ("case18", 11600, None, 260.19),
        ("case16ci", 28700, None, 312.78),
    ],
)
def test_a_real_matpower_case_has_its_known_figures_and_pandapowers_voltages(
    shared, name, load_kw, lowest_pu, losses_kw
):
    """The voltages are compared with those that pandapower's own converter gives for the same matrices."""
    from pandapower.converter.pypower import from_ppc

    from dercosim.scenarios.readers.feeders.mfile import read_case

    file = shared / f"data/feeders/matpower/{name}.m"
    found = dc.inspect(file)
    case = read_case(file)
    assert f" of {load_kw:,} kW" in found.facts["Power"]
    assert found.facts["Losses"] == f"{losses_kw:.2f} kW"
    assert lowest_pu in (None, round(found.table.vm_pu.min(), 5))
    net = from_ppc({key: case[key] for key in ("bus", "gen", "branch")} | {"baseMVA": case["baseMVA"].item()})
    pp.runpp(net, numba=False, tolerance_mva=1e-7)
    np.testing.assert_allclose(found.table.vm_pu, net.res_bus.vm_pu, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "lowest_pu"),
    [
        ("cigre_network_lv", 0.91227),
        ("net_landnetz_kabel_1", 0.97238),
        ("power_grid_model", 0.77191),
        ("mv_oberrhein", 0.97562),
    ],
)
@pytest.mark.slow_after(1)
def test_a_real_json_file_has_pandapowers_voltages(shared, name, lowest_pu):
    file = shared / f"data/feeders/pandapower/{name}.json"
    found = dc.inspect(file)
    assert round(found.table.vm_pu.min(), 5) == lowest_pu
    assert_voltages(found, pp.from_json(str(file)), 1e-7)


def test_a_real_net_on_which_pandapower_divides_by_zero(shared):
    file = shared / "data/feeders/pandapower/grid1_landnetz.json"
    found = dc.inspect(file)
    net = pp.from_json(str(file))
    net.line["length_km"] = net.line.length_km.clip(lower=1e-4)
    assert_voltages(found, net, 1e-7)
    assert "loads are all 0" in found.notes[1]


@pytest.mark.parametrize("version", ["1.6.1", "2.0.1", "2.4.0", "3.1.2"])
@pytest.mark.slow_after(1)
def test_every_version_opens_as_in_pandapower_and_names_what_it_cannot_model(shared, version):
    """With the elements that cannot be modelled out of service, the voltages are those of pandapower's own loader."""
    from dercosim.scenarios.readers.feeders.facts import feeder_facts
    from dercosim.scenarios.readers.feeders.feeder_file import read_feeder
    from dercosim.scenarios.readers.feeders.pandapower_json import decode_net

    file = shared / f"data/feeders/pandapower/example_{version}.json"
    with pytest.raises(dc.InputError, match=r"(?s)gen 0 .* trafo3w 0 .* impedance 0 .* xward 0, 1 "):
        dc.inspect(file)
    ours, _ = decode_net(file, file.read_text())
    theirs = pp.from_json(str(file))
    for net in ours, theirs:
        for kind in "gen", "trafo3w", "impedance", "xward":
            net[kind]["in_service"] = False
        net.load["scaling"] = 0.3
        pp.toolbox.set_isolated_areas_out_of_service(net)
    grid = read_feeder(dc.Grid(source=ours))
    pp.runpp(theirs, numba=False)
    assert grid.loop
    np.testing.assert_allclose(feeder_facts(grid)[1].vm_pu, theirs.res_bus.vm_pu[ours.bus.index], atol=1e-6)


def test_a_matpower_branch_to_an_isolated_bus_is_dropped(tmp_path):
    text = """mpc.baseMVA = 1; mpc.gen = [1 0 0 0 0 1 1 1];
    mpc.bus = [1 3 0 0 0 0 1 1 0 20; 2 1 0 0 0 0 1 1 0 20; 3 4 1 0 0 0 1 1 0 20; 4 4 0 0 0 0 1 1 0 0.4];
    mpc.branch = [1 2 0.02 0.1 0 0 0 0 0 0 1; 2 3 0.02 0.1 0.3 0 0 0 0 0 1; 2 4 0.02 0.1 0.3 0 0 0 0.9 0 1];"""
    np.testing.assert_allclose(inspect_text(tmp_path, "a.m", text).table.vm_pu, [1, 1, np.nan, np.nan], atol=1e-9)


def one_hour(source, *sites, **grid):
    time = dc.Time(start=START, step="1h", duration="1h", horizon="1h")
    return dc.Scenario(time=time, grid=dc.Grid(source=source, **grid), market=dc.Market(day_ahead=0.1), prosumers=sites)


@pytest.mark.parametrize(("tap", "load_mvar"), [(0.9, 0.3), (1.1, -0.3)])
def test_a_tapped_matpower_transformer_has_the_currents_of_matpowers_branch_model(tap, load_mvar, tmp_path):
    """The reference solves the branch's admittance matrix by fixed-point iteration, in per unit."""
    (tmp_path / "a.m").write_text(f"""mpc.baseMVA = 10; mpc.gen = [1 0 0 0 0 1 1 1];
    mpc.bus = [1 3 0 0 0 0 1 1 0 33 1 1 1; 2 1 2 {load_mvar} 0 0 1 1 0 11 1 1.2 0.8];
    mpc.branch = [1 2 0.02 0.1 0.2 4 0 0 {tap} 0 1];""")
    result = dc.run(one_hour(tmp_path / "a.m"), settings={"coordinator.kind": "none"})
    series = 1 / (0.02 + 0.1j)
    self_admittance = series + 0.1j
    to_voltage = 1.0
    for _ in range(100):
        to_current = -np.conj((2 + 1j * load_mvar) / 10 / to_voltage)
        to_voltage = (to_current + series / tap) / self_admittance
    from_current = self_admittance / tap**2 - series / tap * to_voltage
    (branch,) = result.branches.itertuples()
    assert branch.loading_percent == pytest.approx(100 * max(abs(from_current), abs(to_current)) / 0.4)
    assert branch.p_kw + 1j * branch.q_kvar == pytest.approx(1e4 * np.conj(from_current))
    assert result.summary["band_pu"] == [0.8, 1.2]
    assert result.summary["violations"]["steps"] == 0


@pytest.mark.parametrize("kind", ["line", "trafo"])
def test_a_branch_whose_ends_a_switch_joins_is_no_loop(kind, tmp_path):
    net = street()
    beyond = pp.create_bus(net, 0.4)
    pp.create_switch(net, 5, beyond, "b")
    if kind == "line":
        cable(net, 5, beyond, c_nf_per_km=90_000)
    else:
        transformer(net, 5, beyond, vn_hv_kv=0.4, vn_lv_kv=0.41, shift_degree=1)
    found = inspect_text(tmp_path, "a.json", pp.to_json(add_loads(net)))
    assert_voltages(found, net)
    assert found.facts["Shape"] == "1 source; radial"
    assert re.match(f"{kind} . has its ends at one bus or at buses that a switch joins", found.notes[0])
    assert_replays(net, dc.plan(one_hour(net, dc.Prosumer(name="home", bus=beyond, load=5), v_min=0.8)))


MIXED = "from,to,r_ohm,x_ohm\nstation,1,0.1,0\n1,3,0.1,0\n3,2,0.1,0\n2,05,0.1,0\n05,farm,0.1,0\nfarm,70,0.1,0\n"


@pytest.mark.parametrize(
    ("bus", "index", "label", "lines"),
    [(2, 2, "2", 3), ("3", 3, "3", 2), (5, 5, "05", 4), ("farm", 7, "farm", 5), (70, 70, "70", 6), (6, 70, "70", 6)],
)
def test_a_bus_of_a_table_is_found_by_its_label_and_only_then_by_its_position(bus, index, label, lines, tmp_path):
    (tmp_path / "a.csv").write_text(MIXED)
    scenario = one_hour(tmp_path / "a.csv", dc.Prosumer(name="home", bus=bus, load=10), voltage_kv=0.4, v_min=0.99)
    result = dc.run(scenario, settings={"coordinator.kind": "none"})
    drop = 10e3 * 0.1 * lines / 400**2
    assert result.buses.set_index("bus_label").vm_pu[label] == pytest.approx(0.5 + np.sqrt(0.25 - drop))
    for table in result.sites, result.accounts:
        assert table[["bus", "bus_label"]].to_numpy().tolist() == [[index, label]]
    assert result.branches.to_bus_label.tolist() == ["1", "3", "2", "05", "farm", "70"]
    assert {"bus 3", "bus 7 (farm)"} <= set(result.events["where"])
    assert "the bus with that label, not the one at that position: 2, 3, 5" in result.summary["notes"][0]


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("R (mΩ),X (mOhm),length_m", "2000,3000,500"),
        ("r_mohm_per_m,x_milliohm_per_m,length_m", "4,6,500"),
        ("R [mΩ/km],X [mΩ/km],length_km", "4000,6000,0.5"),
    ],
)
def test_milliohms_are_read(headings, cells, tmp_path):
    expected = inspect_text(tmp_path, "a.csv", "from,to,r_ohm,x_ohm,p_kw\n1,2,2,3,900", voltage_kv=20).table.vm_pu
    found = inspect_text(tmp_path, "b.csv", f"from,to,{headings},p_kw\n1,2,{cells},900", voltage_kv=20).table.vm_pu
    assert found.tolist() == pytest.approx(expected.tolist(), abs=1e-12)


@pytest.mark.parametrize("heading", ["R (kΩ)", "R (kΩ/km)", "R (µΩ/m)", "R per km (Ω)"])
def test_an_impedance_in_another_unit_is_not_taken_for_ohms(heading, tmp_path):
    with pytest.raises(dc.InputError, match=f"the unit of '{re.escape(heading)}' is not known"):
        inspect_text(tmp_path, "a.csv", LINES.replace("R (Ω/km)", heading), voltage_kv=20)


def test_labels_that_are_nearly_the_same_are_noted(tmp_path):
    found = inspect_text(tmp_path, "a.csv", "from,to,r_ohm,x_ohm\nstation,mill,1,1\nstation,Mill,1,1", voltage_kv=20)
    assert "nearly the same label: 'mill' and 'Mill'" in found.notes[0]
    assert found.table.bus_label.tolist() == ["station", "mill", "Mill"]


@pytest.mark.parametrize("field", ["f_hz", "sn_mva", "line"])
def test_a_null_field_is_named(field, tmp_path):
    document = json.loads(pp.to_json(street()))
    document["_object"][field] = None
    with pytest.raises(dc.InputError, match=f"its {field} is (empty|not a table)"):
        inspect_text(tmp_path, "a.json", json.dumps(document))


@pytest.mark.parametrize(("kind", "column"), [("bus", "vn_kv"), ("ext_grid", "vm_pu")])
def test_a_null_cell_is_named(kind, column, tmp_path):
    net = street()
    net[kind].loc[0, column] = np.nan
    with pytest.raises(dc.InputError, match=f"{kind} 0 has no {column}"):
        inspect_text(tmp_path, "a.json", pp.to_json(net))
