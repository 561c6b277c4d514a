"""Installs what is committed into clean environments. The packages that it depends on are installed once."""

import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# It refuses any connection, and any write within the installation, even to a user whom permissions do not bind.
GUARDED = """
import os, sys
def guard(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        os._exit(9)
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        if str(arguments[0]).startswith(sys.prefix):
            raise PermissionError(13, "Read-only installation")
sys.addaudithook(guard)
from dercosim.cli import main
sys.exit(main())
"""
SHORT = ["--quiet", "--force", "--set", "time.duration=1h"]

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")]


def run(*command, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A wheel, built from a fresh clone, in an environment of its own."""
    folder = tmp_path_factory.mktemp("installed")
    run("git", "clone", "--quiet", ROOT, "source", cwd=folder)
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run(folder / "venv/bin/pip", "wheel", "--no-deps", "./source", cwd=folder)
    run(folder / "venv/bin/pip", "install", *folder.glob("dercosim-*.whl"), cwd=folder)
    shutil.rmtree(folder / "source")
    yield folder / "venv/bin"
    shutil.rmtree(folder)


def test_the_wheel_runs_read_only_offline_and_beside_the_users_own_agents_file(installed, tmp_path):
    shutil.copy(ROOT / "examples/heater.py", tmp_path / "agents.py")
    (package,) = installed.parent.glob("lib/*/site-packages/dercosim")
    before = {path: path.stat().st_mode for path in package.rglob("*")}
    try:
        for path, mode in before.items():
            path.chmod(mode & ~stat.S_IWUSR)
        own = 'agents=[{ name = "boiler", kind = "agents:Heater", bus = 3, series.draw = 1 }]'
        caches = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "DERCOSIM_CACHE": ""}
        printed = run(installed / "python", "-c", GUARDED, "run", "demo", *SHORT, "--set", own, cwd=tmp_path, **caches)
    finally:
        for path, mode in before.items():
            path.chmod(mode)
    assert "1 agent, 118 prosumers" in printed
    assert set(package.rglob("*")) == set(before)
    assert (tmp_path / "results/demo/report.html").stat().st_size > 1e6


def test_an_install_from_a_git_url_runs_the_demo(installed, tmp_path):
    run(installed / "pip", "install", "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}", cwd=tmp_path)
    assert "4 optimal" in run(installed / "dercosim", "run", "demo", *SHORT, cwd=tmp_path)
