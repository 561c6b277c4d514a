"""Workers on a private Ray instance that listens on loopback only and contacts nothing outside."""

import logging
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dercosim.coordinator.shard import Shard, SolverName

_START_SECONDS = 180
_CALL_SECONDS = 3600

# Ray reads these as it is imported.
_SETTINGS = {
    # Otherwise Ray learns its address by a UDP connect to a public one, and listens on every interface.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
    "NUMBA_NUM_THREADS": "1",
}


class RayUnavailableError(OSError):
    """Ray cannot be started safely, or its workers do not answer."""


class RayWorkers:
    """One long-lived actor a worker."""

    def __init__(self, count: int, solver: SolverName) -> None:
        import ray

        self.count = count
        actor = ray.remote(num_cpus=1)(Shard)
        self._actors: list[Any] = [actor.remote(solver) for _ in range(count)]
        self.call("pose", [([],)] * count, _START_SECONDS)

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]], seconds: float = _CALL_SECONDS) -> list[Any]:
        import ray
        from ray.exceptions import GetTimeoutError, RayActorError

        calls = [getattr(actor, method).remote(*given) for actor, given in zip(self._actors, arguments, strict=False)]
        try:
            return ray.get(calls, timeout=seconds)
        except GetTimeoutError as error:
            raise RayUnavailableError(f"a Ray worker did not answer within {seconds} s") from error
        except RayActorError as error:
            raise RayUnavailableError("a Ray worker died; if memory ran out, lower execution.workers") from error

    def close(self) -> None:
        import ray

        for actor in self._actors:
            ray.kill(actor)


def can_start_ray() -> bool:
    """False if this process imported Ray with the settings under which it listens on every interface."""
    constants = sys.modules.get("ray._private.ray_constants")
    return constants is None or not constants.ENABLE_RAY_CLUSTER


@contextmanager
def local_ray(cpus: int) -> Iterator[None]:
    """Run a private Ray instance. One that this process already has is used as it is, and left running."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
        return
    if not can_start_ray():
        raise RayUnavailableError(
            "Ray is already imported with settings under which it would listen on every interface. Set "
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 before `import ray`, or leave the import to dercosim."
        )
    with tempfile.TemporaryDirectory(prefix="dercosim-ray-") as home, _environment(_SETTINGS):
        # Ray probes cloud metadata addresses at every start, unless this file is in the home folder.
        (Path(home) / "ray_bootstrap_config.yaml").write_text("{}\n")
        import ray

        try:
            with _environment({"HOME": home, "USERPROFILE": home, **_settings_from_real_home()}):
                ray.init(address="local", num_cpus=cpus, include_dashboard=False, logging_level=logging.ERROR)
            yield
        finally:
            ray.shutdown()


def _settings_from_real_home() -> dict[str, str]:
    """Workers must still find packages installed with `pip install --user`, and numba's cache."""
    import site

    cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
    return {"PYTHONUSERBASE": site.getuserbase(), "XDG_CACHE_HOME": cache}


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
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
