"""The choices by which a producer bids and runs its battery."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal

from dercosim.models.numerics.arrays import Floats

Bidding = Literal["forecast", "deterministic", "stochastic"]
Selection = Literal["errors", "nearest", "recent"]
Operation = Literal["mpc", "schedule", "stochastic"]


@dataclass(frozen=True)
class Strategy:
    """How one producer bids, draws its scenarios from past days, and runs its battery.

    The fields are the producer's scenario keys. The three counts of days are 0 if nothing is uncertain.
    """

    bidding: Bidding
    selection: Selection
    operation: Operation
    past_days: int  # of generation
    price_days: int
    imbalance_days: int
    curves: int
    reduce_to: int | None
    min_price: float
    no_bid: tuple[dt.date, ...]
    price_forecast: Floats | None = None  # of the day-ahead price, as known at each gate closure; it spans the clock
