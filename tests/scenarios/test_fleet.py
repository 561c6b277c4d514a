import pandapower as pp
import pytest

import dercosim as dc

from support.feeders import assert_replays, street
from support.scenarios import series, village


@pytest.fixture
def scenario():
    net = street(20)
    pp.create_loads(net, range(2, 22), p_mw=0.001, q_mvar=0.0002, scaling=0.5)
    pp.create_load(net, 3, 1.0, in_service=False)
    pp.create_sgen(net, 4, 0.003)
    fleet = dc.Fleet(
        pv=dc.FleetPV(share=0.5, size_kw=(1, 2), profile=series(0.5)),
        battery=dc.FleetBattery(share=0.4, capacity_kwh=(4, 8), initial_soc=1),
    )
    return village(net=net, prosumers=[], fleet=fleet, coordinator=dc.Coordinator(kind="none"))


def first_step(scenario, **settings):
    return dc.run(scenario, settings={"time.duration": "1h"} | settings).sites.set_index("site")


def test_every_load_becomes_a_prosumer_with_the_stated_shares_and_sizes(scenario):
    sites = first_step(scenario).query("kind == 'prosumer'")
    assert sites.index.tolist() == [f"load{index}" for index in range(20)]
    assert (sites.load_kw.unique(), sites.load_kvar.unique()) == (pytest.approx([0.5]), pytest.approx([0.1]))
    assert sites.pv_kw.between(0.5, 1).sum() == (sites.pv_kw > 0).sum() == 10
    assert sites.query("pv_kw > 0").energy_kwh.between(4, 8).sum() == (sites.energy_kwh > 0).sum() == 4


def test_the_seed_picks_the_sites_and_a_larger_share_keeps_them(scenario):
    some, more = (first_step(scenario, **{"fleet.pv.share": share}).pv_kw for share in (0.5, 0.8))
    assert more[some > 0].equals(some[some > 0])
    assert not first_step(scenario, seed=1).pv_kw.equals(some)


def test_the_feeders_own_elements_stay_as_unbilled_background(scenario):
    assert first_step(scenario).loc["sgen0", ["kind", "p_kw", "bill"]].tolist() == ["background", -3, 0]
    assert "sgen0" not in first_step(scenario, **{"grid.background": False}).index
    result = dc.run(scenario, settings={"time.duration": "1h", "fleet": None})
    pp.runpp(net := scenario.grid.source, numba=False)
    assert result.buses.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)


@pytest.mark.slow
def test_a_simbench_grid_with_parallel_transformers_and_open_rings_runs_on_its_own_profiles():
    import simbench

    code, settings = "1-MV-rural--2-sw", {"time.start": "2016-05-26T12:00:00", "time.duration": "15min"}
    bare = {"fleet": None, "producers": [], "substations": [], "grid.background": True, "coordinator.kind": "none"}
    result = dc.run("demo", settings=settings | bare | {"grid.source": f"simbench:{code}"})
    net = simbench.get_simbench_net(code)
    row = net.profiles["load"].time.tolist().index("26.05.2016 12:00")
    for (table, column), values in simbench.get_absolute_values(net, profiles_instead_of_study_cases=True).items():
        if len(net[table]):
            net[table][column] = values.loc[row]
    pp.runpp(net, numba=False)
    assert result.buses.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)
    assert_replays(net, result)
