"""The grid: an AC power flow on what the devices really did, as often as any of them acts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dercosim.models.clock import Clock
from dercosim.models.network.powerflow import GridPlant, GridState
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.substation import FlywheelTick


@dataclass(frozen=True)
class GridInterval:
    """One control step of the grid."""

    mean: GridState  # under the step's mean powers, so that any tool can replay it from the table of sites
    lowest_vm_pu: Floats  # these four are over the power flows within the step
    highest_vm_pu: Floats
    highest_loading: Floats
    mean_overload: Floats  # beyond each branch's limit, as a share of its rating
    transformer_kw: Floats  # shape (power flows, substations)


class GridSimulator(BatchSimulator):
    inputs = "site_reading", "flywheel_tick", "flywheel_reading"
    outputs = "transformer_kw", "grid_interval"

    def __init__(self, clock: Clock, period_s: int, plant: GridPlant, terminals: Bools) -> None:
        """`terminals` has the shape (substations, branches, 2), and marks the branch ends that feed each."""
        super().__init__(clock, period_s)
        self._plant, self._terminals, self._count = plant, terminals, clock.step_s // period_s
        self._powers: Floats = np.empty(0)
        self._state: GridState
        self._states: list[GridState] = []

    def act(
        self,
        time_s: int,
        /,
        site_reading: Reading,
        flywheel_tick: FlywheelTick | None = None,
        flywheel_reading: Reading | None = None,
    ) -> dict[str, Any]:
        self._states.append(self._flow(site_reading, flywheel_tick.power_kw if flywheel_tick else np.empty(0)))
        outputs: dict[str, Any] = {"transformer_kw": self._transformer_kw(self._states[-1])}
        if len(self._states) == self._count:
            states, self._states = self._states, []
            vm_pu, loading = np.array([s.vm_pu for s in states]), np.array([s.loading for s in states])
            outputs["grid_interval"] = GridInterval(
                mean=self._flow(site_reading, flywheel_reading.p_kw[:, 0] if flywheel_reading else np.empty(0)),
                lowest_vm_pu=vm_pu.min(axis=0),
                highest_vm_pu=vm_pu.max(axis=0),
                highest_loading=loading.max(axis=0),
                mean_overload=np.maximum(loading - self._plant.feeder.branches.max_loading, 0).mean(axis=0),
                transformer_kw=np.array([self._transformer_kw(state) for state in states]),
            )
        return outputs

    def _flow(self, sites: Reading, flywheel_kw: Floats) -> GridState:
        powers = np.array([np.append(sites.p_kw, flywheel_kw), np.append(sites.q_kvar, 0 * flywheel_kw)])
        if not np.array_equal(powers, self._powers):
            self._powers, self._state = powers, self._plant.run(*powers)
        return self._state

    def _transformer_kw(self, state: GridState) -> Floats:
        return np.array([-state.entering_kva.real[ends].sum() for ends in self._terminals])
