"""Starts a private Ray instance that listens on loopback only and contacts nothing outside, or joins a cluster."""

import ipaddress
import logging
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

_REACH_SECONDS = 5

# Ray reads these as it is imported.
_SETTINGS = {
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_AUTH_MODE": "token",
}
# Otherwise Ray learns its address by a UDP connect to a public one, and listens on every interface.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_TOKEN = secrets.token_hex(32)


class RayUnavailableError(OSError):
    """Ray cannot be started safely or joined, or its workers do not answer."""


def can_start_ray() -> bool:
    """Return False if this process imported Ray with the settings under which it listens on every interface."""
    constants = sys.modules.get("ray._private.ray_constants")
    return constants is None or not constants.ENABLE_RAY_CLUSTER


def _is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


@contextmanager
def private_start() -> Iterator[dict[str, str]]:
    """Set the environment under which to import Ray, and yield what must also be set while its processes start."""
    if not can_start_ray():
        raise RayUnavailableError(
            "Ray is already imported with settings under which it would listen on every interface. Set "
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 before `import ray`, or leave the import to dercosim."
        )
    settings = _SETTINGS | _LOOPBACK | {"RAY_AUTH_TOKEN": _TOKEN}
    with tempfile.TemporaryDirectory(prefix="dercosim-ray-") as home, _environment(settings):
        # Ray probes cloud metadata addresses at every start, unless this file is in the home folder.
        (Path(home) / "ray_bootstrap_config.yaml").write_text("{}\n")
        yield {"HOME": home, "USERPROFILE": home, **_settings_from_real_home()}


@contextmanager
def local_ray(cpus: int) -> Iterator[None]:
    """Run a private Ray instance. One that this process already has is used as it is, and left running."""
    if _is_running():
        yield
        return
    with private_start() as while_starting, ExitStack() as stack:
        import ray

        try:
            with _environment(while_starting):
                ray.init(address="local", num_cpus=cpus, include_dashboard=False, logging_level=logging.ERROR)
            node: Any = ray._private.worker._global_node
            pids = [str(info.process.pid) for infos in node.all_processes.values() for info in infos]
            reaper_script = Path(__file__).with_name("reaper.py")
            command = [sys.executable, "-P", str(reaper_script), *pids]
            stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True))
            yield
        finally:
            ray.shutdown()


@contextmanager
def joined_ray(address: str) -> Iterator[None]:
    """Join the cluster whose head is at host:port, with the user's token. The cluster is left running."""
    if _is_running():
        raise RayUnavailableError("this program already runs Ray; to use that instance, leave out execution.address")
    host, port = address.rsplit(":", 1)
    try:  # Ray itself would keep trying for minutes
        with socket.create_connection((host, int(port)), _REACH_SECONDS) as connection:
            is_loopback = ipaddress.ip_address(connection.getpeername()[0]).is_loopback
    except OSError as error:
        advice = "check execution.address, and that the head has started"
        raise RayUnavailableError(f"no Ray cluster answers at {address} ({error}); {advice}") from None
    settings = _SETTINGS | _LOOPBACK if is_loopback else _SETTINGS
    with _environment(settings):
        import ray
        from ray.exceptions import AuthenticationError

        try:
            try:
                ray.init(address=address, logging_level=logging.ERROR)
            except AuthenticationError:
                advice = "put the head's token in RAY_AUTH_TOKEN or ~/.ray/auth_token"
                raise RayUnavailableError(f"the Ray token for {address} is missing or wrong; {advice}") from None
            yield
        finally:
            ray.shutdown()


def _settings_from_real_home() -> dict[str, str]:
    """Return the settings by which workers still find numba's cache, and packages from `pip install --user`."""
    import site

    cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
    return {"PYTHONUSERBASE": site.getuserbase(), "XDG_CACHE_HOME": cache}


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    """Set environment variables for the length of a `with` block, and then put back what was there."""
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
