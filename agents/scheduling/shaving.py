"""Peak shaving and arbitrage with one store at a transformer (Tziovani 2023, eq. 3.22)."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dercosim.agents.proximal import solve
from dercosim.agents.scheduling.methods import Region, Solution
from dercosim.agents.scheduling.scip import Programme
from dercosim.models.arrays import Floats
from dercosim.models.losses import Stores


@dataclass(frozen=True)
class Shaving:
    store: Stores
    net_load_mw: Floats
    price_per_mwh: Floats
    lowest_mw: float  # the transformer's limits
    highest_mw: float
    penalty_per_mw2h: float
    hours: float
    limit_s: float  # for each solve

    def __call__(self, region: Region | None) -> Solution:
        return self._relaxed(region) if region else self._exact()

    def excess_mw(self, power_mw: Floats) -> Floats:
        flow_mw = self.net_load_mw + power_mw
        return np.maximum(np.maximum(flow_mw - self.highest_mw, self.lowest_mw - flow_mw), 0)

    def cost(self, power_mw: Floats) -> float:
        rate = self.price_per_mwh * power_mw + self.penalty_per_mw2h * self.excess_mw(power_mw) ** 2
        return self.hours * float(rate.sum())

    def _exact(self) -> Solution:
        programme = Programme(self.store, len(self.net_load_mw), self.hours, None)
        power, excess = programme.power_mw[0], programme.model.addMatrixVar(self.net_load_mw.shape)
        programme.model.addMatrixCons(power - excess <= self.highest_mw - self.net_load_mw)
        programme.model.addMatrixCons(power + excess >= self.lowest_mw - self.net_load_mw)
        rate = self.price_per_mwh * power + self.penalty_per_mw2h * programme.squares(excess)
        return programme.minimise(self.hours * rate.sum(), self.limit_s)

    def _relaxed(self, region: Region) -> Solution:
        """The hull of eq. 3.15 or 3.18 is convex, which Clarabel solves far faster than SCIP."""
        store, shape = self.store, region[0].shape
        power, loss, excess = cp.Variable(shape, bounds=list(region)), cp.Variable(shape), cp.Variable(shape)
        energy = store.initial_mwh + self.hours * cp.cumsum(power - loss, axis=1)
        (intercept_mw, slope), flow = store.chord(*region), self.net_load_mw[None] + power
        if curvature := store.quadratic_per_mw.item():
            least = curvature * cp.square(power)
        else:
            least = cp.maximum(store.charge_loss.item() * power, -store.discharge_loss.item() * power)
        constraints = [loss >= least, loss <= intercept_mw + cp.multiply(slope, power)]
        constraints += [energy >= store.min_mwh, energy <= store.max_mwh]
        constraints += [flow <= self.highest_mw + excess, flow >= self.lowest_mw - excess]
        cost = self.hours * (power[0] @ self.price_per_mwh + self.penalty_per_mw2h * cp.sum_squares(excess))
        solve(cp.Problem(cp.Minimize(cost), constraints), cp.CLARABEL, time_limit=self.limit_s)
        return Solution(self.cost(power.value[0]), power.value, loss.value, power.value[:0])
