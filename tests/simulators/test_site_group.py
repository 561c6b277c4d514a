"""A SiteGroup can be stepped without mosaik, and moved to another process between steps."""

import datetime as dt
import pickle
import subprocess
import sys
from copy import deepcopy

import numpy as np
import pytest

import dercosim as dc
from dercosim.coordinator.contract import Ask
from dercosim.coordinator.execution.site_worker import SiteWorker
from dercosim.experiments.batch import Job
from dercosim.models.event_log import EventLog
from dercosim.plugins import Signal
from dercosim.scenarios.builders.agent_factory import AgentFactory

from support.scenarios import producer, village

SETTINGS = {
    "time.start": "2022-06-15T06:00:00",
    "time.duration": "16h",
    "time.horizon": "6h",
    "forecast.kind": "persistence",
    "coordinator.kind": "droop",
    "prosumers.at3.battery.planner": "quadratic",
    "prosumers.at4.battery.plant": "cell",
}
STEPS = 8
# It takes a pickled group through one step, by the sites' own rules.
PROGRAM = """
import pickle, sys
from dercosim.agents.contract import Schedule

group, step, quote = pickle.load(sys.stdin.buffer)
orders = Schedule.stack([problem.rule() for problem in group.pose(step, quote)]).orders
reading = group.apply(step, orders.during(slice(1)), quote).reading
group.observe(step, reading)
assert not [name for name in sys.modules if name.startswith("mosaik")]
pickle.dump((group, reading), sys.stdout.buffer)
"""


def scenario():
    visits = [{"arrive": dt.time(9), "depart": dt.time(19), "energy_kwh": 30}]
    car = dc.Agent(name="car", kind="vehicles", behind="at2", parameters={"visits": visits})
    return village(step="2h", producers=[producer(bidding="stochastic", past_days=3)], agents=[car])


@pytest.fixture(scope="module")
def setup():
    return Job.of(scenario(), SETTINGS, {}, None, once=False).setup()


def build(setup):
    """Return a new group and its market, with the auctions that closed before the start."""
    factory = AgentFactory(setup, EventLog())
    group = factory.site_group()
    market = factory.market()
    for step, auction in market.auctions.items():
        if step < 0:
            market.close(auction, group.bid(auction, market.quote(step)))
    return group, market


def take_step(group, market, step, *, optimises=True):
    """Pose, solve, apply and observe. Return the step's reading."""
    quote = market.quote(step)
    problems = group.pose(step, quote)
    signal = None
    if optimises:
        zeros = np.zeros((len(group.names), problems[0].offer().p_kw.shape[1]))
        signal = Signal(target_kw=zeros, target_kvar=zeros, rho_p=zeros + 1e-3, rho_q=zeros + 1e-3)
    worker = SiteWorker("kernel")
    worker.pose(problems)
    worker.answer(Ask(signal))
    reading = group.apply(step, worker.schedule().orders.during(slice(1)), quote).reading
    group.observe(step, reading)
    return reading


def test_stepping_a_group_by_hand_gives_what_a_run_gives(setup):
    group, market = build(setup)
    readings = [take_step(group, market, step, optimises=False) for step in range(STEPS)]
    sites = dc.run(scenario(), settings=SETTINGS).sites
    for column in "p_kw", "q_kvar", "energy_kwh":
        by_hand = np.concatenate([getattr(reading, column)[:, 0] for reading in readings])
        assert np.array_equal(by_hand, sites[column])


@pytest.mark.parametrize("way", ["pickle", "restore"])
def test_a_group_that_is_pickled_or_restored_goes_on_as_the_original(setup, way):
    group, market = build(setup)
    take_step(group, market, 0)
    group.drop_warm_starts()
    if way == "pickle":
        twin = pickle.loads(pickle.dumps(group))
    else:
        twin, _ = build(setup)
        twin.restore(deepcopy(group.save()))
        twin.drop_warm_starts()
    for step in range(1, STEPS):
        np.testing.assert_equal(vars(take_step(twin, market, step)), vars(take_step(group, market, step)))
    # A bid rests on the readings since the copy was made.
    auction = market.auctions[max(market.auctions)]
    assert auction.step >= 1
    (bid,) = group.bid(auction, market.quote(auction.step))
    (twins_bid,) = twin.bid(auction, market.quote(auction.step))
    assert np.array_equal(twins_bid.sold_kw, bid.sold_kw)
    np.testing.assert_equal(twin.save(), group.save())


def test_a_group_takes_a_step_in_a_process_that_never_imports_mosaik(setup):
    group, market = build(setup)
    take_step(group, market, 0)
    sent = pickle.dumps((group, 1, market.quote(1)))
    done = subprocess.run([sys.executable, "-c", PROGRAM], input=sent, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    returned, reading = pickle.loads(done.stdout)
    np.testing.assert_equal(vars(reading), vars(take_step(group, market, 1, optimises=False)))
    np.testing.assert_equal(returned.save(), group.save())
