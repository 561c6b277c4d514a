"""Workers as Ray actors. One that dies is replaced, and brought to the state that it had."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from dercosim.coordinator.ray_session import RayUnavailableError
from dercosim.coordinator.shard import Shard, SiteError, SolverName

_VERSION = version("dercosim")
_START_SECONDS = 180
_MOST_DEATHS = 3  # of one worker during one call


class RayWorkers:
    """One long-lived actor a worker.

    A shard's state follows from its calls since it was last posed, so a new actor that repeats them gives the same
    answers. Their arguments wait in Ray's object store on this node, which moves them to disk when it is full.
    """

    def __init__(self, count: int, solver: SolverName, timeout_s: float) -> None:
        import ray

        if count > (cpus := int(ray.cluster_resources().get("CPU", 0))):
            raise RayUnavailableError(f"Ray has {cpus} CPUs for {count} workers; lower execution.workers")
        self.count = count
        self._solver, self._timeout_s = solver, timeout_s
        self._calls: list[list[tuple[str, list[Any]]]] = [[] for _ in range(count)]
        self._actors = [self._hire(cpus=1) for _ in range(count)]
        try:
            self._check_versions(self._actors)
        except BaseException as error:
            self.close()
            if isinstance(error, ray.exceptions.RayError):
                raise RayUnavailableError(f"a Ray worker did not start; is dercosim on every node? {error}") from None
            raise

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        import ray

        pending = []
        for actor, calls, given in zip(self._actors, self._calls, arguments, strict=False):
            if method == "pose":
                calls.clear()
            calls.append((method, stored := [ray.put(each) for each in given]))
            pending.append(getattr(actor, method).remote(*stored))
        return [self._answer(worker, each) for worker, each in enumerate(pending)]

    def close(self) -> None:
        import ray

        for actor in self._actors:
            ray.kill(actor)

    def _hire(self, cpus: int) -> Any:
        import ray

        settings = {"env_vars": {"NUMBA_NUM_THREADS": "1"}}
        return ray.remote(num_cpus=cpus, runtime_env=settings, scheduling_strategy="SPREAD")(Shard).remote(self._solver)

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
        self._actors[worker] = actor = self._hire(cpus=0)  # after a node is lost, no CPU may be free
        self._check_versions([actor])
        for method, stored in self._calls[worker]:
            answer = self._wait(getattr(actor, method).remote(*stored))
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
            if isinstance(error.cause, SiteError):
                raise error.cause from error
            raise
