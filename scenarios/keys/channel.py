"""The keys of the channel between the coordinator and the sites."""

import datetime as dt
from typing import Annotated

from pydantic import Field

from dercosim.scenarios.keys.fields import (
    Bus,
    Duration,
    Fraction,
    Moment,
    Name,
    NotNegative,
    Positive,
    Table,
    Whole,
)


class Outage(Table):
    """It cuts off the sites that it names, those of a feeder or beyond a bus, or else all."""

    start: Moment
    """It holds for the coordinations that begin within it."""
    duration: Duration
    """How long."""
    sites: tuple[Name, ...] = ()
    """The names of those that it cuts off. With no sites, feeder or bus, it cuts off all."""
    feeder: Name | None = None
    """It cuts off this feeder's sites."""
    bus: Bus | None = None
    """It cuts off the sites at and beyond this bus."""


class Channel(Table):
    loss: Fraction = 0.0
    """The chance that each message is lost."""
    delay_s: NotNegative = 0.0
    """Of each message."""
    jitter_s: NotNegative = 0.0
    """The mean of an exponential delay on top."""
    round_s: Positive | None = None
    """From one signal to the next; by default the mean time there and back."""
    deadline: Duration | None = None
    """In simulated time, for each coordination; by default until the next. In rounds it is `coordinator.max_rounds`."""
    patience: Annotated[Whole, Field(ge=1, le=1000)] = 12
    """For how many rounds a plan may be late, or a site unheard, before the coordinator goes on without it."""
    dropout: Fraction = 0.0
    """The chance that a site goes off line at each coordination."""
    dropout_duration: Duration = dt.timedelta(hours=1)
    """Its mean absence."""
    outages: list[Outage] = Field(default_factory=list)
    """Partitions at given times."""

    @property
    def is_perfect(self) -> bool:
        return not (self.loss or self.delay_s or self.jitter_s or self.round_s or self.dropout or self.outages)
