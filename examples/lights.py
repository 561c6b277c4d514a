"""A new agent with a kernel: lights that dim as power gets dear. It answers a signal in closed form."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dercosim.plugins import Action, Horizon, Model, ModelProblem, Schedule, Signal


@dataclass
class Lights:
    flexible_kw: float = 5.0  # at full brightness
    gloom_per_kw2h: float = 0.5

    def state(self, horizon: Horizon) -> Model:
        p_kw = cp.Variable(len(horizon), bounds=[0, self.flexible_kw])
        return Model(p_kw, cost=horizon.hours * self.gloom_per_kw2h / 2 * cp.sum_squares(self.flexible_kw - p_kw))

    def rule(self, horizon: Horizon) -> np.ndarray:
        return np.full(len(horizon), self.flexible_kw)

    def pose(self, horizon: Horizon) -> ModelProblem:
        return Dimming(self, horizon)

    def act(self, now: Horizon, p_kw: float, q_kvar: float) -> Action:
        p_kw = np.clip(p_kw, 0, self.flexible_kw)
        return Action(p_kw, supply_cost=now.hours * self.gloom_per_kw2h / 2 * (self.flexible_kw - p_kw) ** 2)


class Dimming(ModelProblem):
    def kernel(self):
        full_kw, gloom, price = self.agent.flexible_kw, self.agent.gloom_per_kw2h, self.horizon.import_price

        def answer(signal: Signal) -> Schedule:
            p_kw = (gloom * full_kw - price + signal.rho_p * signal.target_kw) / (gloom + signal.rho_p)
            return Schedule.of_power(p_kw.clip(0, full_kw), 0 * p_kw)

        return answer
