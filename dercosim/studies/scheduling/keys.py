"""The keys that both studies of scheduling take, and the stores that they build from them."""

import datetime as dt
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from dercosim.models.battery.losses import Losses, LossKind
from dercosim.scenarios.keys.fields import Duration, Loss, Number, Table, Whole
from dercosim.studies.scheduling.storage_units import StorageUnits


class StoreRating(NamedTuple):
    """One store's data, as in a row of the thesis's Table 3.2."""

    min_mwh: float
    max_mwh: float
    initial_mwh: float
    power_mw: float
    efficiency: float  # each way
    quadratic_per_mw: float


class SchedulingKeys(Table):
    """The keys that choose the stores' model of losses, and tune the methods that solve with it."""

    losses: LossKind = "linear"
    self_discharge_per_h: Loss = 0.01
    segments: Annotated[Whole, Field(ge=1, le=500)] = 20
    shrink: Annotated[Number, Field(gt=0.01, lt=1)] = 0.5
    time_limit: Duration = dt.timedelta(seconds=60)

    def stores(self, ratings: Sequence[StoreRating]) -> StorageUnits:
        """Return stores with these ratings and the chosen model of losses."""
        losses = []
        for rating in ratings:
            efficiencies = rating.efficiency, rating.efficiency
            quadratic_pu = rating.quadratic_per_mw * rating.power_mw
            losses.append(Losses.of(self.losses, efficiencies, quadratic_pu, self.self_discharge_per_h))
        return StorageUnits(
            min_mwh=np.array([rating.min_mwh for rating in ratings], dtype=np.float64),
            max_mwh=np.array([rating.max_mwh for rating in ratings], dtype=np.float64),
            initial_mwh=np.array([rating.initial_mwh for rating in ratings], dtype=np.float64),
            power_mw=np.array([rating.power_mw for rating in ratings], dtype=np.float64),
            losses=Losses.stack(losses),
        )
