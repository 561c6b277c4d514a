"""The sites' side of the loop."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from dercosim.agents.contract import Offer
from dercosim.agents.problem import Problem
from dercosim.coordinator.channel import ChannelModel
from dercosim.coordinator.contract import CheckedOutcome, Plans, Reply, Request
from dercosim.coordinator.dispatch import Dispatch
from dercosim.coordinator.execution.site_worker import SiteError
from dercosim.coordinator.execution.usage import Usage
from dercosim.models.checkpointing import Saved
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Bools


class SiteSolvers:
    """The sites' local solvers behind the channel. It times each coordination, and logs what went wrong at a site."""

    def __init__(self, channel: ChannelModel, usage: Usage, names: Sequence[str], event_log: EventLog) -> None:
        self._channel = channel
        self._usage = usage
        self._names = names
        self._event_log = event_log
        self._step = 0
        self._is_compiled = False
        self._failed_sites: list[str] = []  # in the last round

    def begin(self, step: int, problems: Sequence[Problem]) -> Offer:
        """Begin a coordination of these problems, and return their offer."""
        if not self._is_compiled:
            self._channel.compile(problems)
            self._is_compiled = True
        self._step = step
        self._failed_sites = []
        self._usage.restart()
        with self._usage.timing("loop"), self._name_failing_sites():
            return self._channel.pose(step, problems)

    def reply(self, request: Request) -> Reply:
        """Answer one of the coordinator's requests."""
        with self._usage.timing("loop"), self._name_failing_sites():
            reply = self._channel.reply(request)
            if isinstance(reply, Plans):
                self._failed_sites = self._names_of(reply.failed)
            return reply

    def finish(self, outcome: CheckedOutcome) -> Dispatch:
        """End the coordination, and return what the sites will follow."""
        with self._usage.timing("loop"), self._name_failing_sites():
            dispatch = self._channel.finish(outcome)
            self._log_events(dispatch)
        timings = self._usage.timings(messages=self._channel.messages, message_bytes=self._channel.bytes)
        return replace(dispatch, timings=timings)

    def save(self) -> Saved:
        return self._channel.save()

    def restore(self, saved: Saved) -> None:
        self._channel.restore(saved)

    @contextmanager
    def _name_failing_sites(self) -> Iterator[None]:
        """Turn a worker's error, which knows only rows, into one that names the sites and the step."""
        try:
            yield
        except SiteError as error:
            rows, what = error.args
            who = self._names[rows[0]]
            if len(rows) > 1:
                who += f" and {len(rows) - 1} more"
            raise RuntimeError(f"the solver of {who} failed at step {self._step}: {what}") from error

    def _names_of(self, sites: Bools) -> list[str]:
        return [self._names[row] for row in sites.nonzero()[0].tolist()]

    def _log_events(self, dispatch: Dispatch) -> None:
        """Note each site whose solver failed, that fell back, or whose planner fell short."""
        note = self._event_log.note
        step = self._step
        schedule = dispatch.schedule
        note(step, "solve_failed", self._failed_sites, "the site kept its last good plan or its own rule")
        what = "the battery's plan ends short of final_soc, which is out of reach or which its planner gave up"
        note(step, "end_target", self._names_of(schedule.short), what)
        what = "the site heard nothing, and fell back on its last plan"
        note(step, "last_plan", self._names_of(dispatch.on_last_plan), what)
        what = "the site heard nothing, and fell back on its own rule"
        note(step, "own_rule", self._names_of(dispatch.on_rule), what)
        for row in schedule.gap.nonzero()[0].tolist():
            gap = float(schedule.gap[row])
            known = "given" if gap < math.inf else "unknown"
            what = f"a planner reached its time_limit, and its best plan was applied; the gap left is {known}"
            note(step, "time_limit", [self._names[row]], what, 100 * gap, "%")
