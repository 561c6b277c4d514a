"""The outcomes of load and generation at a meter, and the two-stage programme over them.

The programme minimises the expected cost. The steps that will be applied have one set of orders for all outcomes, and
later steps may differ. The coordination sees the sites' expected powers. This follows chapter 8 of Tziovani 2023, which
`pv_battery.py` cites in full.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.signal import lfilter

from dercosim.agents.contract import Schedule, Statement
from dercosim.agents.site.pv_battery import PvBatteries, pv_cap_kw
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.models.site.plant import Conditions, Devices, SetPoints

_AT_LIMIT = 1e-4  # share of the PV inverters' ratings


@dataclass(frozen=True, kw_only=True)
class SiteOutcomes:
    """Equally likely outcomes for the sites behind one meter.

    Arrays and statements of all outcomes have the first outcome's sites in their first rows, then the second's, and
    so on.
    """

    count: int
    conditions: Conditions
    devices: Devices  # with one row a site
    first_stage_steps: int

    @property
    def site_count(self) -> int:
        return len(self.devices.output_limit_kw)

    @property
    def site_rows(self) -> Ints:
        """The site of each row."""
        return np.tile(np.arange(self.site_count), self.count)

    def at_meter(self, values: Floats) -> Floats:
        """Return the sum over the sites, with one row an outcome."""
        return np.asarray(values.reshape(self.count, -1, values.shape[1]).sum(axis=1))

    def tie(self, set_point: cp.Expression, below: Floats | float = 0.0) -> list[cp.Constraint]:
        """Return the constraints that give a set-point one order for all outcomes in the first stage.

        The plant may take it as far as `below` under that order, which has one row an outcome.
        """
        first_stage = set_point[:, : self.first_stage_steps]
        return self._near(first_stage, self._order(first_stage.shape[1]), self._for_each_site(below))

    def tie_pv(self, pv_kw: cp.Expression, below: Floats | float = 0.0) -> list[cp.Constraint]:
        """Return the like constraints on PV. The weather differs, so its order is a share and not a power.

        A hybrid inverter cuts what it cannot let out, whatever the order.
        """
        first_stage = pv_kw[:, : self.first_stage_steps]
        steps = first_stage.shape[1]
        ordered_kw = cp.multiply(self.conditions.available_kw[:, :steps], self._order(steps))
        cut_kw = np.maximum(self.conditions.available_kw - self.devices.output_limit_kw[self.site_rows], 0)
        return self._near(first_stage, ordered_kw, np.maximum(self._for_each_site(below), cut_kw))

    def _for_each_site(self, at_meter: Floats | float) -> Floats:
        steps = self.conditions.load_kw.shape[1]
        return np.broadcast_to(at_meter, (self.count, steps)).repeat(self.site_count, axis=0)

    def _order(self, steps: int) -> cp.Expression:
        """Return a variable for each site and step, which every outcome repeats."""
        return cp.Constant(self._repetition) @ cp.Variable((self.site_count, steps))

    @property
    def _repetition(self) -> sparse.csr_array:
        """The matrix that repeats the sites' rows for each outcome."""
        return sparse.csr_array(sparse.eye_array(self.site_count))[self.site_rows]

    def _near(self, actual: cp.Expression, ordered: cp.Expression, below: Floats) -> list[cp.Constraint]:
        most = below[:, : actual.shape[1]]
        if not most.any():
            return [actual == ordered]
        return [actual == ordered - cp.multiply(most, cp.Variable(most.shape, bounds=[0, 1]))]

    def mean(self, by_outcome: Statement, export_limit_kw: float = np.inf) -> Statement:
        """Return the statement of the expected cost and powers, from that of all outcomes with their orders tied."""
        to_mean = cp.Constant(self._repetition.T / self.count)
        return Statement(
            hours=by_outcome.hours,
            cost=by_outcome.cost / self.count,
            constraints=by_outcome.constraints,
            p_kw=to_mean @ by_outcome.p_kw,
            q_kvar=to_mean @ by_outcome.q_kvar,
            schedule=lambda: self._mean_schedule(by_outcome.schedule(), export_limit_kw),
        )

    def _mean_schedule(self, by_outcome: Schedule, export_limit_kw: float) -> Schedule:
        """Return the sites' one schedule, which is the mean of the outcomes' and is loose if any of them is.

        What the plant does by itself to keep the meter's limits is left out of the orders.
        """

        def split(values: np.ndarray) -> np.ndarray:
            return values.reshape(self.count, -1, *values.shape[1:])

        def mean(values: Floats) -> Floats:
            return np.asarray(split(values).mean(axis=0))

        available_kw = self.conditions.available_kw
        pv_inverter = self.devices.pv_inverter
        margin_kw = _AT_LIMIT * pv_inverter.kva.sum()
        output_kw = split(by_outcome.pv_kw - by_outcome.orders.battery_kw)
        is_curtailed = split(np.isfinite(by_outcome.orders.pv_cap_kw))
        is_curtailed &= output_kw < self.devices.output_limit_kw - margin_kw
        is_within_limit = self.at_meter(by_outcome.p_kw) > margin_kw - export_limit_kw
        is_capped = (is_curtailed & is_within_limit[:, None]).any(axis=0)
        pv_kw = mean(by_outcome.pv_kw)
        orders = SetPoints.of(
            pv_cap_kw=np.where(is_capped, pv_cap_kw(pv_kw, mean(available_kw), pv_inverter), np.inf),
            pv_kvar=mean(by_outcome.orders.pv_kvar),
            battery_kw=mean(by_outcome.orders.battery_kw),
            battery_kvar=mean(by_outcome.orders.battery_kvar),
        )
        unserved_kw = split(by_outcome.orders.unserved_kw).min(axis=0)
        return Schedule(
            p_kw=mean(by_outcome.p_kw),
            q_kvar=mean(by_outcome.q_kvar),
            pv_kw=pv_kw,
            energy_kwh=mean(by_outcome.energy_kwh),
            orders=replace(orders, unserved_kw=unserved_kw, backup_kw=mean(by_outcome.orders.backup_kw)),
            loose=np.asarray(split(by_outcome.loose).any(axis=0)),
            gap=mean(by_outcome.gap),
            short=np.asarray(split(by_outcome.short).all(axis=0)),
        )


@dataclass(frozen=True, kw_only=True)
class OutcomeSampler:
    """It draws the outcomes at one meter, which are the forecast times autoregressive errors."""

    clock: Clock
    seed: int
    uncertain: Mapping[int, str]  # the names of the sites that have `outcomes`, by their row behind the meter
    count: int
    error: float  # the standard deviation, as a share of the forecast
    correlation_h: float

    def draw(self, step: int, sites: PvBatteries) -> SiteOutcomes:
        """Return the outcomes around these sites' forecast. They have their own loads, and share their weather."""
        steps = sites.load_kw.shape[1]
        rows = list(self.uncertain)
        factors: Sequence[Floats] = [self._factors(name, step, steps) for name in self.uncertain.values()]
        load_factors, weather_factors = np.ones((2, self.count, len(sites), steps))
        load_factors[:, rows] = np.stack([of_site[0] for of_site in factors], axis=1)
        weather_factors[:, rows] = factors[0][1, :, None]
        # Where PV limits the battery, the plant adapts an order to the weather. No one order would suit all outcomes.
        has_joint_limit = np.isfinite(sites.devices.intake_limit_kw[:, 0])
        weather_factors[:, has_joint_limit, : self.clock.replan] = 1
        available_kw = np.minimum(weather_factors * sites.available_kw, sites.devices.pv_inverter.kva)
        conditions = Conditions(
            load_kw=(load_factors * sites.load_kw).reshape(-1, steps),
            load_kvar=(load_factors * sites.load_kvar).reshape(-1, steps),
            available_kw=available_kw.reshape(-1, steps),
        )
        return SiteOutcomes(
            count=self.count,
            conditions=conditions,
            devices=sites.devices,
            first_stage_steps=self.clock.replan,
        )

    def _factors(self, name: str, step: int, steps: int) -> Floats:
        """Draw the factors on a site's forecasts of load and of generation, with the shape (2, outcomes, steps).

        A factor is 1 + error·x, where x(t) = φ·x(t − 1) + √(1 − φ²)·ε and φ = exp(−step/correlation time). Factors are
        kept from going negative, and are centred so that the mean outcome is the forecast.
        """
        rng = np.random.default_rng([self.seed, zlib.crc32(f"outcomes of {name}".encode()), step])
        correlation = np.exp(-self.clock.hours / self.correlation_h)
        innovations = rng.normal(size=(2, self.count, steps))
        innovations[..., 1:] *= np.sqrt(1 - correlation**2)
        errors = self.error * lfilter([1], [1, -correlation], innovations)
        factors = np.maximum(1 + errors - errors.mean(axis=1, keepdims=True), 0)
        return np.asarray(factors / factors.mean(axis=1, keepdims=True))
