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
    """A time in which sites are cut off from the coordinator: those named, those of a feeder or beyond a bus, or else
    all.
    """

    start: Moment
    """The date and time at which the outage starts. It affects the coordinations that begin within it."""
    duration: Duration
    """How long the outage lasts."""
    sites: tuple[Name, ...] = ()
    """The names of the sites that the outage cuts off. With no sites, feeder or bus, it cuts off all."""
    feeder: Name | None = None
    """The name of the feeder whose sites the outage cuts off."""
    bus: Bus | None = None
    """The index or name of the bus at and beyond which the outage cuts off all sites."""


class Channel(Table):
    """The `[channel]` table: the losses, delays and outages of the messages between the coordinator and the sites."""

    loss: Fraction = 0.0
    """The probability that each message is lost."""
    delay_s: NotNegative = 0.0
    """The fixed delay of each message."""
    jitter_s: NotNegative = 0.0
    """The mean of an exponentially distributed delay that is added to `delay_s`."""
    round_s: Positive | None = None
    """The time from one signal of the coordinator to the next, by default a message's mean time there and back."""
    deadline: Duration | None = None
    """The simulated time that each coordination may take, by default until the next one. The limit in rounds is
    `coordinator.max_rounds`.
    """
    patience: Annotated[Whole, Field(ge=1, le=1000)] = 12
    """The number of rounds that a plan may be late, or a site unheard, before the coordinator goes on without it."""
    dropout: Fraction = 0.0
    """The probability that a site goes off line at each coordination."""
    dropout_duration: Duration = dt.timedelta(hours=1)
    """The mean time for which a site stays off line."""
    outages: list[Outage] = Field(default_factory=list)
    """The outages that cut sites off at given times."""

    @property
    def is_perfect(self) -> bool:
        """Whether every message arrives, and takes no time."""
        return not (self.loss or self.delay_s or self.jitter_s or self.round_s or self.dropout or self.outages)
