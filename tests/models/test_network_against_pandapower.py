"""The grid plant, the branch-flow model and the limits, against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.toolbox import merge_nets

from dercosim import Grid
from dercosim.models.network.limits import Limits
from dercosim.models.network.powerflow import GridPlant
from dercosim.models.network.tree import L, P, Q, V
from dercosim.scenarios.readers.feeders.feeder_file import read_feeder

from support.feeders import awkward, street


def two_feeders():
    return merge_nets(street(3, 1), street(5, 2), validate=False, net2_reindex_log_level=None)


@pytest.fixture(params=[awkward, street, two_feeders])
def solved_feeder(request):
    """Return a feeder, random loads at its buses, and pandapower's solution."""
    net = request.param()
    grid = read_feeder(Grid(source=net))
    rng = np.random.default_rng(1)
    buses = net.bus.index[net.bus.in_service]
    p_kw = rng.uniform(-40, 25, len(buses))
    q_kvar = rng.uniform(-8, 8, len(buses))
    pp.create_loads(net, buses, p_kw / 1e3, q_kvar / 1e3)
    pp.runpp(net, numba=False, tolerance_mva=1e-11)
    nodes = np.array([grid.locate(bus)[1] for bus in buses])
    return net, grid, buses, nodes, p_kw, q_kvar


def tree_flow(grid, nodes, p_kw, q_kvar):
    tree = grid.tree
    return tree.flow(tree.gather(nodes, p_kw[:, None]), tree.gather(nodes, q_kvar[:, None]))


def losses_kw(net):
    return 1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())


def test_the_plant_finds_pandapowers_flow(solved_feeder):
    net, grid, buses, nodes, p_kw, q_kvar = solved_feeder
    state = GridPlant(grid.feeder, nodes).run(p_kw, q_kvar)
    branches = grid.feeder.branches
    loading = [net[f"res_{kind}"].loading_percent[i] for kind, i in zip(branches.kind, branches.index, strict=True)]
    known = np.isfinite(loading)
    assert state.vm_pu[nodes] == pytest.approx(net.res_bus.vm_pu[buses].to_numpy(), abs=1e-8)
    assert 100 * state.loading[known] == pytest.approx(np.array(loading)[known], abs=1e-5)
    assert state.losses_kw.sum() == pytest.approx(losses_kw(net), abs=1e-6)
    assert state.import_kw == pytest.approx(1e3 * net.res_ext_grid.p_mw.sum(), abs=1e-5)


def test_the_branch_flow_model_finds_pandapowers_flow(solved_feeder):
    net, grid, buses, nodes, p_kw, q_kvar = solved_feeder
    flow = tree_flow(grid, nodes, p_kw, q_kvar)[0]
    tree = grid.tree
    assert (np.sqrt(flow[:, V]) * tree.base_pu)[nodes] == pytest.approx(net.res_bus.vm_pu[buses].to_numpy(), abs=1e-8)
    assert flow[:, L] @ tree.r + flow[:, V] @ tree.g_loss == pytest.approx(losses_kw(net), abs=1e-6)


def test_limits_break_just_where_pandapower_says(solved_feeder):
    """Limits just outside pandapower's extremes must hold, and each must break when it is moved just inside."""
    net, grid, _, nodes, p_kw, q_kvar = solved_feeder
    flow = tree_flow(grid, nodes, p_kw, q_kvar)
    vm_pu = net.res_bus.vm_pu.drop(net.ext_grid.bus)
    peak = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()) / 100

    def broken(low=-1e-6, high=1e-6, rating=1.0005):
        band = vm_pu.min() + low, vm_pu.max() + high
        return Limits.of(grid.feeder, grid.tree, band, margin_loading=1 - rating * peak).excess(flow).any()

    assert not broken()
    assert broken(low=1e-6)
    assert broken(high=-1e-6)
    assert broken(rating=0.9995)


def test_the_room_at_a_transformer_ends_at_its_rating():
    grid = read_feeder(Grid(source=street()))
    nodes = np.array([grid.locate("busbar")[1]])
    limits = Limits.of(grid.feeder, grid.tree, (0.9, 1.1))
    for side, planned_kw in (0, -90.0), (1, 85.0):
        flow = tree_flow(grid, nodes, np.array([planned_kw]), np.array([30.0]))
        assert flow[0, nodes[0], [P, Q]] == pytest.approx([planned_kw, 30], abs=0.3)
        p_kw = planned_kw + limits.room_kw(nodes[0], flow)[side]
        assert GridPlant(grid.feeder, nodes).run(p_kw, np.array([30.0])).loading.max() == pytest.approx(1, abs=2e-3)


def test_loads_beyond_voltage_collapse_have_no_flow():
    grid = read_feeder(Grid(source=street()))
    nodes = np.array([5])
    p_kw = np.array([5000.0])
    assert np.isnan(tree_flow(grid, nodes, p_kw, 0 * p_kw)).all()
    assert np.isnan(GridPlant(grid.feeder, nodes).run(p_kw, 0 * p_kw).vm_pu).all()
