import datetime as dt
import errno
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import dercosim as dc
from dercosim.plugins import built_in
from dercosim.scenarios.loading.document import write_scenario
from dercosim.storage import archive

from support.scenarios import flywheel, household, producer, series, village

HEATER = f"{Path(__file__).parents[2]}/examples/heater.py:Heater"
TIMED = "seconds|^worker_bytes"


class Wanderer:
    """A forecaster with a random stream of its own."""

    def __init__(self):
        self.rng = np.random.default_rng(5)

    def predict(self, past, times):
        return past.values[:, -1:] * self.rng.uniform(0.8, 1.2, (len(past.values), len(times)))


def everything():
    """Two days' bids, both modes' state, fading cells, a lossy channel, an audit and users' agents."""
    visits = [{"arrive": dt.time(9), "depart": dt.time(19), "energy_kwh": 30}]
    agents = [
        dc.Agent(name="car", kind="vehicles", behind="at2", parameters={"visits": visits}),
        dc.Agent(name="boiler", kind=HEATER, bus=3, series={"draw": 1}),
    ]
    producers = [
        producer(bidding="stochastic", past_days=3),
        producer(name="blind", operation="stochastic", past_days=2),
    ]
    scenario = village(step="2h", producers=producers, substations=[flywheel(export_limit_kw=50)], agents=agents)
    settings = {"time.duration": "28h", "time.horizon": "6h", "time.secondary_step": "20min", "forecast.kind": "noise"}
    settings |= {"channel": {"loss": 0.1, "dropout": 0.05}, "audit.every": "12h", "prosumers.at3.battery.fade": True}
    return scenario, settings | {"market.settlement": "locational", "record.checkpoint": "2h"}


def planners():
    shedding = dc.Curtailable(cost_per_kwh=0.1, max_down="2h", min_up="3h")
    settings = {
        "prosumers.at2.battery.planner": "silva",
        "prosumers.at2.curtailable": shedding,
        "prosumers.at3.outcomes": 3,
    }
    settings |= {"prosumers.at4.battery.planner": "abugchem", "forecast.kind": Wanderer, "coordinator.kind": "local"}
    return village(), settings | {"time.duration": "14h", "time.horizon": "4h", "record.checkpoint": "1h"}


def shared_meter():
    """A plug-in and a heat pump behind a meter with a peak fee, a fuse and a mixed-integer planner."""
    building = {"power_kw": 3, "loss_kw_per_k": 0.2, "capacity_kwh_per_k": 4}
    agents = [
        dc.Agent(name="heating", kind="heat_pump", behind="at2", parameters=building, series={"outdoor_c": 0}),
        dc.Agent(name="boiler", kind=HEATER, behind="at2", series={"draw": 1}),
    ]
    settings = {"prosumers.at2.battery.planner": "silva", "prosumers.at2.import_limit_kw": 15}
    settings |= {"prosumers.at2.battery.grid_charging": False, "market.peak_fee_per_kw": 1, "coordinator.kind": "local"}
    settings |= {"time.duration": "14h", "time.horizon": "4h", "record.checkpoint": "1h"}
    return village(agents=agents), settings


def cleared():
    units = [
        dc.Generator(max_kw=300, cost_per_kwh=0.05, cost_per_kw2h=1e-4, ramp_kw_per_h=20),
        dc.Generator(max_kw=300, cost_per_kwh=0.2),
    ]
    market = dc.Market(clearing=dc.Clearing(demand=series(200), generators=units))
    settings = {"time.duration": "42h", "time.horizon": "6h", "time.replan": "6h", "coordinator.kind": "dual"}
    return village(step="3h", market=market, producers=[producer()]), settings


class Fading(built_in("admm")):
    """It adds state of its own to ADMM's."""

    weight = 0.8

    def coordinate(self, task):
        self.weight *= 0.9
        return super().coordinate(replace(task, loss_weight=self.weight))


def derived():
    return village(), {
        "time.duration": "14h",
        "time.horizon": "4h",
        "record.checkpoint": "1h",
        "coordinator.kind": Fading,
    }


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(archive, "_PATIENCE_S", -1)


def broken_off(monkeypatch, step, *arguments, **keys):
    def take(self, at, states, take=archive.FolderArchive.take):
        take(self, at, states)
        if at >= step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(archive.FolderArchive, "take", take)
        with pytest.raises(KeyboardInterrupt):
            dc.run(*arguments, **keys)


def assert_same(one, other):
    for name, table in vars(one).items():
        if name != "summary":
            kept = table.columns[~table.columns.str.contains(TIMED)]
            pd.testing.assert_frame_equal(getattr(other, name)[kept], table[kept], atol=1e-7, rtol=0, obj=name)
    for key in "total_cost", "statuses", "complete", "steps", "messages":
        assert other.summary[key] == pytest.approx(one.summary[key])
    assert [(w["what"], w["steps"], w["places"]) for w in other.summary["warnings"]] == [
        (w["what"], w["steps"], w["places"]) for w in one.summary["warnings"]
    ]


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("make", [everything, planners, shared_meter, cleared, derived])
@pytest.mark.slow
def test_a_run_that_is_broken_off_again_and_again_ends_as_an_unbroken_one(make, tmp_path, monkeypatch):
    scenario, settings = make()
    whole = dc.run(scenario, settings=settings)
    for step in 2, 6, 12:
        broken_off(monkeypatch, step, scenario, tmp_path, settings=settings, resume=True)
        part = dc.load(tmp_path)
        assert (part.summary["complete"], part.summary["steps"]) == (False, step)
        pd.testing.assert_frame_equal(part.sites, whole.sites[: len(part.sites)], atol=1e-7, rtol=0)
    assert "unfinished" in str(part)
    assert "unfinished" in dc.report(tmp_path).read_text()
    assert len(pd.read_parquet(tmp_path / "sites.parquet")) == len(part.sites)
    assert_same(whole, dc.run(scenario, tmp_path, settings=settings | {"execution.workers": 3}, resume=True))
    assert all(path.is_file() for path in tmp_path.glob("*.parquet"))
    assert not list(tmp_path.glob(".*")) + list(tmp_path.glob("checkpoint*"))


@pytest.mark.usefixtures("eager")
@pytest.mark.slow
def test_a_disk_that_fills_at_any_write_loses_nothing(tmp_path, monkeypatch):
    settings, left = {"record.checkpoint": "2h"}, [0]
    whole = dc.run(household(), settings=settings)

    def filling(descriptor):
        left[0] -= 1
        if left[0] == 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", filling)
    dc.run(household(), tmp_path / "counted", settings=settings)
    for write in range(1, 1 - left[0], 2):
        left[0], out = write, tmp_path / str(write)
        with pytest.raises(OSError, match="No space"):
            dc.run(household(), out, settings=settings)
        if (out / "summary.json").exists():
            opened = dc.load(out)
            assert len(opened.sites) == opened.summary["steps"]
        assert_same(whole, dc.run(household(), out, settings=settings, resume=True))


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"seed": 1}, "seed"),
        ({"prosumers.at2.load": series(1)}, "prosumers"),
        ({"grid.source": village(1).grid.source}, "grid"),
    ],
)
def test_resuming_with_other_inputs_is_refused_and_loses_nothing(change, key, tmp_path, monkeypatch):
    settings = {"time.duration": "4h", "time.horizon": "2h"}
    broken_off(monkeypatch, 3, village(), tmp_path, settings=settings)
    with pytest.raises(dc.InputError, match=f"had other inputs under {key};"):
        dc.run(village(), tmp_path, settings=settings | change, resume=True)
    with pytest.raises(dc.InputError, match="add --resume"):
        dc.run(village(), tmp_path, settings=settings)
    assert dc.run(tmp_path, tmp_path, resume=True).summary["complete"]


def test_a_damaged_checkpoint_is_named(tmp_path, monkeypatch):
    broken_off(monkeypatch, 3, household(), tmp_path)
    (file := tmp_path / "checkpoint.npz").write_bytes(file.read_bytes()[:500])
    with pytest.raises(dc.InputError, match=r"checkpoint\.npz is damaged"):
        dc.run(household(), tmp_path, resume=True)


def started(tmp_path, *more):
    """A long run in a process of its own, once it has a checkpoint."""
    write_scenario(
        village(
            forecast=dc.Forecast(kind="noise"), time=dc.Time(start=village().time.start, duration="12h", horizon="3h")
        ),
        tmp_path,
    )
    command = [sys.executable, "-m", "dercosim", "run", tmp_path, "--quiet", "--out", tmp_path / "out", *more]
    # A shell has its background jobs ignore Ctrl-C, and their children would too.
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    run = psutil.Popen(command, preexec_fn=heeding, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)
    while not (tmp_path / "out/summary.json").exists():
        assert run.poll() is None
        time.sleep(0.01)
    return run


@pytest.mark.slow
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_a_process_that_is_interrupted_or_killed_resumes(sent, tmp_path):
    with started(tmp_path) as run:
        run.send_signal(sent)
        assert ("add --resume" in run.stderr.read()) == (sent == signal.SIGINT)
    assert not dc.load(tmp_path / "out").summary["complete"]
    assert_same(dc.run(tmp_path), dc.run(tmp_path, tmp_path / "out", resume=True))


@pytest.mark.slow
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_ray_process_outlives_the_run_that_started_it(sent, tmp_path):
    with started(tmp_path, "--set", "execution.backend=ray") as run:
        family = run.children(recursive=True)
        run.send_signal(sent)
        run.wait()
        run.stderr.close()
    assert len(family) > 4
    alive = psutil.wait_procs(family, timeout=30)[1]
    assert [process.cmdline() for process in alive if process.status() != psutil.STATUS_ZOMBIE] == []


def test_only_the_chosen_quantities_are_recorded_and_the_summary_and_report_stand(tmp_path):
    scenario = village(step="2h", producers=[producer()], substations=[flywheel()])
    record = {
        "sites": ["p_kw"],
        "buses": [],
        "branches": ["losses_kw"],
        "substations": ["flywheel_kw"],
        "residuals": [],
    }
    whole, small = dc.plan(scenario), dc.plan(scenario, tmp_path, settings={"record": record})
    assert list(small.sites) == ["time", "site", "kind", "feeder", "bus", "p_kw"]
    assert small.buses.empty
    assert small.totals.equals(whole.totals)
    assert small.summary["total_cost"] == whole.summary["total_cost"]
    assert {"Voltage", "Power", "wheel: charging"} <= small.plots.keys() < whole.plots.keys()
    with pytest.raises(dc.InputError, match="did you mean 'p_kw'"):
        dc.check(scenario, settings={"record.sites": ["pkw"]})


def test_a_run_whose_first_part_has_no_event_stores_the_later_ones(eager, tmp_path):
    settings = {"coordinator.kind": "none", "time.duration": "16h", "time.horizon": "2h", "record.checkpoint": "4h"}
    events = dc.run(village(step="2h"), tmp_path, settings=settings).events
    assert "the current passed its rating" in set(events.what)
    assert events.time.min() > pd.Timestamp("2022-06-15 04:00", tz="Europe/Madrid")
