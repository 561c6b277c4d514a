"""Typed calls to a pool of workers, wherever those run."""

from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar, TypeVarTuple

_Worker = TypeVar("_Worker")
_Worker_co = TypeVar("_Worker_co", covariant=True)
_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


class WorkerPool(Protocol[_Worker_co]):
    """Workers of one class, each of which keeps its state between calls.

    A call names a method of that class, as in `pool.call(SiteWorker.answer, [(ask,), (other_ask,)])`.
    """

    @property
    def count(self) -> int: ...

    def begin(self, method: Callable[[_Worker_co, *_Arguments], None], arguments: Sequence[tuple[*_Arguments]]) -> None:
        """Call a method that begins the workers afresh, so that their state follows from it and the calls since."""

    def call(
        self, method: Callable[[_Worker_co, *_Arguments], _Result], arguments: Sequence[tuple[*_Arguments]]
    ) -> list[_Result]:
        """Call a method on as many workers as there are tuples of arguments, all at once."""


class SingleWorker(Generic[_Worker]):
    """A pool of one worker, which runs in the caller's thread."""

    count = 1

    def __init__(self, worker: _Worker) -> None:
        self._worker = worker

    def begin(self, method: Callable[[_Worker, *_Arguments], None], arguments: Sequence[tuple[*_Arguments]]) -> None:
        self.call(method, arguments)

    def call(
        self, method: Callable[[_Worker, *_Arguments], _Result], arguments: Sequence[tuple[*_Arguments]]
    ) -> list[_Result]:
        (worker_arguments,) = arguments
        return [method(self._worker, *worker_arguments)]
