"""A prosumer that plans for several outcomes of its load and generation (after Tziovani 2023, chapter 8)."""

import zlib
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np
from scipy.signal import lfilter

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.problem import Problem
from dercosim.agents.site.pv_battery import pv_cap_kw
from dercosim.agents.site.site_agents import ProblemBuilder
from dercosim.agents.site.standard import SiteProblem
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.plant import SetPoints


@dataclass(frozen=True)
class StochasticSiteProblem(Problem):
    """The two-stage stochastic programme of one site, which minimises its expected cost.

    The steps that will be applied have one set of orders for all outcomes, and later steps may differ. The
    coordination sees the site's expected power.
    """

    expected: SiteProblem
    outcomes: SiteProblem  # with one row an outcome, all equally likely
    first_stage_steps: int

    def offer(self) -> Offer:
        return self.expected.offer()

    def statement(self, *, cones: bool = True) -> Statement:
        """Return the mean of the outcomes' statements, with their first stages tied together."""
        by_outcome = self.outcomes.statement(cones=cones)
        count = len(self.outcomes)
        return Statement(
            hours=by_outcome.hours,
            cost=by_outcome.cost / count,
            constraints=by_outcome.constraints + self._non_anticipativity(by_outcome),
            p_kw=cp.sum(by_outcome.p_kw, axis=0, keepdims=True) / count,
            q_kvar=cp.sum(by_outcome.q_kvar, axis=0, keepdims=True) / count,
            schedule=lambda: self._mean_schedule(by_outcome.schedule()),
        )

    def _non_anticipativity(self, by_outcome: Statement) -> list[cp.Constraint]:
        """Return the constraints that give all outcomes the same orders in the first stage."""
        first_stage = slice(self.first_stage_steps)
        pv_kw, *set_points = (control[:, first_stage] for control in by_outcome.controls)
        available_kw = self.outcomes.available_kw[:, first_stage]
        # The outcomes differ in their weather, so PV is curtailed by the same share and not to the same power.
        pv_share = cp.Variable(pv_kw.shape[1])
        constraints = [pv_kw == cp.multiply(available_kw, cp.vstack([pv_share] * len(self.outcomes)))]
        constraints += [set_point[1:] == set_point[:-1] for set_point in set_points]
        return constraints

    def cost(self, schedule: Schedule) -> float:
        """Return what the schedule costs in the expected outcome."""
        return self.expected.cost(schedule)

    def tightened(self, schedule: Schedule) -> Self:
        for_each_outcome = schedule.take(np.zeros(len(self.outcomes), dtype=np.int64))
        return replace(self, outcomes=self.outcomes.tightened(for_each_outcome))

    def rule(self) -> Schedule:
        return self.expected.rule()

    def _mean_schedule(self, by_outcome: Schedule) -> Schedule:
        """Return the site's one schedule, which is the mean of the outcomes' and is loose if any of them is."""
        pv_kw = _mean(by_outcome.pv_kw)
        orders = SetPoints.of(
            pv_cap_kw=pv_cap_kw(pv_kw, _mean(self.outcomes.available_kw), self.expected.devices.pv_inverter),
            pv_kvar=_mean(by_outcome.orders.pv_kvar),
            battery_kw=_mean(by_outcome.orders.battery_kw),
            battery_kvar=_mean(by_outcome.orders.battery_kvar),
        )
        return Schedule.of(
            p_kw=_mean(by_outcome.p_kw),
            q_kvar=_mean(by_outcome.q_kvar),
            pv_kw=pv_kw,
            energy_kwh=_mean(by_outcome.energy_kwh),
            orders=orders,
            loose=np.array([by_outcome.loose.any()]),
        )


def _mean(by_outcome: Floats) -> Floats:
    return np.asarray(by_outcome.mean(axis=0, keepdims=True))


@dataclass(frozen=True)
class StochasticSiteBuilder(ProblemBuilder):
    """The builder of one site's stochastic problem, whose outcomes are the forecast times autoregressive errors."""

    rows: slice
    clock: Clock
    seed: int
    name: str
    count: int  # of outcomes
    error: float  # the standard deviation, as a share of the forecast
    correlation_h: float

    def pose(self, step: int, standard: SiteProblem, has_contract: Bools, later_price: Floats) -> StochasticSiteProblem:
        load_factors, weather_factors = self._draw_factors(step, steps=standard.load_kw.shape[1])
        copies = standard.take(np.zeros(self.count, dtype=np.int64))
        outcomes = replace(
            copies,
            load_kw=load_factors * copies.load_kw,
            load_kvar=load_factors * copies.load_kvar,
            available_kw=np.minimum(weather_factors * copies.available_kw, copies.devices.pv_inverter.kva),
        )
        return StochasticSiteProblem(expected=standard, outcomes=outcomes, first_stage_steps=self.clock.replan)

    def _draw_factors(self, step: int, steps: int) -> Floats:
        """Draw the factors on the forecasts of load and of generation, with the shape (2, outcomes, steps).

        A factor is 1 + error·x, where x(t) = φ·x(t − 1) + √(1 − φ²)·ε and φ = exp(−step/correlation time). Factors are
        kept from going negative, and are centred so that the mean outcome is the forecast.
        """
        rng = np.random.default_rng([self.seed, zlib.crc32(f"outcomes of {self.name}".encode()), step])
        correlation = np.exp(-self.clock.hours / self.correlation_h)
        innovations = rng.normal(size=(2, self.count, steps))
        innovations[..., 1:] *= np.sqrt(1 - correlation**2)
        errors = self.error * lfilter([1], [1, -correlation], innovations)
        factors = np.maximum(1 + errors - errors.mean(axis=1, keepdims=True), 0)
        return np.asarray(factors / factors.mean(axis=1, keepdims=True))
