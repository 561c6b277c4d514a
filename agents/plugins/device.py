"""A user's agent in a run: alone behind a meter, or with the prosumer whose meter it shares."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

from dercosim.agents.plugin_api import NO_PRICES, Action, Horizon
from dercosim.agents.plugins.guard import (
    PluginInstance,
    PluginSpec,
    blame_plugin,
    finite_array,
    require_instance,
)
from dercosim.agents.plugins.modelled import ModelProblem, UnbilledProblem
from dercosim.agents.plugins.problem import PluginProblem
from dercosim.agents.problem import Problem
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats


class Device(PluginInstance):
    """A user's agent in a run, with its series, which span the clock. The agent is also its own plant."""

    def __init__(
        self,
        clock: Clock,
        plugin_spec: PluginSpec,
        series: Mapping[str, Floats],
        shortfall_price: float = Horizon.shortfall_price,
    ) -> None:
        super().__init__(plugin_spec)
        self._clock = clock
        self._series = series
        self._shortfall_price = shortfall_price

    def copied(self, step: int) -> Any:
        """Return a deep copy of the user's agent, on which it can plan without changing its state."""
        with blame_plugin(self.label, "copying it", step):
            return deepcopy(self.own)

    def pose(self, agent: Any, horizon: Horizon) -> Problem:
        """Return the agent's problem, with its bill. `agent` is a copy of the user's agent."""
        if not hasattr(agent, "pose"):
            return ModelProblem(agent, horizon, self.label)
        with blame_plugin(self.label, "pose", horizon.step):
            problem = require_instance(agent.pose(deepcopy(horizon)), Problem)
        return PluginProblem(wrapped=problem, horizon=horizon, label=self.label)

    def pose_unbilled(self, agent: Any, horizon: Horizon) -> Problem:
        """Return the agent's problem without a bill, for a meter that has the bill."""
        if not hasattr(agent, "pose"):
            return UnbilledProblem(agent=agent, horizon=horizon, label=self.label)
        unpriced = replace(horizon, import_price=0 * horizon.import_price, export_price=0 * horizon.export_price)
        return self.pose(agent, unpriced)

    def act(self, step: int, buy: Floats, sell: Floats, p_kw: float, q_kvar: float) -> Action:
        """Send the agent its set-point for one step, and return a checked copy of what it did."""
        now = self.horizon(step, buy, sell)
        with blame_plugin(self.label, "act", step):
            action = require_instance(self.own.act(now, p_kw, q_kvar), Action)
            numbers = {name: finite_array(value, (), name).item() for name, value in vars(action).items()}
            return Action(**numbers)

    def owed_kwh(self, step: int) -> float:
        """Return the energy that the agent has yet to draw as this step begins, or 0 if its class does not say."""
        if not hasattr(self.own, "owed_kwh_at"):
            return 0.0
        time = self._clock.time(step).tz_convert(self._clock.zone)
        with blame_plugin(self.label, "owed_kwh_at", step):
            return float(finite_array(self.own.owed_kwh_at(time), (), "the energy owed"))

    def horizon(self, step: int, buy: Floats, sell: Floats, later_price: Floats = NO_PRICES) -> Horizon:
        """Return the horizon that begins with this step and has these prices. Its arrays are all copies."""
        clock = self._clock
        end = step + len(buy)
        return Horizon(
            step=step,
            times=clock.local_times(step, end),
            hours=clock.hours,
            import_price=buy.copy(),
            export_price=sell.copy(),
            series={name: values[clock.span(step, end)].copy() for name, values in self._series.items()},
            later_price=later_price.copy(),
            shortfall_price=self._shortfall_price,
            plan_age=step % clock.replan,
        )
