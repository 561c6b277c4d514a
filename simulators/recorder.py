"""The recorder: it keeps what the plants did in each control step, once the market has settled it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dercosim.agents.market import Settlement
from dercosim.agents.prices import Prices
from dercosim.coordinator.contract import Outcome, Residuals, Status, Weighing
from dercosim.models.arrays import Floats
from dercosim.models.bank import Health
from dercosim.models.clock import Clock
from dercosim.models.plant import Reading
from dercosim.simulators.base import Simulator
from dercosim.simulators.grid import GridInterval
from dercosim.simulators.solvers import Dispatch
from dercosim.simulators.substation import FlywheelTick


@dataclass(frozen=True)
class Coordination:
    step: int
    status: Status
    reason: str
    iterations: int
    seconds: float
    residuals: Sequence[Residuals]
    weighing: Weighing
    lower_bound: float


@dataclass(frozen=True)
class Recording:
    """The first four lists have one entry a control step."""

    meters: list[Reading] = field(default_factory=list)
    settlements: list[Settlement] = field(default_factory=list)
    grid: list[GridInterval] = field(default_factory=list)
    grid_prices: list[Floats | None] = field(default_factory=list)
    flywheel_ticks: list[FlywheelTick] = field(default_factory=list)
    health: list[Health] = field(default_factory=list)  # after each 24 hours, and at the end
    coordinations: list[Coordination] = field(default_factory=list)

    @property
    def prices(self) -> Prices:
        return Prices(*np.hstack([list(vars(settlement.prices).values()) for settlement in self.settlements]))


class RecorderSimulator(Simulator):
    inputs = "meters", "settlement", "grid_interval", "flywheel_ticks", "outcome", "dispatch", "health"

    def __init__(self, clock: Clock, recording: Recording, on_step: Callable[[], object]) -> None:
        super().__init__(clock, clock.step_s, closes=True)
        self._recording, self._on_step = recording, on_step

    def act(
        self,
        time_s: int,
        /,
        meters: Reading,
        settlement: Settlement,
        grid_interval: GridInterval,
        outcome: Outcome,
        dispatch: Dispatch,
        health: Health | None,
        flywheel_ticks: Sequence[FlywheelTick] = (),
    ) -> dict[str, Any]:
        if (step := time_s // self.clock.step_s - 1) < 0:
            return {}
        recording, prices = self._recording, outcome.grid_price
        recording.meters.append(meters)
        recording.settlements.append(settlement)
        recording.grid.append(grid_interval)
        recording.grid_prices.append(None if prices is None else prices[step - dispatch.first].copy())
        recording.flywheel_ticks.extend(flywheel_ticks)
        if health:
            recording.health.append(health)
        if step == dispatch.first:
            report = outcome.status, outcome.reason, outcome.iterations, dispatch.seconds, outcome.residuals
            recording.coordinations.append(Coordination(step, *report, outcome.weighing, outcome.lower_bound))
        self._on_step()
        return {}
