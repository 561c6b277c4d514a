"""The daily auctions of the day-ahead market, and the bids that are made in them."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dercosim.models.checkpointing import Stateful
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats

ONE_DAY = dt.timedelta(days=1)


class Auction(NamedTuple):
    """The auction for one local day, whose power is delivered in the steps from `first` up to `end`."""

    step: int  # the last step that begins before gate closure
    first: int
    end: int


def auctions(clock: Clock, gate_closure: dt.time) -> list[Auction]:
    """Return an auction for each local day that has data, and whose gate closes while decisions are still taken."""
    last_decision = (clock.steps - 1) // clock.replan * clock.replan
    found = []
    date = clock.date(0)
    while (first := max(clock.step_at(date), 0)) < clock.data_end:
        step = clock.step_at(date - ONE_DAY, gate_closure) - 1
        if step >= last_decision:
            break
        date += ONE_DAY
        end = min(clock.step_at(date), clock.data_end)
        if first < end:
            found.append(Auction(step=step, first=first, end=end))
    return found


@dataclass(frozen=True)
class Bid:
    """The power that one trader wants to sell in each step of a day. A purchase is negative."""

    producer: int | None  # the producer's row, or None for the prosumers' retailer
    first: int  # the step in which delivery begins
    sold_kw: Floats
    min_price: float = -np.inf  # below which a market that clears sells none of the power; purchases have no limit
    storing_kw: Floats | None = None  # of a retailer: what it expects the batteries to charge


class ClearingRule(Stateful, Protocol):
    """A way to find a day's prices from its bids."""

    def __call__(self, auction: Auction, bids: Sequence[Bid]) -> tuple[Floats, Sequence[Floats]]:
        """Return the price in each step of the day, and the power that each bid sold."""
