"""The agents' side of the coordination loop: their local solvers, which run on an executor behind the channel."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from dercosim.agents.contract import Schedule
from dercosim.agents.problem import Problem
from dercosim.coordinator.channel import ChannelModel, Ending
from dercosim.coordinator.contract import CheckedOutcome, Plans, Request, Task
from dercosim.coordinator.execution.executor import Executor
from dercosim.coordinator.execution.site_worker import SiteError
from dercosim.coordinator.execution.workers import Usage
from dercosim.coordinator.pricing import GridPrices
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Bools
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer
from dercosim.simulators.controller import Decision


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


@dataclass(frozen=True)
class Dispatch:
    """The end of one coordination."""

    task: Task
    problems: Sequence[Problem]
    ruling: CheckedOutcome
    schedule: Schedule
    prices: GridPrices | None
    timings: Timings

    @property
    def first(self) -> int:
        return self.task.step


class SolverSimulator(BatchSimulator):
    """It opens each loop with the sites' offer, answers requests, and ends the loop when it is sent the decision."""

    inputs = "prosumers_posed", "producers_posed", "flywheel_problems"
    outputs = ("dispatch",)
    loop = "request", "reply"

    def __init__(
        self,
        clock: Clock,
        checkpointer: Checkpointer,
        usage: Usage,
        executor: Executor,
        channel: ChannelModel,
        names: Sequence[str],
        event_log: EventLog,
    ) -> None:
        super().__init__(clock, clock.step_s * clock.replan)
        self._checkpointer, self._usage, self._executor, self._channel = checkpointer, usage, executor, channel
        self._names, self._event_log, self._started = names, event_log, 0.0
        self._problems: Sequence[Problem] = ()
        self._failed: list[str] = []
        checkpointer.join("channel", channel)

    def act(
        self,
        time_s: int,
        /,
        request: Request | Decision | None = None,
        prosumers_posed: Sequence[Problem] = (),
        producers_posed: Sequence[Problem] = (),
        flywheel_problems: Sequence[Problem] = (),
    ) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        if request is None:
            self._checkpointer.arrive_at("channel", step)
            self._problems = [*prosumers_posed, *producers_posed, *flywheel_problems]
            if step == self.clock.first:
                self._executor.rehearse(self._problems)
            self._usage.clear()
            self._started, self._failed = time.perf_counter(), []
        with self._usage.timing("inside"), self._naming_sites(step):
            if request is None:
                return {"reply": self._channel.pose(step, self._problems)}
            if not isinstance(request, Decision):
                if isinstance(reply := self._channel.reply(request), Plans):
                    self._failed = self._named(reply.failed)
                return {"reply": reply}
            self._report(step, end := self._channel.end(request.ruling, request.task.applied))
        return {
            "dispatch": Dispatch(
                request.task, self._problems, end.ruling, end.schedule, request.prices, self._timings()
            )
        }

    @contextmanager
    def _naming_sites(self, step: int) -> Iterator[None]:
        try:
            yield
        except SiteError as error:
            rows, what = error.args
            who = self._names[rows[0]] + f" and {len(rows) - 1} more" * (len(rows) > 1)
            raise RuntimeError(f"the solver of {who} failed at step {step}: {what}") from error

    def _named(self, chosen: Bools) -> list[str]:
        return [self._names[row] for row in chosen.nonzero()[0].tolist()]

    def _timings(self) -> Timings:
        usage, channel = self._usage, self._channel
        seconds = time.perf_counter() - self._started - usage["checkpoint"]
        serial = usage["inside"] - usage["sites"] - usage["network"] - usage["transport"]
        parts = usage["sites"], usage["network"], serial, usage["transport"], seconds - usage["inside"]
        return Timings(seconds, *parts, usage["bytes"], channel.messages, channel.bytes)

    def _report(self, step: int, end: Ending) -> None:
        note, schedule = self._event_log.note, end.schedule
        note(step, "solve_failed", self._failed, "the site kept its last good plan or its own rule")
        note(
            step,
            "end_target",
            self._named(schedule.short),
            "the battery's plan ends short of final_soc, which is out of reach or which its planner gave up",
        )
        note(step, "last_plan", self._named(end.on_last_plan), "the site heard nothing, and fell back on its last plan")
        note(step, "own_rule", self._named(end.on_rule), "the site heard nothing, and fell back on its own rule")
        for row in schedule.gap.nonzero()[0].tolist():
            what = "a planner reached its time_limit, and its best plan was applied; the gap left is "
            gap = float(schedule.gap[row])
            note(
                step,
                "time_limit",
                [self._names[row]],
                what + ("given" if gap < math.inf else "unknown"),
                100 * gap,
                "%",
            )
