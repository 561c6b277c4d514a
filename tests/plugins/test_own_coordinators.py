"""Users' coordinators and forecasters have the built-in ones' interface, so they can derive from them."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.agents.plugins.guard import PluginInstance, PluginSpec
from dercosim.plugins import Ask, Disclose, Outcome, PluginError, Schedule, Signal, Status, Tell, built_in

from support.scenarios import producer, village, warned

NOON = {"time.start": "2022-06-15T10:00:00", "time.duration": "3h", "time.horizon": "6h"}


def ran(kind, **keys):
    return dc.run(village(), settings=NOON | {"coordinator.kind": kind} | keys)


def derived(name, **members):
    return type("Derived", (built_in(name),), members)


@pytest.mark.parametrize("name", ["none", "local", "envelopes", "dual", "admm", "central"])
@pytest.mark.slow_after(1)
def test_a_built_in_coordinator_has_nothing_by_its_name_that_a_plugin_lacks(name):
    keys = {"channel.loss": 0.2, "forecast.kind": "noise"}
    own = ran(derived(name), **keys)
    theirs = ran(name, **keys)
    for table in "sites", "buses":
        pd.testing.assert_frame_equal(getattr(own, table), getattr(theirs, table))
    columns = ["status", "iterations", "messages"]
    pd.testing.assert_frame_equal(own.steps[columns], theirs.steps[columns])
    assert ("do not pass through" in " ".join(own.summary["notes"])) == (name == "central")


def test_admm_inside_another_coordinator_needs_only_the_network():
    class Wrapper:
        """A coordinator that holds an ADMM, which is therefore given no workers."""

        def __init__(self, network):
            self.admm = built_in("admm")(network)

        def coordinate(self, task):
            return self.admm.coordinate(task)

    pd.testing.assert_frame_equal(ran(Wrapper).sites, ran("admm").sites)


def ending(change, name="admm"):
    def coordinate(self, task):
        return change((yield from built_in(name).coordinate(self, task)))

    return derived(name, coordinate=coordinate)


def test_the_limits_prices_are_enough_for_locational_prices():
    own = ran(
        ending(lambda end: Outcome(end.status, limit_prices=end.limit_prices)), **{"market.settlement": "locational"}
    )
    central = ran("central").buses.grid_price
    assert central.abs().max() > 0.05
    assert own.buses.grid_price.to_numpy() == pytest.approx(central.to_numpy(), abs=0.005)
    assert own.sites.grid_bill.abs().sum() > 1


class Plate:
    """A central controller that knows no grid."""

    sees_grid = False
    is_central = True

    def __init__(self, network):
        pass

    def coordinate(self, task):
        parts = [problem.statement() for problem in (yield Disclose())]
        cp.Problem(cp.Minimize(sum(p.cost for p in parts)), [c for p in parts for c in p.constraints]).solve(
            cp.CLARABEL, canon_backend="SCIPY"
        )
        return Outcome(Status.OPTIMAL, schedule=Schedule.stack([part.schedule() for part in parts]))


def test_a_central_plugin_solves_the_sites_own_statements():
    own = ran(Plate)
    assert own.summary["statuses"] == {"optimal": 3}
    assert own.summary["bills"] == pytest.approx(ran("local").summary["bills"], abs=0.01)


def asking(*requests, **members):
    def coordinate(self, task):
        for request in requests:  # noqa: UP028  (a tuple takes no replies)
            yield request
        return Status.RULE

    return derived("envelopes", coordinate=coordinate, **members)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (ending(lambda end: replace(end, limit_prices=end.limit_prices[1:])), "gave limit_prices of the shape"),
        (ending(lambda end: replace(end, grid_price=np.nan * end.grid_price)), "gave NaN or infinity for grid_price"),
        (
            ending(lambda end: replace(end, schedule=end.schedule.take(slice(1))), "central"),
            "gave a schedule of the shape",
        ),
        (ending(lambda end: "optimal"), "returned 'optimal'; it must return a Status or an Outcome"),
        (asking(Disclose()), "yielded Disclose, for which its class must set is_central"),
        (asking(Tell(2)), "ended without asking for any plans"),
        (asking(*[Tell(0)] * 2000), "made over 1000 requests that need no link"),
        (asking(Ask(3)), "asked with 3"),
    ],
)
def test_a_coordinator_that_breaks_the_contract_is_named_with_the_step(kind, message):
    with pytest.raises(PluginError, match=f"Derived at step 0: coordinate {message}"):
        ran(kind)


class Retreating:
    """It tries a signal, and then leaves the sites to their rules."""

    def __init__(self, network):
        pass

    def coordinate(self, task):
        rho = np.ones_like(task.offer.p_kw)
        yield Ask(Signal(task.offer.p_kw + 5, task.offer.q_kvar, rho, rho))
        yield Ask(None)
        return Status.RULE


@pytest.mark.parametrize("channel", [{}, {"delay_s": 1}, {"loss": 0.2}])
def test_sites_that_are_told_to_go_back_to_their_rules_do(channel):
    own = ran(Retreating, channel=channel)
    assert own.sites.p_kw.to_numpy() == pytest.approx(ran("none").sites.p_kw.to_numpy())
    assert own.summary["statuses"] == {"rule": 3}


class Keeping:
    """A plug-in that saves itself."""

    def __init__(self):
        self.kept = {1}

    def save(self):
        return {"kept": sorted(self.kept)}

    def restore(self, saved):
        self.kept = set(saved["kept"])


class KeepingMore(Keeping):
    """A plug-in with state that the `save` it inherits does not know."""

    def __init__(self):
        super().__init__()
        self.count = 0
        self.seen = set()


def test_a_class_may_save_itself_and_what_a_derived_one_adds_is_saved_too():
    one, other = (PluginInstance(PluginSpec("own", KeepingMore, {})) for _ in range(2))
    one.own.kept = {2, 3}
    one.own.count = 7
    other.restore(one.save())
    assert (other.own.kept, other.own.count) == ({2, 3}, 7)
    one.own.seen.add(1)
    with pytest.raises(PluginError, match="no checkpoint can hold its seen"):
        other.restore(one.save())
    with pytest.raises(PluginError, match="own: save gave"):
        PluginInstance(PluginSpec("own", type("Careless", (Keeping,), {"save": vars}), {})).save()


def test_persistence_as_a_plugin_gives_the_same_run():
    scenario = village(producers=[producer(bidding="stochastic", past_days=3)])
    keys = NOON | {"time.duration": "4h"}
    own = dc.run(
        scenario, settings=keys | {"forecast": {"kind": derived("persistence"), "parameters": {"update": True}}}
    )
    theirs = dc.run(scenario, settings=keys | {"forecast.kind": "persistence"})
    pd.testing.assert_frame_equal(own.sites, theirs.sites)
    pd.testing.assert_frame_equal(own.market, theirs.market)


def test_a_forecaster_is_told_its_sites_and_may_say_that_it_knows_nothing():
    seen = set()
    kind = derived("persistence", knows=lambda self, past, times: seen.update(past.sites))
    assert "no_bid" in warned(dc.run(village(producers=[producer()]), settings=NOON | {"forecast.kind": kind}))
    assert seen == {"wind"}


def test_an_unknown_built_in_is_answered_with_the_nearest():
    with pytest.raises(ValueError, match="did you mean 'admm'"):
        built_in("adm")
