"""A net's saved power-flow options, against pandapower's power flow."""

import inspect
import re

import numpy as np
import pandapower as pp
import pytest

import dercosim as dc
from dercosim.scenarios.readers.feeders.saved_options import option_issues

from support.feeders import cable, street, transformer

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def sensitive():
    """A net whose power flow depends on every option that is obeyed."""
    net = street()
    pp.create_ext_grid(net, pp.create_bus(net, 20), va_degree=-1)
    transformer(net, 6, 4, shift_degree=0.5, i0_percent=5)
    pp.create_switch(net, 5, cable(net, 2, 5, c_nf_per_km=90_000), "l", closed=False)
    net.line["temperature_degree_celsius"] = 70.0
    net.line["alpha"] = 0.0039
    pp.create_loads(net, [3, 5], 0.03, 0.01)
    pp.create_sgen(net, 5, 0.02, 0.01, max_p_mw=0.005, min_q_mvar=-0.002, max_q_mvar=0.002, scaling=0.8)
    return net


def inspect_with_options(net, tmp_path, **options):
    pp.set_user_pf_options(net, **options)
    pp.to_json(net, str(tmp_path / "net.json"))
    return dc.inspect(tmp_path / "net.json")


def voltages_pu(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net.res_bus.vm_pu.to_numpy().copy()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("consider_line_temperature", True),
        ("neglect_open_switch_branches", True),
        ("calculate_voltage_angles", False),
        ("trafo_model", "pi"),
        ("enforce_p_lims", True),
        ("enforce_q_lims", True),
        ("voltage_depend_loads", False),
    ],
)
def test_an_option_is_obeyed_as_in_pandapower(name, value, tmp_path):
    net = sensitive()
    if name == "voltage_depend_loads":
        net.load["const_z_p_percent"] = 100.0
    without_pu = voltages_pu(net)
    found = inspect_with_options(net, tmp_path, **{name: value})
    assert np.abs(voltages_pu(net) - without_pu).max() > 1e-6
    np.testing.assert_allclose(found.table.vm_pu, voltages_pu(net), atol=1e-8)
    assert f"options are obeyed: {name} = {value!r}" in found.notes[0]


def test_the_solvers_own_settings_change_nothing(tmp_path):
    net = sensitive()
    found = inspect_with_options(
        net, tmp_path, init="dc", max_iteration=30, calculate_voltage_angles="auto", run_control=True
    )
    np.testing.assert_allclose(found.table.vm_pu, voltages_pu(net), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("trafo_loading", "power"),
        ("trafo_model", "gamma"),
        ("distributed_slack", True),
        ("run_control", True),
        ("tdpf", True),
        ("ac", False),
        ("mode", "dc"),
        ("enforce_p_lims", True),
        ("consider_line_temperature", True),
        ("consider_temperature", True),
    ],
)
def test_an_option_that_cannot_be_obeyed_is_refused_by_name(name, value, tmp_path):
    net = sensitive()
    pp.control.ConstControl(net, "load", "p_mw", 0)
    net.sgen["profile"] = "PV1"
    del net.line["temperature_degree_celsius"]
    with pytest.raises(dc.InputError, match=f"its saved option {name} "):
        inspect_with_options(net, tmp_path, **{name: value})


def test_every_option_that_pandapower_lists_is_known():
    listed = re.search(r"standard_parameters = \[(.*?)\]", inspect.getsource(pp.set_user_pf_options), re.DOTALL)
    names = {*re.findall(r"\w+", listed[1]), *inspect.signature(pp.runpp).parameters} - {"net", "kwargs"}
    net = street()
    net.user_pf_options = dict.fromkeys(names)
    assert len(names) > 25
    assert [issue for issue in option_issues(net) if "known options" in issue] == []
