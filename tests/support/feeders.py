"""Small synthetic feeders, and pandapower as the judge of results on them."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

_empty_net = cache(pp.create_empty_network)


def empty_net(**keys):
    """A copy takes a tenth of the time that a new one does."""
    return copy.deepcopy(_empty_net(**keys))


def cable(net, start, end, km=0.15, **changes):
    data = {"r_ohm_per_km": 0.32, "x_ohm_per_km": 0.08, "c_nf_per_km": 600, "max_i_ka": 0.15} | changes
    return pp.create_line_from_parameters(net, start, end, km, **data)


def transformer(net, high, low, **changes):
    data = {"sn_mva": 0.1, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vkr_percent": 1.3, "vk_percent": 4, "pfe_kw": 0.3}
    return pp.create_transformer_from_parameters(net, high, low, **data | {"i0_percent": 0.5} | changes)


def street(houses=4, seed=0):
    """Bus 0 is the source and bus 1 the transformer's low side. The houses' buses branch at random from there."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20, name="source"), vm_pu=1.01)
    transformer(net, 0, pp.create_bus(net, 0.4, name="busbar"))
    for house in range(houses):
        bus = pp.create_bus(net, 0.4, name=f"house {house}")
        cable(net, int(rng.integers(max(bus - 2, 1), bus)), bus, km=rng.uniform(0.08, 0.25))
    return net


def awkward():
    """Taps, unequal parallel branches, a reversed line, shunts, switches, idle elements and gaps in the indices."""
    net = empty_net(sn_mva=7)
    for index, kv in (3, 20), (5, 20), (10, 0.4), (11, 0.4), (12, 0.4), (14, 0.4), (20, 0.4), (21, 0.4):
        pp.create_bus(net, kv, index=index)
    pp.create_bus(net, 0.4, index=30, in_service=False)
    pp.create_ext_grid(net, 3, vm_pu=1.02)
    cable(net, 3, 5, km=4, g_us_per_km=0.3)
    tap = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_step_percent": 2.5,
        "tap_changer_type": "Ratio",
        "shift_degree": 150,
    }
    transformer(net, 5, 10, tap_pos=1, vn_lv_kv=0.41, **tap)
    transformer(net, 5, 11, tap_pos=0, sn_mva=0.063, vk_percent=6, **tap)
    pp.create_switch(net, 10, 11, "b")
    cable(net, 10, 12)
    cable(net, 12, 11, km=0.2, max_i_ka=0.08)
    cable(net, 14, 12, parallel=2, df=0.7)
    cable(net, 11, 20)
    cable(net, 20, 21)
    pp.create_switch(net, 21, cable(net, 14, 21), "l", closed=False)
    cable(net, 12, 20, in_service=False)
    cable(net, 21, 30)
    pp.create_shunt(net, 14, q_mvar=-0.01, p_mw=0.0004)
    return net


def wide(table, key, column):
    return table.pivot(index="time", columns=key, values=column)


def assert_replays(net, result, every=1):
    """pandapower, given the sites' net powers, must find the result's voltages, loadings and losses."""
    net, sites = copy.deepcopy(net), result.sites.dropna(subset="bus")
    for table in net.load, net.sgen, net.storage:
        table["in_service"] = False
    loads = pp.create_loads(net, sites.drop_duplicates("site").bus.astype(int).tolist(), p_mw=0.0)
    for time in sites.time.unique()[::every]:
        net.load.loc[loads, ["p_mw", "q_mvar"]] = sites.loc[sites.time == time, ["p_kw", "q_kvar"]].to_numpy() / 1e3
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        buses = result.buses[result.buses.time == time].set_index("bus")
        np.testing.assert_allclose(buses.vm_pu, net.res_bus.vm_pu[buses.index], atol=1e-7)
        for kind, rows in result.branches[result.branches.time == time].groupby("kind"):
            theirs = net[f"res_{kind}"].loc[rows.branch]
            np.testing.assert_allclose(rows.losses_kw, 1e3 * theirs.pl_mw, atol=1e-5)
            known = theirs.loading_percent.notna().to_numpy()
            np.testing.assert_allclose(rows.loading_percent[known], theirs.loading_percent[known], atol=1e-4)


def terrace(homes=10, rating_kva=50):
    """Homes of 1 kW at the end of one cable, which is so short that only its rating matters."""
    net = empty_net()
    source, end = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, source)
    cable(net, source, end, km=0.002, c_nf_per_km=0, max_i_ka=rating_kva / 400 / np.sqrt(3))
    pp.create_loads(net, [end] * homes, p_mw=0.001)
    return net
