"""Workers as Ray actors. One that dies is replaced, and brought to the state that it had."""

import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from dercosim.agents.plugins.guard import SHIPPED, PluginError
from dercosim.coordinator.execution.ray_session import RayUnavailableError
from dercosim.coordinator.execution.site_worker import SiteError, SolverName
from dercosim.coordinator.execution.usage import Usage
from dercosim.coordinator.execution.workers import Worker, WorkerCall, Workers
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
    """Workers on Ray, each of which is one long-lived actor.

    A new actor that repeats the calls since each of its roles last began afresh gives the same answers.
    Their arguments wait in Ray's object store on this node, which moves them to disk when it is full.
    """

    def __init__(self, count: int, solver: SolverName, timeout_s: float, usage: Usage) -> None:
        import ray

        cpus = int(ray.cluster_resources().get("CPU", 0))
        if count > cpus:
            raise RayUnavailableError(f"Ray has {cpus} CPUs for {count} workers; lower execution.workers")
        super().__init__(count, usage)
        ship_plugins()
        self._solver = solver
        self._timeout_s = timeout_s
        # For each worker, the calls to repeat and the references to their arguments.
        self._histories: list[list[tuple[WorkerCall, list[Any]]]] = [[] for _ in range(count)]
        self._actors = [self._start_actor(cpus=1) for _ in range(count)]
        try:
            self._check_versions(self._actors)
        except BaseException as error:
            self.close()
            if isinstance(error, ray.exceptions.RayError):
                raise RayUnavailableError(f"a Ray worker did not start; is dercosim on every node? {error}") from None
            raise

    def _run(self, call: WorkerCall, arguments: Sequence[tuple[Any, ...]]) -> list[tuple[Any, float]]:
        """Add a call to each worker's history, start it on all of them, and wait for their answers."""
        import ray

        futures = []
        for actor, history, worker_arguments in zip(self._actors, self._histories, arguments, strict=False):
            if call.begins_afresh:
                history[:] = [(earlier, stored) for earlier, stored in history if earlier.role != call.role]
            references = [ray.put(argument) for argument in worker_arguments]
            history.append((call, references))
            futures.append(actor.run.remote(call, *references))
        answers = [self._answer(worker, future) for worker, future in enumerate(futures)]
        self.usage.worker_bytes += size_bytes([arguments, answers])
        return answers

    def close(self) -> None:
        import ray

        for actor in self._actors:
            ray.kill(actor)

    def _start_actor(self, cpus: int) -> Any:
        import ray

        settings = {"env_vars": {"NUMBA_NUM_THREADS": "1"}}
        actor_class = ray.remote(num_cpus=cpus, runtime_env=settings, scheduling_strategy="SPREAD")(Worker)
        return actor_class.remote(self._solver)

    def _check_versions(self, actors: Sequence[Any]) -> None:
        """Wait for actors to start, and make sure that they run this version of dercosim."""
        import ray
        from ray.exceptions import GetTimeoutError

        try:
            futures = [actor.__ray_call__.remote(lambda _: version("dercosim")) for actor in actors]
            others = set(ray.get(futures, timeout=_START_SECONDS)) - {_VERSION}
        except GetTimeoutError:
            busy = "if other jobs hold the cluster's CPUs, lower execution.workers"
            raise RayUnavailableError(f"the Ray workers did not start within {_START_SECONDS} s; {busy}") from None
        if others:
            raise RayUnavailableError(
                f"a Ray worker has dercosim {min(others)}; install dercosim {_VERSION} on every node"
            )

    def _answer(self, worker: int, future: Any) -> Any:
        """Wait for a worker's answer. If the worker has died, its replacement gives the answer."""
        from ray.exceptions import ObjectLostError, OutOfMemoryError, RayActorError

        for _ in range(_MOST_DEATHS):
            try:
                return self._replace(worker) if future is None else self._wait(future)
            except (RayActorError, ObjectLostError, OutOfMemoryError):  # its successor may land on a dying node too
                future = None
        raise RayUnavailableError(f"a Ray worker died {_MOST_DEATHS} times; if memory ran out, lower execution.workers")

    def _replace(self, worker: int) -> Any:
        """Start a new actor for a worker, repeat its history there, and return the answer to the last call."""
        import ray

        ray.kill(self._actors[worker])
        actor = self._start_actor(cpus=0)  # after a node is lost, no CPU may be free
        self._actors[worker] = actor
        self._check_versions([actor])
        for call, references in self._histories[worker]:
            answer = self._wait(actor.run.remote(call, *references))
        return answer

    def _wait(self, future: Any) -> Any:
        """Wait for an answer. An error of a site or a plug-in is raised as it would be in this process."""
        import ray
        from ray.exceptions import GetTimeoutError, RayTaskError

        try:
            return ray.get(future, timeout=self._timeout_s)
        except GetTimeoutError:
            cure = "if its solves need longer, raise execution.timeout"
            raise RayUnavailableError(f"a Ray worker did not answer within {self._timeout_s:g} s; {cure}") from None
        except RayTaskError as error:
            if isinstance(error.cause, SiteError | PluginError):
                raise error.cause from error
            raise
