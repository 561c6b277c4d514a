"""Workers as Ray actors. One that dies is replaced, and brought to the state that it had."""

import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from dercosim.agents.plugins.guard import SHIPPED, PluginError
from dercosim.coordinator.execution.ray_session import RayUnavailableError
from dercosim.coordinator.execution.site_worker import SiteError, SolverName
from dercosim.coordinator.execution.workers import Usage, Worker, Workers
from dercosim.models.numerics.arrays import size_bytes

_VERSION = version("dercosim")
_START_SECONDS = 180
_MOST_DEATHS = 3  # of one worker during one call


def ship_plugins() -> None:
    """Have Ray send the code of users' own files along with their objects."""
    from ray import cloudpickle

    for module in list(sys.modules.values()):
        if SHIPPED in getattr(module, "__dict__", ()):
            cloudpickle.register_pickle_by_value(module)  # type: ignore[no-untyped-call]


class RayWorkers(Workers):
    """One long-lived actor a worker.

    A new actor that repeats the calls since each of its parts was last posed gives the same answers.
    Their arguments wait in Ray's object store on this node, which moves them to disk when it is full.
    """

    def __init__(self, count: int, solver: SolverName, timeout_s: float, usage: Usage) -> None:
        import ray

        if count > (cpus := int(ray.cluster_resources().get("CPU", 0))):
            raise RayUnavailableError(f"Ray has {cpus} CPUs for {count} workers; lower execution.workers")
        super().__init__(count, usage)
        ship_plugins()
        self._solver, self._timeout_s = solver, timeout_s
        self._calls: list[list[tuple[str, list[Any]]]] = [[] for _ in range(count)]
        self._actors = [self._start_actor(cpus=1) for _ in range(count)]
        try:
            self._check_versions(self._actors)
        except BaseException as error:
            self.close()
            if isinstance(error, ray.exceptions.RayError):
                raise RayUnavailableError(f"a Ray worker did not start; is dercosim on every node? {error}") from None
            raise

    def _do(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[tuple[Any, float]]:
        import ray

        pending = []
        for actor, calls, given in zip(self._actors, self._calls, arguments, strict=False):
            if method.endswith(".pose"):
                calls[:] = [call for call in calls if not call[0].startswith(method.removesuffix("pose"))]
            calls.append((method, stored := [ray.put(each) for each in given]))
            pending.append(actor.do.remote(method, *stored))
        answers = [self._answer(worker, each) for worker, each in enumerate(pending)]
        self.usage["bytes"] += size_bytes([arguments, answers])
        return answers

    def close(self) -> None:
        import ray

        for actor in self._actors:
            ray.kill(actor)

    def _start_actor(self, cpus: int) -> Any:
        import ray

        settings = {"env_vars": {"NUMBA_NUM_THREADS": "1"}}
        return ray.remote(num_cpus=cpus, runtime_env=settings, scheduling_strategy="SPREAD")(Worker).remote(
            self._solver
        )

    def _check_versions(self, actors: Sequence[Any]) -> None:
        import ray
        from ray.exceptions import GetTimeoutError

        try:
            asked = [actor.__ray_call__.remote(lambda _: version("dercosim")) for actor in actors]
            others = set(ray.get(asked, timeout=_START_SECONDS)) - {_VERSION}
        except GetTimeoutError:
            busy = "if other jobs hold the cluster's CPUs, lower execution.workers"
            raise RayUnavailableError(f"the Ray workers did not start within {_START_SECONDS} s; {busy}") from None
        if others:
            raise RayUnavailableError(
                f"a Ray worker has dercosim {min(others)}; install dercosim {_VERSION} on every node"
            )

    def _answer(self, worker: int, pending: Any) -> Any:
        from ray.exceptions import ObjectLostError, OutOfMemoryError, RayActorError

        for _ in range(_MOST_DEATHS):
            try:
                return self._repeat(worker) if pending is None else self._wait(pending)
            except (RayActorError, ObjectLostError, OutOfMemoryError):  # its successor may land on a dying node too
                pending = None
        raise RayUnavailableError(f"a Ray worker died {_MOST_DEATHS} times; if memory ran out, lower execution.workers")

    def _repeat(self, worker: int) -> Any:
        import ray

        ray.kill(self._actors[worker])
        self._actors[worker] = actor = self._start_actor(cpus=0)  # after a node is lost, no CPU may be free
        self._check_versions([actor])
        for method, stored in self._calls[worker]:
            answer = self._wait(actor.do.remote(method, *stored))
        return answer

    def _wait(self, pending: Any) -> Any:
        import ray
        from ray.exceptions import GetTimeoutError, RayTaskError

        try:
            return ray.get(pending, timeout=self._timeout_s)
        except GetTimeoutError:
            cure = "if its solves need longer, raise execution.timeout"
            raise RayUnavailableError(f"a Ray worker did not answer within {self._timeout_s:g} s; {cure}") from None
        except RayTaskError as error:
            if isinstance(error.cause, SiteError | PluginError):
                raise error.cause from error
            raise
