"""Things that users must hear of, with where and when they happened."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Event(NamedTuple):
    step: int
    kind: str
    where: str
    what: str
    amount: float
    unit: str


class EventLog:
    def __init__(self) -> None:
        self.events: list[Event] = []

    def note(
        self, step: int, kind: str, places: Iterable[str], what: str, amount: float = math.nan, unit: str = ""
    ) -> None:
        self.events += [Event(step, kind, str(where), what, amount, unit) for where in places]
