"""A device behind a meter of the general site model: a plug-in, or the stores of a vehicle, building or tank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dercosim.agents.contract import Offer
from dercosim.agents.devices.store_problem import StoreProblem
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.problem import Problem
from dercosim.agents.site.metering import PowerRange, power_range
from dercosim.models.numerics.arrays import Bools


@dataclass(frozen=True)
class MeterDevice:
    """A device that states its own convex problem, which has one site and no bill."""

    problem: Problem
    concave_steps: Bools  # in which its meter earns more by exporting than it pays for importing

    @cached_property
    def offer(self) -> Offer:
        return self.problem.offer()

    @property
    def size_kw(self) -> float:
        """Roughly the largest size of the device's power."""
        return float(max(np.abs(self.offer.p_kw).max(), self.offer.flexible_kw.item()))

    @cached_property
    def power_range(self) -> PowerRange:
        """The bounds on the device's power. They are only needed, and only surely finite, in the concave steps."""
        if isinstance(self.problem, StoreProblem):
            lowest_kw, highest_kw = self.problem.power_range_kw
            return PowerRange(lowest_kw=lowest_kw[0], highest_kw=highest_kw[0])
        if not self.concave_steps.any():
            unbounded_kw = np.full(len(self.concave_steps), np.inf)
            return PowerRange(lowest_kw=-unbounded_kw, highest_kw=unbounded_kw)
        with MODELLING:
            return power_range(self.problem.statement(), self.concave_steps)
