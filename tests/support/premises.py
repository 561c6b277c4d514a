"""Small sites whose best plans can be worked out or enumerated."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

import dercosim as dc
from dercosim.models.event_log import EventLog
from dercosim.plugins import Action, Model
from dercosim.scenarios.builders.agent_factory import AgentFactory
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.loading.errors import IssueCollector

from support.scenarios import START


def hourly(values, start=START, step="1h"):
    return pd.Series(np.array(values, dtype=float), pd.date_range(start, periods=len(values), freq=step))


def alone(prices, planner="linear", *, start=START, step="1h", battery=None, market=None, others=(), **site):
    """One prosumer with no grid, over as many steps as there are prices."""
    length = pd.Timedelta(step).to_pytimedelta() * len(prices)
    keys = {"capacity_kwh": 10, "power_kw": 5, "planner": planner} | (battery or {})
    return dc.Scenario(
        time=dc.Time(start=start, zone="Europe/Madrid", step=step, duration=length, horizon=length),
        market=dc.Market(day_ahead=hourly(prices, start, step), **market or {}),
        coordinator=dc.Coordinator(kind="local"),
        execution=dc.Execution(backend="local"),
        prosumers=[dc.Prosumer(name="home", battery=planner and dc.Battery(**keys), **site), *others],
    )


def posed(scenario, *, generally=False):
    """Return the problems of a scenario's first step. With `generally`, each limited meter is in the general model."""
    factory = AgentFactory(prepare(scenario, IssueCollector("scenario"), once=True), EventLog())
    group = factory.site_group()
    group.agents["prosumers"]._is_fallback &= not generally
    return group.pose(0, factory.market().quote(0))


@dataclass
class Pump:
    """A plug-in that is paid for each kWh it draws, up to its rating."""

    power_kw: float = 4.0
    worth_per_kwh: float = 1.0

    @property
    def flexible_kw(self):
        return self.power_kw

    def state(self, horizon):
        p_kw = cp.Variable(len(horizon), bounds=[0, self.power_kw])
        return Model(p_kw, cost=self.worth_per_kwh * horizon.hours * cp.sum(self.power_kw - p_kw))

    def rule(self, horizon):
        return np.full(len(horizon), self.power_kw)

    def act(self, now, p_kw, q_kvar):
        return Action(p_kw, supply_cost=self.worth_per_kwh * now.hours * (self.power_kw - p_kw))
