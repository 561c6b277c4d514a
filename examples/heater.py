"""A new agent: a water heater whose tank lets it wait for cheap hours."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dercosim.plugins import Action, Horizon, Model

COLD_PER_KWH = 5.0  # the cost of hot water that is not there


@dataclass
class Heater:
    power_kw: float = 3.0
    tank_kwh: float = 8.0
    heat_kwh: float = 4.0  # its state

    @property
    def flexible_kw(self) -> float:
        return self.power_kw

    def state(self, horizon: Horizon) -> Model:
        p_kw, cold_kw = cp.Variable(len(horizon), nonneg=True), cp.Variable(len(horizon), nonneg=True)
        heat_kwh = self.heat_kwh + horizon.hours * cp.cumsum(p_kw + cold_kw - horizon.series["draw"])
        limits = [p_kw <= self.power_kw, heat_kwh >= 0, heat_kwh <= self.tank_kwh]
        return Model(p_kw, limits, cost=COLD_PER_KWH * horizon.hours * cp.sum(cold_kw))

    def rule(self, horizon: Horizon) -> np.ndarray:
        """A thermostat puts back what is drawn."""
        return np.minimum(horizon.series["draw"], self.power_kw)

    def owed_kwh_at(self, time: object) -> float:
        """What it would take to fill the tank."""
        return self.tank_kwh - self.heat_kwh

    def act(self, now: Horizon, p_kw: float, q_kvar: float) -> Action:
        left_kwh = self.heat_kwh - now.hours * now.series["draw"][0]
        p_kw = np.clip(p_kw, 0, min(self.power_kw, (self.tank_kwh - left_kwh) / now.hours))
        cold_kwh = round(max(-left_kwh - now.hours * p_kw, 0), 4)
        self.heat_kwh = max(left_kwh + now.hours * p_kw, 0)
        return Action(p_kw, energy_kwh=self.heat_kwh, supply_cost=COLD_PER_KWH * cold_kwh, shortfall_kwh=cold_kwh)
