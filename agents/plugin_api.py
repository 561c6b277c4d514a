"""What a user's agent or forecaster is given, and must give back. docs/extending.md has examples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import cvxpy as cp
import numpy as np
import pandas as pd

from dercosim.agents.problem import Problem
from dercosim.models.numerics.arrays import Bools, Floats

NO_PRICES: Floats = np.empty(0)


@dataclass(frozen=True, kw_only=True)
class Horizon:
    """The steps for which an agent plans. Arrays have one value a step, and prices are per kWh."""

    step: int  # of the run, with which the horizon begins
    times: pd.DatetimeIndex  # of the steps' starts, in the scenario's zone
    hours: float  # of one step
    import_price: Floats
    export_price: Floats
    series: Mapping[str, Floats]
    later_price: Floats = field(default_factory=lambda: NO_PRICES)  # of imports, as expected in the steps after these
    shortfall_price: float = 10.0  # the run's default price of a kWh of demand that is not served
    plan_age: int = 0  # steps since the last coordination, which is above 0 only in `act`

    def __len__(self) -> int:
        return len(self.times)


@dataclass(frozen=True)
class Model:
    """An agent's convex problem over a horizon. `cost` is for the whole horizon, and the bill for `p_kw` is added."""

    p_kw: cp.Expression
    constraints: Sequence[cp.Constraint] = ()
    cost: cp.Expression | float = 0.0
    q_kvar: cp.Expression | None = None


@dataclass(frozen=True)
class Action:
    """What a device really did in one step."""

    p_kw: float
    q_kvar: float = field(default=0.0, kw_only=True)
    energy_kwh: float = field(default=0.0, kw_only=True)  # that the device holds after the step
    wear_cost: float = field(default=0.0, kw_only=True)
    supply_cost: float = field(default=0.0, kw_only=True)  # of fuel, discomfort or unmet demand
    shortfall_kwh: float = field(default=0.0, kw_only=True)  # demand that the device gave up, which becomes a warning


class Agent(Protocol):
    """A user's device, which is one site.

    Only `act` may change the agent: the other methods are called on copies, perhaps on another machine.

    An agent that stores energy or puts demand off should have `owed_kwh_at(time)`, which gives the energy that it would
    have to draw to be full or served. A run's `stock_cost` prices the rise in that energy.
    """

    def pose(self, horizon: Horizon) -> Problem:
        """Return the agent's problem over the horizon, including its bill.

        An agent that lacks this method must be `Modelled`, and poses a `ModelProblem`.
        """

    def act(self, now: Horizon, p_kw: float, q_kvar: float) -> Action:
        """Follow a set-point for one step, as far as the device can."""


class Modelled(Protocol):
    """An agent that gives only a convex model and a rule, from which its problem is posed for it."""

    @property
    def flexible_kw(self) -> float:
        """Roughly how far the agent can move its power. With reactive power, it needs a `flexible_kvar` too."""

    def state(self, horizon: Horizon) -> Model:
        """Formulate the agent's convex model over the horizon, without the bill."""

    def rule(self, horizon: Horizon) -> Floats:
        """Return the agent's power in each step if it is left alone."""


@dataclass(frozen=True, kw_only=True)
class Past:
    """What meters have read, up to the step before the one in which the forecast is made."""

    quantity: str  # "load_kw", "load_kvar" or "available_kw"
    sites: "pd.Index[str]"
    times: pd.DatetimeIndex
    hours: float  # of one step
    values: Floats  # shape (sites, times)
    measured: Bools  # shape (sites, times); where it is false, the value is the latest reading
    latest: Floats  # shape (sites, 1): the latest reading, which as a run begins is of that moment


class Forecaster(Protocol):
    """A forecaster predicts one quantity at some sites from their meters' past readings.

    A forecaster that may have nothing to go by can say so in `knows(past, times)`. A producer then makes no bid.
    """

    def predict(self, past: Past, times: pd.DatetimeIndex) -> Floats:
        """Return the forecast for these times, with the shape (sites, times)."""
