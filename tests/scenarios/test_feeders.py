import numpy as np
import pytest

import dercosim as dc
from dercosim.coordinator.execution.executor import _shares
from dercosim.storage.folder import Tables

from support.feeders import assert_replays, awkward, street
from support.scenarios import flywheel, producer, turnover, village


def two_feeders(**keys):
    """Both have a bus 3, and their sources differ in voltage."""
    other = street(4, 1)
    other.ext_grid["vm_pu"] = 0.99
    apart = {"north": village(0), "south": village(1, other).model_copy(update={"market": village(0).market})}
    feeders = [dc.Feeder(name=name, source=each.grid.source) for name, each in apart.items()]
    sites = [
        p.model_copy(update={"name": f"{name} {p.name}", "feeder": name})
        for name, each in apart.items()
        for p in each.prosumers
    ]
    return village(0, grid=dc.Grid(feeders=feeders, v_min=0.95, v_max=1.05, **keys), prosumers=sites), apart


def test_separate_feeders_cost_together_what_they_cost_apart(tmp_path):
    scenario, apart = two_feeders()
    result = dc.plan(scenario, tmp_path)
    costs = [dc.plan(each).summary["total_cost"] for each in apart.values()]
    assert result.summary["total_cost"] == pytest.approx(sum(costs), abs=1e-3 * turnover(result))
    for name, each in apart.items():
        own = {key: table[table.feeder == name] if "feeder" in table else table for key, table in vars(result).items()}
        assert_replays(each.grid.source, Tables(**own), every=6)
    assert dc.plan(tmp_path).summary["total_cost"] == pytest.approx(result.summary["total_cost"], abs=1e-3)


@pytest.mark.parametrize("export_kw", [0, 60])
def test_optimisers_keep_a_shared_limit_that_local_control_breaks(export_kw):
    scenario, _ = two_feeders(import_limit_kw=70, export_limit_kw=export_kw)
    results = {
        kind: dc.plan(scenario, settings={"coordinator.kind": kind})
        for kind in ("local", "admm", "central", "dual", "envelopes")
    }
    assert "exchange_limit" in set(results.pop("local").events.kind)
    for result in results.values():
        drawn_kw = result.sites.groupby("time").p_kw.sum() + result.branches.groupby("time").losses_kw.sum()
        assert -export_kw - 0.5 < drawn_kw.min()
        assert drawn_kw.max() < 70.5
        assert result.summary["violations"]["steps"] == 0
    admm, central = results["admm"], results["central"]
    assert admm.summary["total_cost"] == pytest.approx(central.summary["total_cost"], abs=5e-3 * turnover(central))
    assert admm.totals.import_kw.min() == pytest.approx(-export_kw, abs=0.5)


def test_a_producer_that_is_on_no_feeder_does_not_count_toward_their_limit():
    scenario, _ = two_feeders(export_limit_kw=30)
    result = dc.plan(scenario, settings={"producers": [producer(bus=None)]})
    assert result.totals.import_kw.min() == pytest.approx(-30, abs=0.5)
    assert result.sites.query("site == 'wind'").curtailed_kw.max() < 0.1


def copies(count, **settings):
    scenario = village(net=awkward(), producers=[producer(bus=12)], substations=[flywheel(bus=10)])
    return dc.plan(scenario, settings={"grid.copies": count, "time.step": "2h", "coordinator.kind": "none"} | settings)


def test_copies_without_variation_multiply_every_figure():
    one, three = copies(1), copies(3, **{"grid.variation": 0})
    assert three.summary["sites"] == {kind: 3 * count for kind, count in one.summary["sites"].items()}
    for name in "total_cost", "losses_kwh":
        assert three.summary[name] == pytest.approx(3 * one.summary[name], rel=1e-6)
    assert three.buses.feeder.unique().tolist() == ["feeder", "feeder#2", "feeder#3"]


@pytest.mark.slow
def test_copies_vary_by_the_seed_and_more_of_them_change_none():
    def loads(count, seed):
        rows = copies(count, seed=seed, **{"grid.variation": 0.3}).sites.query("kind == 'prosumer'")
        return rows.groupby(["feeder", "bus"]).load_kw.sum().to_numpy().reshape(count, -1)

    two, three = loads(2, 0), loads(3, 0)
    assert (three[:2] == two).all()
    assert 0.1 < np.abs(three[1:] / three[0] - 1).max() <= 0.3
    assert (loads(2, 1)[1] != two[1]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prosumers.0.feeder": "nort"}, "did you mean 'north'"),
        ({"prosumers.0.feeder": None}, "several feeders, so it needs `feeder`"),
        ({"grid.feeders.1.name": "north"}, "must be its own"),
        ({"grid.source": "pandapower:case33bw"}, "belongs to each of grid.feeders"),
        ({"grid.copies": 10**6}, r"pass the limit of 50,000,000 in all, and would need about [\d,]+ GB"),
        ({"grid.copies": 50_000, "coordinator.kind": "central"}, r'needs about [\d,.]+ GB .* use "admm"'),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(dc.InputError, match=message):
        dc.check(two_feeders()[0], settings=settings)


def test_the_bundled_multi_site_sits_on_its_shared_limit():
    result = dc.plan("multi-site", settings={"time.start": "2016-05-26T09:00:00", "time.horizon": "5h"})
    assert result.summary["violations"]["steps"] == 0
    assert result.totals.import_kw.min() == pytest.approx(-450, abs=1)


def test_shards_are_cut_by_what_their_sites_cost():
    efforts, owner = np.array([1, 1, 1, 1, 2, 0, 6.0]), np.array([0, 1, 2, 3, 4, 4, 6])
    assert _shares(efforts, owner, 2) == [slice(0, 6), slice(6, 7)]
    assert _shares(efforts, owner, 3) == [slice(0, 4), slice(4, 6), slice(6, 7)]
