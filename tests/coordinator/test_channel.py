import runpy

import numpy as np
import pandas as pd
import pytest

import dercosim as dc

from support.scenarios import START, turnover, village, warned

NOON = {"time.start": "2022-06-15T10:00:00", "time.duration": "4h", "time.horizon": "6h"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_with_a_fifth_of_the_messages_lost_the_village_passes_the_referee(shared, tmp_path, seed):
    case = shared / "cases/village-118"
    perfect = dc.plan(case)
    lossy = dc.plan(case, tmp_path, settings={"channel.loss": 0.2, "seed": seed})
    assert runpy.run_path(str(shared / "cases/referee.py"))["judge"](case, tmp_path, 0.001)[0] == []
    assert perfect.steps.iterations[0] < lossy.steps.iterations[0] <= 3 * perfect.steps.iterations[0]


@pytest.mark.parametrize(
    "channel", [{"loss": 0.3}, {"delay_s": 0.8, "round_s": 1}, {"delay_s": 1, "jitter_s": 1, "loss": 0.1}]
)
@pytest.mark.parametrize("kind", ["admm", "dual", "envelopes"])
@pytest.mark.slow_after(1)
def test_lost_and_late_messages_cost_rounds_and_not_the_plan(kind, channel):
    perfect, faulty = (dc.plan(village(), settings={"coordinator.kind": kind, "channel": own}) for own in ({}, channel))
    assert faulty.summary["violations"]["steps"] == 0
    assert faulty.steps.status.equals(perfect.steps.status)
    assert faulty.summary["total_cost"] == pytest.approx(perfect.summary["total_cost"], abs=2e-3 * turnover(perfect))


@pytest.mark.parametrize("channel", [{"loss": 1}, {"delay_s": 4000}])
@pytest.mark.parametrize("kind", ["admm", "dual", "envelopes"])
@pytest.mark.slow_after(1)
def test_sites_that_hear_nothing_follow_their_own_rule_and_the_run_says_so(kind, channel):
    deaf, alone = (
        dc.run(village(), settings=NOON | {"coordinator.kind": k, "channel": channel}) for k in (kind, "none")
    )
    pd.testing.assert_frame_equal(deaf.sites, alone.sites)
    assert deaf.summary["statuses"] == {"fallback": 4}
    assert not deaf.steps.converged.any()
    assert (warned(deaf)["own_rule"]["places"], warned(deaf)["own_rule"]["steps"]) == (4, 4)


def test_in_a_partition_a_site_keeps_its_last_plan_until_that_ends():
    outage = {"start": "2022-06-15T11:00:00", "duration": "3h"}
    settings = NOON | {"time.horizon": "3h", "time.duration": "5h"}
    cut = dc.run(village(), settings=settings | {"channel.outages": [outage]})
    assert cut.steps.status.tolist() == ["optimal", "fallback", "fallback", "fallback", "optimal"]
    assert cut.events.query("where == 'at3'").kind.tolist() == ["last_plan", "last_plan", "own_rule"]
    planned = dc.plan(village(), settings=settings).sites
    assert cut.sites.p_kw[: len(planned)].to_numpy() == pytest.approx(planned.p_kw, abs=0.2)


def test_an_outage_beyond_a_bus_cuts_off_those_sites_only():
    scenario = village()
    lines = scenario.grid.source.line
    beyond = {4, *lines.to_bus[lines.from_bus == 4]}
    outage = {"start": START, "duration": "24h", "bus": 4}
    result = dc.plan(scenario, settings={"channel.outages": [outage]})
    assert set(warned(result)["own_rule"]["where"]) == {f"at{bus}" for bus in beyond}


@pytest.mark.slow
def test_sites_drop_out_and_return_by_the_seed():
    def absent(seed):
        channel = {"dropout": 0.2, "dropout_duration": "2h"}
        events = dc.run(
            village(), settings={"channel": channel, "seed": seed, "time.horizon": "4h", "time.duration": "12h"}
        ).events
        return events[events.kind.isin(["last_plan", "own_rule"])][["time", "where"]].to_numpy().tolist()

    assert absent(1) == absent(1) != absent(2)
    assert 4 < len(absent(1)) < 30


def test_the_deadline_limits_the_rounds():
    result = dc.plan(village(), settings={"channel": {"delay_s": 1, "deadline": "8s"}})
    assert (result.steps.iterations[0], result.steps.status[0]) == (4, "round_limit")


def test_messages_and_bytes_are_counted():
    admm, local = (dc.plan(village(), settings={"coordinator.kind": kind}) for kind in ("admm", "local"))
    rounds = admm.steps.iterations[0]
    series_bytes = 24 * np.float64().nbytes
    assert admm.summary["messages"] == 4 * (1 + 2 * rounds)
    assert admm.summary["message_bytes"] == 4 * (2 + 6 * rounds) * series_bytes
    assert local.summary["messages"] == 0


def test_an_outage_of_a_site_that_does_not_exist_is_refused():
    with pytest.raises(dc.InputError, match=r"channel\.outages\.0.*did you mean 'at"):
        dc.check(village(), settings={"channel.outages": [{"start": START, "duration": "1h", "sites": ["at33"]}]})
