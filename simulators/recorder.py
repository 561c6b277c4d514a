"""The recorder: it keeps what the plants did in each control step, once the market has settled it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dercosim.agents.market.prices import Prices
from dercosim.agents.market.settlement import Settlement
from dercosim.agents.substation.group import FlywheelTick
from dercosim.coordinator.audit import AuditResult
from dercosim.coordinator.contract import Residuals, Status, WeightChoice
from dercosim.coordinator.dispatch import Dispatch
from dercosim.coordinator.execution.usage import Timings
from dercosim.coordinator.pricing import GridPrices
from dercosim.models.battery.plants import Health
from dercosim.models.clock import Clock
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer
from dercosim.simulators.grid import GridInterval


@dataclass(frozen=True)
class Coordination:
    """What results keep of one coordination: its figures, without the problems and schedules."""

    step: int
    status: Status
    reason: str
    iterations: int
    timings: Timings
    residuals: Sequence[Residuals]
    weight_choice: WeightChoice
    lower_bound: float
    audit_result: AuditResult | None

    @classmethod
    def of(cls, dispatch: Dispatch, audit_result: AuditResult | None) -> "Coordination":
        """The figures of the coordination that ended with a dispatch."""
        outcome = dispatch.outcome
        assert dispatch.timings
        return cls(
            step=dispatch.first,
            status=outcome.status,
            reason=outcome.reason,
            iterations=outcome.iterations,
            timings=dispatch.timings,
            residuals=outcome.residuals,
            weight_choice=outcome.weight_choice,
            lower_bound=outcome.lower_bound,
            audit_result=audit_result,
        )


@dataclass
class Recording:
    """What happened in the steps from `first` on. The first four lists have one entry a control step."""

    first: int = 0
    meters: list[Reading] = field(default_factory=list)
    settlements: list[Settlement] = field(default_factory=list)
    grid: list[GridInterval] = field(default_factory=list)
    grid_prices: list[GridPrices | None] = field(default_factory=list)
    flywheel_ticks: list[FlywheelTick] = field(default_factory=list)
    health: dict[int, Health] = field(default_factory=dict)  # by the last step of each 24 hours, and of the run
    coordinations: list[Coordination] = field(default_factory=list)
    owed_kwh: Mapping[int, float] = field(default_factory=dict)  # to each agent after the last step, by its row

    @property
    def end(self) -> int:
        return self.first + len(self.meters)

    @property
    def prices(self) -> Prices:
        """The prices at which its steps were settled."""
        steps = [vars(settlement.prices) for settlement in self.settlements]
        return Prices(**{name: np.concatenate([prices[name] for prices in steps]) for name in steps[0]})

    def cut(self) -> "Recording":
        """Hand over all that it holds, and go on empty from there."""
        held = Recording(**vars(self))
        empty = Recording(first=self.end)
        vars(self).update(vars(empty))
        return held


class RecorderSimulator(BatchSimulator):
    """It adds each control step to a Recording as the next one begins, and then calls `on_step`."""

    inputs = "meters", "settlement", "grid_interval", "flywheel_ticks", "dispatch", "health", "audit_result", "owed_kwh"

    def __init__(
        self, clock: Clock, checkpointer: Checkpointer, recording: Recording, on_step: Callable[[], object]
    ) -> None:
        super().__init__(clock, clock.step_s, acts_at_end=True)
        self._checkpointer = checkpointer
        self._recording = recording
        self._on_step = on_step
        checkpointer.join("recorder", None)

    def act(
        self,
        time_s: int,
        /,
        meters: Reading,
        settlement: Settlement,
        grid_interval: GridInterval,
        dispatch: Dispatch,
        health: Health | None,
        flywheel_ticks: Sequence[FlywheelTick] = (),
        audit_result: AuditResult | None = None,
        owed_kwh: Mapping[int, float] | None = None,
    ) -> dict[str, Any]:
        """Record the step that has just ended."""
        step = time_s // self.clock.step_s - 1
        if step < self.clock.first:
            return {}
        recording = self._recording
        prices = dispatch.outcome.prices
        recording.meters.append(meters)
        recording.settlements.append(settlement)
        recording.grid.append(grid_interval)
        recording.grid_prices.append(prices.at_step(step - dispatch.first) if prices else None)
        recording.flywheel_ticks.extend(flywheel_ticks)
        recording.owed_kwh = owed_kwh or {}
        if health:
            recording.health[step] = health
        if step == dispatch.first:
            recording.coordinations.append(Coordination.of(dispatch, audit_result))
        self._checkpointer.arrive_at("recorder", step + 1)
        self._on_step()
        return {}
