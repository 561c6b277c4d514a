"""Gathers the simulators' states at the steps where a run can be resumed.

Simulators reach a step at different moments, so each hands in its own state as it does.
"""

from copy import deepcopy
from typing import Protocol

from dercosim.models.checkpointing import Saved, Stateful


class RecordingSink(Protocol):
    """Where a run goes as it is made."""

    def is_due(self, step: int) -> bool: ...

    def take(self, step: int, states: Saved) -> None:
        """Store what was recorded before this step, and how to go on from it."""


class Checkpointer:
    def __init__(self, period: int, first: int, end: int, archive: RecordingSink | None, saved: Saved) -> None:
        self._steps, self._archive, self._saved = range(first + period, end, period), archive, saved
        self._parts: dict[str, Stateful | None] = {}
        self._states: Saved = {}
        self._step, self._is_due = first, False

    def join(self, name: str, part: Stateful | None) -> None:
        """No checkpoint is whole before this part has reached it. In a resumed run, the part is restored."""
        self._parts[name] = part
        if part and name in self._saved:
            part.restore(self._saved[name])

    def arrive_at(self, name: str, step: int) -> bool:
        """Whether a run can be resumed here. The part must then drop whatever it does not save."""
        if step not in self._steps:
            return False
        if step != self._step:
            self._step, self._states, self._is_due = step, {}, bool(self._archive and self._archive.is_due(step))
        if self._archive and self._is_due:
            part = self._parts[name]
            self._states[name] = part and deepcopy(part.save())
            if len(self._states) == len(self._parts):
                self._archive.take(step, self._states)
                self._states = {}
        return True
