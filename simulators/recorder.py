"""The recorder: it keeps what the plants did in each control step, once the market has settled it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dercosim.agents.market.agent import Settlement
from dercosim.agents.market.prices import Prices
from dercosim.coordinator.audit import AuditResult
from dercosim.coordinator.contract import Residuals, Status, WeightChoice
from dercosim.coordinator.pricing import GridPrices
from dercosim.models.battery.plants import Health
from dercosim.models.clock import Clock
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer
from dercosim.simulators.grid import GridInterval
from dercosim.simulators.solvers import Dispatch, Timings
from dercosim.simulators.substation import FlywheelTick


@dataclass(frozen=True)
class Coordination:
    step: int
    status: Status
    reason: str
    iterations: int
    timings: Timings
    residuals: Sequence[Residuals]
    weight_choice: WeightChoice
    lower_bound: float
    audit_result: AuditResult | None


@dataclass
class Recording:
    """The steps from `first` on. The first four lists have one entry a control step."""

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
        return Prices(*np.hstack([list(vars(settlement.prices).values()) for settlement in self.settlements]))

    def cut(self) -> "Recording":
        """Hand over all that it holds, and go on from there."""
        held = Recording(**vars(self))
        vars(self).update(vars(Recording(self.end)))
        return held


class RecorderSimulator(BatchSimulator):
    inputs = "meters", "settlement", "grid_interval", "flywheel_ticks", "dispatch", "health", "audit_result", "owed_kwh"

    def __init__(
        self, clock: Clock, checkpointer: Checkpointer, recording: Recording, on_step: Callable[[], object]
    ) -> None:
        super().__init__(clock, clock.step_s, closes=True)
        self._checkpointer, self._recording, self._on_step = checkpointer, recording, on_step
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
        if (step := time_s // self.clock.step_s - 1) < self.clock.first:
            return {}
        recording, ruling, prices = self._recording, dispatch.ruling, dispatch.prices
        recording.meters.append(meters)
        recording.settlements.append(settlement)
        recording.grid.append(grid_interval)
        recording.grid_prices.append(GridPrices(*(part[step - dispatch.first] for part in prices)) if prices else None)
        recording.flywheel_ticks.extend(flywheel_ticks)
        recording.owed_kwh = owed_kwh or {}
        if health:
            recording.health[step] = health
        if step == dispatch.first:
            report = ruling.status, ruling.reason, ruling.iterations, dispatch.timings, ruling.residuals
            recording.coordinations.append(
                Coordination(step, *report, ruling.weight_choice, ruling.lower_bound, audit_result)
            )
        self._checkpointer.arrive_at("recorder", step + 1)
        self._on_step()
        return {}
