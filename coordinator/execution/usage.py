"""Where a coordination's time and traffic go."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

Role = Literal["sites", "network"]  # what a worker is called on to do
# "loop" is all the time in the two sides of the loop. It includes the workers' and that of transport.
Activity = Literal[Role, "transport", "loop", "checkpoint"]


class Timings(NamedTuple):
    """What one coordination took. The five parts add up to `seconds`."""

    seconds: float
    solve_seconds: float  # of the slowest worker, as is the next
    network_seconds: float
    serial_seconds: float
    transport_seconds: float
    clock_seconds: float
    worker_bytes: float
    messages: int
    message_bytes: int


class Usage:
    """The seconds that each activity has taken since a coordination began, and the bytes sent to and from workers."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.seconds: defaultdict[Activity, float] = defaultdict(float)
        self.worker_bytes = 0.0
        self._started = time.perf_counter()

    @contextmanager
    def timing(self, activity: Activity) -> Iterator[None]:
        """Add the time that a block takes to an activity."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[activity] += time.perf_counter() - started

    def timings(self, *, messages: int, message_bytes: int) -> Timings:
        """The figures up to now, without the time that a checkpoint took."""
        spent = self.seconds
        seconds = time.perf_counter() - self._started - spent["checkpoint"]
        return Timings(
            seconds=seconds,
            solve_seconds=spent["sites"],
            network_seconds=spent["network"],
            serial_seconds=spent["loop"] - spent["sites"] - spent["network"] - spent["transport"],
            transport_seconds=spent["transport"],
            clock_seconds=seconds - spent["loop"],
            worker_bytes=self.worker_bytes,
            messages=messages,
            message_bytes=message_bytes,
        )
