"""A prosumer that plans for several outcomes of its load and generation (after Tziovani 2023, chapter 8).

It minimises its expected cost. The steps that will be applied have one set of orders for all outcomes, and later ones
may differ. The coordination sees its expected power.
"""

import zlib
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np
from scipy.signal import lfilter

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.problem import Problem
from dercosim.agents.site.site_agents import ProblemBuilder
from dercosim.agents.site.standard import SiteProblem, pv_cap_kw
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.plant import SetPoints


@dataclass(frozen=True)
class StochasticSiteProblem(Problem):
    expected: SiteProblem
    outcomes: SiteProblem  # with one row an outcome, all equally likely
    common: int  # steps

    def offer(self) -> Offer:
        return self.expected.offer()

    def statement(self, *, cones: bool = True) -> Statement:
        each, count, first = self.outcomes.statement(cones=cones), len(self.outcomes), slice(self.common)
        pv_kw, *controls = (control[:, first] for control in each.controls)
        available_kw = self.outcomes.available_kw[:, first]
        # PV is curtailed by the same share.
        shared = [pv_kw == cp.multiply(available_kw, cp.vstack([cp.Variable(pv_kw.shape[1])] * count))]
        shared += [control[1:] == control[:-1] for control in controls]
        p_kw, q_kvar = (cp.sum(power, axis=0, keepdims=True) / count for power in (each.p_kw, each.q_kvar))
        return Statement(
            each.hours, each.cost / count, each.constraints + shared, p_kw, q_kvar, lambda: self._mean(each.schedule())
        )

    def cost(self, schedule: Schedule) -> float:
        """In the expected outcome."""
        return self.expected.cost(schedule)

    def tightened(self, schedule: Schedule) -> Self:
        return replace(
            self, outcomes=self.outcomes.tightened(schedule.take(np.zeros(len(self.outcomes), dtype=np.int64)))
        )

    def rule(self) -> Schedule:
        return self.expected.rule()

    def _mean(self, each: Schedule) -> Schedule:
        def mean(values: Floats) -> Floats:
            return np.asarray(values.mean(axis=0, keepdims=True))

        pv_kw, own = mean(each.pv_kw), each.orders
        cap_kw = pv_cap_kw(pv_kw, mean(self.outcomes.available_kw), self.expected.devices.pv_inverter)
        orders = SetPoints.of(cap_kw, mean(own.pv_kvar), mean(own.battery_kw), mean(own.battery_kvar))
        return Schedule.of(
            mean(each.p_kw), mean(each.q_kvar), pv_kw, mean(each.energy_kwh), orders, np.array([each.loose.any()])
        )


@dataclass(frozen=True)
class StochasticSiteBuilder(ProblemBuilder):
    """Its outcomes are the forecast times autoregressive errors, centred on the forecast."""

    rows: slice
    clock: Clock
    seed: int
    name: str
    count: int
    error: float
    correlation_h: float

    def pose(self, step: int, standard: SiteProblem, has_contract: Bools, later_price: Floats) -> StochasticSiteProblem:
        rng = np.random.default_rng([self.seed, zlib.crc32(f"outcomes of {self.name}".encode()), step])
        kept = np.exp(-self.clock.hours / self.correlation_h)
        draws = rng.normal(size=(2, self.count, standard.load_kw.shape[1]))
        draws[..., 1:] *= np.sqrt(1 - kept**2)
        errors = self.error * lfilter([1], [1, -kept], draws)
        factors = np.maximum(1 + errors - errors.mean(axis=1, keepdims=True), 0)
        load, weather = factors / factors.mean(axis=1, keepdims=True)
        same = standard.take(np.zeros(self.count, dtype=np.int64))
        available_kw = np.minimum(weather * same.available_kw, same.devices.pv_inverter.kva)
        outcomes = replace(
            same, load_kw=load * same.load_kw, load_kvar=load * same.load_kvar, available_kw=available_kw
        )
        return StochasticSiteProblem(standard, outcomes, self.clock.replan)
