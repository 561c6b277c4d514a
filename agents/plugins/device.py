"""A user's agent in a run: alone behind a meter, or with the prosumer whose meter it shares."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from dercosim.agents.plugin_api import NO_PRICES, Action, Horizon
from dercosim.agents.plugins.guard import ContractViolation, PluginInstance, PluginSpec, blame_plugin, checked, of_kind
from dercosim.agents.plugins.problem import PluginProblem
from dercosim.agents.problem import Problem
from dercosim.agents.prosumer.shared_meter import ModelProblem, SharedMeterProblem, UnbilledProblem
from dercosim.agents.site.site_agents import ProblemBuilder
from dercosim.agents.site.standard import SiteProblem
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Bools, Floats


class Device(PluginInstance):
    """A user's agent with its series, which span the clock. It is its own plant."""

    def __init__(
        self,
        clock: Clock,
        plugin_spec: PluginSpec,
        series: Mapping[str, Floats],
        shortfall_price: float = Horizon.shortfall_price,
    ) -> None:
        super().__init__(plugin_spec)
        self._clock, self._series = clock, series
        self._shortfall_price = shortfall_price

    def copied(self, step: int) -> Any:
        with blame_plugin(self.label, "copying it", step):
            return deepcopy(self.own)

    def pose(self, agent: Any, horizon: Horizon) -> Problem:
        """`agent` is a copy of its own."""
        if not hasattr(agent, "pose"):
            return ModelProblem(agent, horizon, self.label)
        with blame_plugin(self.label, "pose", horizon.step):
            return PluginProblem(of_kind(agent.pose(deepcopy(horizon)), Problem), horizon, self.label)

    def pose_unbilled(self, agent: Any, horizon: Horizon) -> Problem:
        """Its problem behind another's meter, which has the bill."""
        if not hasattr(agent, "pose"):
            return UnbilledProblem(agent, horizon, self.label)
        free = replace(horizon, import_price=0 * horizon.import_price, export_price=0 * horizon.export_price)
        problem = self.pose(agent, free)
        with blame_plugin(self.label, "pose", horizon.step):
            if problem.offer().heuristic.any():
                raise ContractViolation(
                    "gave a heuristic problem, which cannot share a meter; give it a `bus` in place of `behind`"
                )
        return problem

    def act(self, step: int, buy: Floats, sell: Floats, p_kw: float, q_kvar: float) -> Action:
        with blame_plugin(self.label, "act", step):
            action = of_kind(self.own.act(self.horizon(step, buy, sell), p_kw, q_kvar), Action)
            return Action(**{name: checked(value, (), name).item() for name, value in vars(action).items()})

    def owed_kwh(self, step: int) -> float:
        """The energy that it has yet to draw as this step begins, or 0 if its class does not say."""
        if not hasattr(self.own, "owed_kwh_at"):
            return 0.0
        time = self._clock.time(step).tz_convert(self._clock.zone)
        with blame_plugin(self.label, "owed_kwh_at", step):
            return float(checked(self.own.owed_kwh_at(time), (), "the energy owed"))

    def horizon(self, step: int, buy: Floats, sell: Floats, later_price: Floats = NO_PRICES) -> Horizon:
        clock, end = self._clock, step + len(buy)
        return Horizon(
            step=step,
            times=clock.local_times(step, end),
            hours=clock.hours,
            import_price=buy.copy(),
            export_price=sell.copy(),
            series={name: values[clock.span(step, end)].copy() for name, values in self._series.items()},
            later_price=later_price.copy(),
            shortfall_price=self._shortfall_price,
        )


@dataclass(frozen=True)
class SharedMeterBuilder(ProblemBuilder):
    """Its last rows are the devices'. A row before them is the prosumer's."""

    rows: slice
    devices: Sequence[Device]

    def pose(self, step: int, standard: SiteProblem, has_contract: Bools, later_price: Floats) -> Problem:
        prices = standard.meter.buy[0], standard.meter.sell[0], later_price
        first = self.devices[0]
        if len(standard) == 1:
            return first.pose(first.copied(step), first.horizon(step, *prices))
        host = standard.take(slice(1))
        unbilled = replace(host, meter=replace(host.meter, buy=0 * host.meter.buy, sell=0 * host.meter.buy))
        device_problems = [
            device.pose_unbilled(device.copied(step), device.horizon(step, *prices)) for device in self.devices
        ]
        return SharedMeterProblem(first.horizon(step, *prices), unbilled, device_problems)
