"""Unit commitment with storage (Tziovani 2023, eq. 3.21)."""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.scheduling.methods import Region, Solution
from dercosim.agents.scheduling.scip import Programme
from dercosim.models.arrays import Floats, Rows
from dercosim.models.losses import Stores


@dataclass(frozen=True)
class Generators(Rows):
    """Columns of shape (generators, 1). One that runs costs α + β·P + γ·P² an hour."""

    min_mw: Floats
    max_mw: Floats
    cost_per_h: Floats
    cost_per_mwh: Floats
    cost_per_mw2h: Floats
    ramp_mw_per_h: Floats  # up, down, at start-up and at shut-down alike


@dataclass(frozen=True)
class Commitment:
    generators: Generators
    stores: Stores
    demand_mw: Floats
    hours: float
    limit_s: float  # for each solve

    def __call__(self, region: Region | None) -> Solution:
        units, steps = self.generators, len(self.demand_mw)
        programme = Programme(self.stores, steps, self.hours, region)
        model, shape = programme.model, (len(units.min_mw), steps)
        power, on = model.addMatrixVar(shape, ub=units.max_mw * np.ones(shape)), model.addMatrixVar(shape, vtype="B")
        model.addMatrixCons(power >= units.min_mw * on)
        model.addMatrixCons(power <= units.max_mw * on)
        # With one rate for all four ramps, eqs. 3.21c and 3.21d come to this. The first step has no ramp.
        rise = power[:, 1:] - power[:, :-1]
        model.addMatrixCons(rise <= self.hours * units.ramp_mw_per_h * on[:, 1:])
        model.addMatrixCons(-rise <= self.hours * units.ramp_mw_per_h * on[:, :-1])
        model.addMatrixCons(power.sum(axis=0) - programme.power_mw.sum(axis=0) == self.demand_mw)
        rate = units.cost_per_h * on + units.cost_per_mwh * power + units.cost_per_mw2h * programme.squares(power)
        return programme.minimise(self.hours * rate.sum(), self.limit_s, power)
