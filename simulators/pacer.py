"""Holds a run to the wall clock. mosaik's own pacing fails in a world that has a same-time loop."""

import asyncio
import time
from collections.abc import Generator
from typing import Any

from mosaik_api_v3.types import InputData

from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats
from dercosim.simulators.base import TICK, BatchSimulator


class PacerSimulator(BatchSimulator):
    """The simulator for whose tick all others wait. The grid's last tick must be done before the next is due."""

    inputs = ("transformer_kw",)

    def __init__(self, clock: Clock, period_s: int, speed: float, event_log: EventLog) -> None:
        super().__init__(clock, period_s, acts_at_end=True)
        self._speed = speed
        self._event_log = event_log
        self._worst_s = 0.0  # the most by which a tick of this control step was late
        self._started: float | None = None

    def step(self, time_s: int, inputs: InputData, max_advance: int) -> Generator[Any, None, int]:  # type: ignore[override]
        """Sleep until the wall clock reaches this tick."""
        self._started = self._started or time.perf_counter()
        late_s = time.perf_counter() - self._started - time_s / self._speed
        self._worst_s = max(self._worst_s, late_s) if time_s else 0.0
        yield asyncio.sleep(max(-late_s, 0))
        return super().step(time_s, inputs, max_advance)

    def act(self, time_s: int, /, transformer_kw: Floats | None) -> dict[str, Any]:
        if time_s % self.clock.step_s == 0 and self._worst_s > 0:
            what = "the run fell behind the wall clock; lower execution.speed"
            last_step = time_s // self.clock.step_s - 1
            self._event_log.note(last_step, "missed_deadline", ["clock"], what, self._worst_s, "s")
            self._worst_s = 0.0
        return {TICK: time_s}
