"""Each driver is a process of its own, as Ray reads its token once."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import dercosim as dc

TESTS = Path(__file__).parents[1]
# It pauses in the fifth round, so that the test can take a node away.
DRIVER = """
import itertools, sys
from dercosim.cli import main
from dercosim.coordinator.execution.ray_workers import RayWorkers
from dercosim.coordinator.execution.site_worker import SiteWorker

def pausing(self, call, arguments, original=RayWorkers.call, asked=itertools.count(1)):
    if call.method is SiteWorker.answer and next(asked) == 5:
        ray = sys.modules["ray"]
        node = lambda _: __import__("ray").get_runtime_context().get_node_id()
        print("nodes", len(set(ray.get([actor.__ray_call__.remote(node) for actor in self._actors]))), flush=True)
        input()
        start_actor = self._start_actor
        self._start_actor = lambda cpus: print("replaced") or start_actor(cpus)
    return original(self, call, arguments)

RayWorkers.call = pausing
sys.exit(main(sys.argv[1:]))
"""
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


def line(process, word):
    return next(each for each in process.stdout if each.startswith(word)).split()[1:]


@pytest.fixture(scope="module")
def cluster():
    with subprocess.Popen([sys.executable, "-m", "support.cluster"], cwd=TESTS, **PIPES) as process:
        yield process, *line(process, "ready")


def driver(address, token, out):
    command = [sys.executable, "-c", DRIVER, "plan", "industrial", "--quiet", "--out", out]
    command += ["--set", f"execution.address={address}", "--set", "execution.workers=2"]
    return subprocess.Popen(command, env=os.environ | {"RAY_AUTH_TOKEN": token}, stderr=subprocess.PIPE, **PIPES)


@pytest.mark.slow
def test_a_wrong_token_is_named(cluster, tmp_path):
    run = driver(cluster[1], "0" * 64, tmp_path)
    assert "token for 127.0.0.1" in run.communicate(timeout=60)[1]
    assert run.returncode == 1


@pytest.mark.slow
def test_losing_a_node_in_the_middle_of_a_coordination_changes_no_result(cluster, tmp_path):
    nodes, address, token = cluster
    with driver(address, token, tmp_path) as run:
        assert line(run, "nodes") == ["2"]
        print(file=nodes.stdin, flush=True)
        line(nodes, "lost")
        output, errors = run.communicate("\n", timeout=200)
    assert run.returncode == 0, errors
    assert "replaced" in output
    pd.testing.assert_frame_equal(dc.load(tmp_path).sites, dc.plan("industrial").sites, atol=1e-9, rtol=0)


def test_a_cluster_that_does_not_answer_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(OSError, match=f"no Ray cluster answers at {address}"):
            dc.plan("industrial", settings={"execution.address": address})


@pytest.mark.parametrize("address", ["auto", "ray://head:10001", "head:70000", "head:"])
def test_an_address_is_a_host_and_a_port(address):
    with pytest.raises(dc.InputError, match="host and port"):
        dc.check("industrial", settings={"execution.address": address})
