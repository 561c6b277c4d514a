import ipaddress
import os
import shutil
import signal
import subprocess
import sys
import time
from itertools import count
from pathlib import Path

import pandas as pd
import psutil
import pytest

import dercosim as dc
from dercosim.agents.substation.coordinated_flywheel import FlywheelProblem
from dercosim.coordinator.execution.ray_session import local_ray
from dercosim.coordinator.execution.ray_workers import RayWorkers
from dercosim.coordinator.execution.site_worker import SiteWorker
from dercosim.coordinator.methods.admm.network_worker import NetworkWorker

from support.scenarios import flywheel, household, producer, village


@pytest.fixture(scope="module")
def ray_processes():
    home = os.environ.get("HOME")
    with local_ray(2):
        assert os.environ.get("HOME") == home
        yield psutil.Process().children
    assert not psutil.wait_procs(psutil.Process().children(recursive=True), timeout=20)[1]


def simulated(backend, workers):
    """Negative prices make sites repair their plans, and the flywheel brings cvxpy to the workers."""
    scenario = village(level=-0.03, step="2h", producers=[producer()], substations=[flywheel(mode="site")])
    settings = {
        "execution.backend": backend,
        "execution.workers": workers,
        "forecast.kind": "noise",
        "time.duration": "6h",
    }
    return dc.run(scenario, settings=settings)


@pytest.mark.parametrize(("backend", "workers"), [("local", 2), ("ray", 1), ("ray", 2)])
@pytest.mark.slow_after(1)
def test_any_workers_give_the_result_of_one_in_process(ray_processes, backend, workers):
    one = simulated("local", 1)
    other = simulated(backend, workers)
    assert other.summary["execution"] == {"backend": backend, "workers": workers}
    assert "feasible" in one.summary["statuses"]
    pd.testing.assert_frame_equal(other.sites, one.sites, atol=1e-9, rtol=0)
    assert other.steps.iterations.equals(one.steps.iterations)


@pytest.mark.slow
def test_a_worker_that_is_killed_changes_no_result(ray_processes, monkeypatch):
    one = simulated("local", 1)
    asked = count(1)
    killed = []

    def interfering(self, call, arguments, original=RayWorkers.call):
        if call.method is SiteWorker.answer and next(asked) == one.steps.iterations[0] - 1:
            pid = sys.modules["ray"].get(self._actors[0].__ray_call__.remote(lambda _: os.getpid()))
            os.kill(pid, signal.SIGKILL)
            killed.append(pid)
        return original(self, call, arguments)

    monkeypatch.setattr(RayWorkers, "call", interfering)
    pd.testing.assert_frame_equal(simulated("ray", 2).sites, one.sites, atol=1e-9, rtol=0)
    assert killed


@pytest.mark.slow
def test_the_network_step_survives_a_worker_that_is_killed(ray_processes, monkeypatch):
    monkeypatch.setattr("dercosim.scenarios.world.workers._NODE_STEPS_THAT_REPAY_RAY", 0)
    monkeypatch.setattr("dercosim.coordinator.methods.admm.network_step._NODE_STEPS_A_WORKER", 1)
    asked = count(1)
    shares = []

    def interfering(self, call, arguments, original=RayWorkers.call):
        if call.method is NetworkWorker.answer and next(asked) == 6:
            os.kill(sys.modules["ray"].get(self._actors[1].__ray_call__.remote(lambda _: os.getpid())), signal.SIGKILL)
            shares.append(len(arguments))
        return original(self, call, arguments)

    monkeypatch.setattr(RayWorkers, "call", interfering)
    one, two = (
        dc.plan(village(), settings={"execution.backend": b, "execution.workers": n})
        for b, n in (("local", 1), ("ray", 2))
    )
    pd.testing.assert_frame_equal(two.sites, one.sites, atol=1e-9, rtol=0)
    assert shares == [2]


@pytest.mark.slow
def test_workers_get_a_plugins_code_without_its_file(ray_processes, tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parents[2] / "examples", tmp_path / "own")
    agents = [
        dc.Agent(name="boiler", kind=f"{folder}/heater.py:Heater", series={"draw": 2}),
        dc.Agent(name="lights", kind=f"{folder}/lights.py:Lights"),
    ]
    battery = dc.Battery(capacity_kwh=4, power_kw=2, planner=f"{folder}/ageing.py:Calendar")
    scenario = household(agents=agents).model_copy(update={"prosumers": [dc.Prosumer(name="home", battery=battery)]})
    one = dc.run(scenario)
    monkeypatch.setattr(
        RayWorkers,
        "call",
        lambda *given, call=RayWorkers.call: shutil.rmtree(folder, ignore_errors=True) or call(*given),
    )
    pd.testing.assert_frame_equal(
        dc.run(scenario, settings={"execution.backend": "ray", "execution.workers": 2}).sites, one.sites
    )


@pytest.mark.slow
def test_a_sweep_on_ray_equals_one_in_process_and_outlives_a_failed_run(ray_processes, tmp_path):
    class Fragile:
        """A coordinator that cannot be made."""

        def __init__(self, network):
            raise KeyError("no")

        def coordinate(self, task):
            pass

    def compared(backend, **keys):
        settings = {"execution.backend": backend, "execution.workers": 2, "forecast.kind": "noise"}
        return dc.compare(
            village(), coordinators=["local", Fragile, "admm"], seeds=2, once=True, settings=settings, **keys
        ).runs

    here = compared("local")
    there = compared("ray", out=tmp_path)
    assert there.total_cost.equals(here.total_cost)
    assert there.error.str.contains("Fragile at step 0").tolist() == [False, False, True, True, False, False]
    assert compared("ray", out=tmp_path, resume=True).coordination_seconds.equals(there.coordination_seconds)


def test_a_hung_worker_times_out(ray_processes, monkeypatch):
    def hanging(self, *given, call=RayWorkers.call):
        self._actors[0].__ray_call__.remote(lambda _: time.sleep(600))
        return call(self, *given)

    monkeypatch.setattr(RayWorkers, "call", hanging)
    with pytest.raises(OSError, match=r"did not answer within 1 s.*execution\.timeout"):
        dc.plan(household(), settings={"execution.backend": "ray", "execution.workers": 1, "execution.timeout": "1s"})


def test_a_worker_of_another_version_is_refused(ray_processes, monkeypatch):
    monkeypatch.setattr("dercosim.coordinator.execution.ray_workers._VERSION", "9.9")
    with pytest.raises(OSError, match=f"has dercosim {dc.__version__}; install dercosim 9.9 on every node"):
        dc.plan(household(), settings={"execution.backend": "ray", "execution.workers": 1})


def test_an_error_in_an_agent_names_it_and_the_step(monkeypatch):
    scenario = village(step="2h", substations=[flywheel(mode="site")])
    monkeypatch.setattr(FlywheelProblem, "statement", lambda *_, **__: 1 / 0)
    with pytest.raises(RuntimeError, match="the solver of wheel failed at step 0: ZeroDivisionError"):
        dc.plan(scenario, settings={"execution.workers": 2, "execution.solver": "clarabel"})


def test_ray_listens_and_connects_on_loopback_only(ray_processes):
    def is_loopback(text):
        address = ipaddress.ip_address(text)
        return (getattr(address, "ipv4_mapped", None) or address).is_loopback

    sockets = []
    for process in [psutil.Process(), *ray_processes(recursive=True)]:
        try:
            sockets += process.net_connections("inet")
        except psutil.NoSuchProcess:
            continue
    assert any(each.status == psutil.CONN_LISTEN for each in sockets)
    assert [each for each in sockets if not all(is_loopback(end.ip) for end in (each.laddr, each.raddr) if end)] == []


def test_ray_that_was_imported_for_a_cluster_is_not_started():
    program = (
        "import ray; ray.init = None\n"
        "from dercosim.coordinator.execution.ray_session import local_ray\nwith local_ray(1): pass"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert "RayUnavailableError: Ray is already imported" in done.stderr
