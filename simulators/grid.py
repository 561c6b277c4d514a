"""The grid: an AC power flow on what the devices really did, as often as any of them acts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dercosim.agents.substation.group import FlywheelTick
from dercosim.models.clock import Clock
from dercosim.models.network.powerflow import GridPlant, GridState
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator


@dataclass(frozen=True)
class GridInterval:
    """The state of the grid over one control step."""

    mean: GridState  # under the step's mean powers, so that any tool can replay it from the table of sites
    lowest_vm_pu: Floats  # these four are over the power flows within the step
    highest_vm_pu: Floats
    highest_loading: Floats
    mean_overload: Floats  # beyond each branch's limit, as a share of its rating
    transformer_kw: Floats  # shape (power flows, substations)


class GridSimulator(BatchSimulator):
    """It runs the GridPlant at every tick, and sums the ticks up at the end of each control step."""

    inputs = ("site_reading", "flywheel_tick", "flywheel_reading")
    outputs = ("transformer_kw", "grid_interval")

    def __init__(self, clock: Clock, period_s: int, plant: GridPlant, terminals: Bools) -> None:
        """`terminals` has the shape (substations, branches, 2), and marks the branch ends that feed each."""
        super().__init__(clock, period_s)
        self._plant = plant
        self._terminals = terminals
        self._ticks_a_step = clock.step_s // period_s
        self._last_powers: Floats = np.empty(0)
        self._last_state: GridState
        self._states: list[GridState] = []  # of the present control step

    def act(
        self,
        time_s: int,
        /,
        site_reading: Reading,
        flywheel_tick: FlywheelTick | None = None,
        flywheel_reading: Reading | None = None,
    ) -> dict[str, Any]:
        """Solve one tick's power flow."""
        state = self._power_flow(site_reading, flywheel_tick.power_kw if flywheel_tick else np.empty(0))
        self._states.append(state)
        outputs: dict[str, Any] = {"transformer_kw": self._transformer_kw(state)}
        if len(self._states) == self._ticks_a_step:
            mean = self._power_flow(site_reading, flywheel_reading.p_kw[:, 0] if flywheel_reading else np.empty(0))
            outputs["grid_interval"] = self._interval(mean)
            self._states = []
        return outputs

    def _power_flow(self, sites: Reading, flywheel_kw: Floats) -> GridState:
        """The grid's state under these powers. It is solved only if they differ from the last."""
        p_kw = np.append(sites.p_kw, flywheel_kw)
        q_kvar = np.append(sites.q_kvar, 0 * flywheel_kw)
        powers = np.array([p_kw, q_kvar])
        if not np.array_equal(powers, self._last_powers):
            self._last_powers = powers
            self._last_state = self._plant.run(p_kw, q_kvar)
        return self._last_state

    def _interval(self, mean: GridState) -> GridInterval:
        vm_pu = np.array([state.vm_pu for state in self._states])
        loading = np.array([state.loading for state in self._states])
        return GridInterval(
            mean=mean,
            lowest_vm_pu=vm_pu.min(axis=0),
            highest_vm_pu=vm_pu.max(axis=0),
            highest_loading=loading.max(axis=0),
            mean_overload=np.maximum(loading - self._plant.feeder.branches.max_loading, 0).mean(axis=0),
            transformer_kw=np.array([self._transformer_kw(state) for state in self._states]),
        )

    def _transformer_kw(self, state: GridState) -> Floats:
        """The power that each substation takes from the terminals that feed it."""
        return np.array([-state.entering_kva.real[ends].sum() for ends in self._terminals])
