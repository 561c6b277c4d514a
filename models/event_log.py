"""Things that users must hear of, with where and when they happened."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Event(NamedTuple):
    """One thing that happened at one place in one step. Its `amount` is NaN if it has no size."""

    step: int
    kind: str
    where: str
    what: str
    amount: float
    unit: str

    @property
    def occasion(self) -> tuple[int, str, str, str]:
        """What tells this event from others, whatever its amount."""
        return self.step, self.kind, self.where, self.what


class EventLog:
    """The events of a run, in the order in which they were noted."""

    def __init__(self) -> None:
        self.events: list[Event] = []

    def note(
        self, step: int, kind: str, places: Iterable[str], what: str, amount: float = math.nan, unit: str = ""
    ) -> None:
        """Add the same event for each of the places."""
        for place in places:
            self.events.append(Event(step=step, kind=kind, where=str(place), what=what, amount=amount, unit=unit))
