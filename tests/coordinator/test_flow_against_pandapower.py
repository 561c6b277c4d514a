"""The named quantities of a flow against pandapower, and the flow as the plain array that plug-ins may take it for."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pytest

from dercosim import Grid
from dercosim.coordinator.network import Network
from dercosim.models.network.limits import Limits
from dercosim.scenarios.readers.feeders.feeder_file import read_feeder

from support.feeders import awkward, street

STEPS = 3


def loaded_network(net, buses):
    """Return a network with a site at each of these buses, the node of every bus, and random powers of the sites."""
    grid = read_feeder(Grid(source=net))
    node_of_bus = dict(zip(grid.feeder.bus_index.tolist(), grid.feeder.bus_node.tolist(), strict=True))
    limits = Limits.of(grid.feeder, grid.tree, (0.95, 1.05))
    network = Network(grid.tree, limits, np.array([node_of_bus[bus] for bus in buses]))
    p_kw, q_kvar = np.random.default_rng(0).uniform(-25, 25, (2, len(buses), STEPS))
    return network, node_of_bus, p_kw, q_kvar


def solve_in_pandapower(net, buses, p_kw, q_kvar):
    net = copy.deepcopy(net)
    pp.create_loads(net, buses, p_mw=p_kw / 1e3, q_mvar=q_kvar / 1e3)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


@pytest.mark.parametrize(("make_net", "buses"), [(street, [5, 2, 3, 3]), (awkward, [21, 11, 12, 14])])
def test_voltages_losses_and_the_sources_power_are_pandapowers(make_net, buses):
    net = make_net()
    network, node_of_bus, p_kw, q_kvar = loaded_network(net, buses)
    flow = network.flow(p_kw, q_kvar)
    for step in range(STEPS):
        solved = solve_in_pandapower(net, buses, p_kw[:, step], q_kvar[:, step])
        vm_pu = solved.res_bus.vm_pu.dropna()
        nodes = [node_of_bus[bus] for bus in vm_pu.index]
        assert flow.vm_pu[step, nodes] == pytest.approx(vm_pu.to_numpy(), abs=1e-7)
        assert flow.site_vm_pu[:, step] == pytest.approx(vm_pu[buses].to_numpy(), abs=1e-7)
        source = node_of_bus[net.ext_grid.bus[0]]
        assert flow.p_kw[step, source] == pytest.approx(1e3 * solved.res_ext_grid.p_mw[0], abs=1e-4)
        assert flow.q_kvar[step, source] == pytest.approx(1e3 * solved.res_ext_grid.q_mvar[0], abs=1e-4)
        losses_mw = solved.res_line.pl_mw.sum() + solved.res_trafo.pl_mw.sum()
        assert flow.losses_kw[step] == pytest.approx(1e3 * losses_mw, abs=1e-4)


def test_a_node_draws_what_its_line_delivers_and_half_of_the_lines_charging():
    net = street()
    buses = [2, 3, 4, 5]
    network, node_of_bus, p_kw, q_kvar = loaded_network(net, buses)
    flow = network.flow(p_kw, q_kvar)
    lines = solve_in_pandapower(net, buses, p_kw[:, 0], q_kvar[:, 0]).res_line
    nodes = [node_of_bus[bus] for bus in net.line.to_bus]
    susceptance_s = 2 * np.pi * net.f_hz * 1e-9 * net.line.c_nf_per_km * net.line.length_km
    charging_kvar = susceptance_s / 2 * (400 * lines.vm_to_pu) ** 2 / 1e3
    assert flow.p_kw[0, nodes] == pytest.approx(-1e3 * lines.p_to_mw.to_numpy(), abs=1e-5)
    assert flow.q_kvar[0, nodes] == pytest.approx((-1e3 * lines.q_to_mvar - charging_kvar).to_numpy(), abs=1e-5)


def test_a_flow_is_still_an_array_and_the_network_takes_either():
    network, _, p_kw, q_kvar = loaded_network(street(), [2, 5])
    flow = network.flow(p_kw, q_kvar)
    array = np.array(flow)
    assert flow.shape == (STEPS, network.node_count, 4)
    assert {type(values) for values in (flow[0], flow[..., 2], flow + 0, flow.sum(axis=0), flow.vm_pu)} == {np.ndarray}
    assert isinstance(flow.max(), float)
    assert np.array_equal(network.excess_kw(array), network.excess_kw(flow))
    assert np.array_equal(network.losses_kw(array), flow.losses_kw)
    assert network.keeps_limits(array) == network.keeps_limits(flow)
    limit_prices = np.ones((STEPS, network.limit_count))
    loss_price = np.ones(STEPS)
    assert np.array_equal(
        network.prices(array, limit_prices, loss_price), network.prices(flow, limit_prices, loss_price)
    )


def test_copies_and_choices_of_steps_keep_the_named_quantities():
    network, _, p_kw, q_kvar = loaded_network(street(), [2, 5])
    flow = network.flow(p_kw, q_kvar)
    for duplicate in flow.copy(), copy.deepcopy(flow), pickle.loads(pickle.dumps(flow)):
        assert np.array_equal(duplicate.vm_pu, flow.vm_pu)
    for steps in slice(1, None), [2, 0], np.array([True, False, True]):
        assert np.array_equal(flow[steps].vm_pu, flow.vm_pu[steps])


def test_every_quantity_is_nan_in_a_step_with_no_power_flow():
    network, _, p_kw, q_kvar = loaded_network(street(), [2, 5])
    p_kw[:, 1] = 1e5
    flow = network.flow(p_kw, q_kvar)
    for values in flow.vm_pu, flow.site_vm_pu.T, flow.p_kw, flow.q_kvar, flow.losses_kw:
        assert np.isnan(values[1]).all()
        assert np.isfinite(values[[0, 2]]).all()
