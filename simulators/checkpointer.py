"""Gathers the simulators' states at the steps where a run can be resumed.

Simulators reach a step at different moments, so each hands in its own state as it does.
"""

from copy import deepcopy
from typing import Protocol

from dercosim.models.checkpointing import Saved, Stateful


class RecordingSink(Protocol):
    """Where a run goes as it is made."""

    def is_due(self, step: int) -> bool:
        """Whether it wants a checkpoint at this step."""

    def take(self, step: int, states: Saved) -> None:
        """Store what was recorded before this step, and how to go on from it."""


class Checkpointer:
    """It restores the parts of a resumed run, and hands the sink their states once all have reached a step."""

    def __init__(self, *, period: int, first: int, end: int, sink: RecordingSink | None, saved: Saved) -> None:
        """A run of the steps from `first` up to `end` can be resumed after every `period` steps."""
        self._steps = range(first + period, end, period)
        self._sink = sink
        self._saved = saved
        self._parts: dict[str, Stateful | None] = {}
        # Of the checkpoint that is being gathered:
        self._step = first
        self._is_due = False
        self._states: Saved = {}

    def join(self, name: str, part: Stateful | None) -> None:
        """Have every checkpoint wait for a part, which is None if it has no state. In a resumed run, restore it."""
        self._parts[name] = part
        if part and name in self._saved:
            part.restore(self._saved[name])

    def can_resume_at(self, step: int) -> bool:
        """Whether a run can be resumed at a step. Parts must then drop whatever they do not save."""
        return step in self._steps

    def arrive_at(self, name: str, step: int) -> None:
        """Note that a part has reached a step, and take its state if a checkpoint is due there."""
        if not self._sink or not self.can_resume_at(step):
            return
        if step != self._step:
            self._step = step
            self._is_due = self._sink.is_due(step)
            self._states = {}
        if not self._is_due:
            return
        part = self._parts[name]
        self._states[name] = deepcopy(part.save()) if part else None
        if len(self._states) == len(self._parts):
            self._sink.take(step, self._states)
            self._states = {}
