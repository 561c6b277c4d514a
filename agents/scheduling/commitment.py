"""Unit commitment with storage (Tziovani 2023, eq. 3.21)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dercosim.agents.algebra.scip import ScipModel
from dercosim.agents.convexify import Region
from dercosim.agents.planning.losses import Statement
from dercosim.agents.scheduling.methods import GAP, Solution, Stores, values
from dercosim.models.arrays import Floats


class Generator(NamedTuple):
    """One that runs costs α + β·P + γ·P² an hour."""

    min_mw: float
    max_mw: float
    cost_per_h: float
    cost_per_mwh: float
    cost_per_mw2h: float
    ramp_mw_per_h: float  # up, down, at start-up and at shut-down alike


@dataclass(frozen=True)
class Commitment:
    generators: Sequence[Generator]
    stores: Stores
    demand_mw: Floats
    hours: float
    limit_s: float  # for each solve

    def __call__(self, how: Statement, region: Region) -> Solution:
        model = ScipModel(len(self.demand_mw), GAP)
        stated, outputs_mw = self.stores.state(model, self.hours, how, region), []
        for k, unit in enumerate(self.generators):
            outputs_mw.append(power := model.variable(0, unit.max_mw, size=1))
            on, rise, ramp_mw = model.binary(f"unit {k}"), power[1:] - power[:-1], self.hours * unit.ramp_mw_per_h
            model.require(power >= unit.min_mw * on, power <= unit.max_mw * on)
            # With one rate for all four ramps, eqs. 3.21c and 3.21d come to this. The first step has no ramp.
            model.require(rise <= ramp_mw * on[1:], -rise <= ramp_mw * on[:-1])
            model.spend(
                self.hours, unit.cost_per_h * on + unit.cost_per_mwh * power + unit.cost_per_mw2h * model.square(power)
            )
        model.require(sum(outputs_mw) - sum(power_mw for power_mw, _, _ in stated) == self.demand_mw)
        gap = model.minimise(1, self.limit_s)
        generation_mw = np.array([model.value(power) for power in outputs_mw])
        return Solution(model.value(model.cost).item(), *values(model, stated), generation_mw, gap)
