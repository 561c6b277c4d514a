import ipaddress
import os
import subprocess
import sys

import pandas as pd
import psutil
import pytest

import dercosim as dc
from dercosim.coordinator.ray_workers import local_ray

from support.scenarios import flywheel, producer, village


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
def test_any_workers_give_the_result_of_one_in_process(ray_processes, backend, workers):
    one, other = simulated("local", 1), simulated(backend, workers)
    assert other.summary["execution"] == {"backend": backend, "workers": workers}
    assert "feasible" in one.summary["statuses"]
    pd.testing.assert_frame_equal(other.sites, one.sites, atol=1e-9, rtol=0)
    assert other.steps.iterations.equals(one.steps.iterations)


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
        "import ray; ray.init = None\nfrom dercosim.coordinator.ray_workers import local_ray\nwith local_ray(1): pass"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert "RayUnavailableError: Ray is already imported" in done.stderr
