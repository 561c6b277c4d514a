"""A load that may be switched off whole, within its down and up times.

The source is eqs. 21 to 25 of Silva et al. 2022, which `agents/planners/milp_silva.py` cites in full.
"""

from typing import NamedTuple

import numpy as np

from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.models.numerics.arrays import Bools


class SwitchableLoad(NamedTuple):
    """The terms on which a load may be switched off, and its status as a plan begins."""

    cost_per_kwh: float  # of the demand that is shed
    max_down_steps: int  # the maximum down time, in steps
    min_up_steps: int  # the minimum up time, in steps
    allowed: Bools  # the steps in which it may be off
    is_on: bool = True  # before the first step
    since: float = np.inf  # for how many steps it has had that status

    def after(self, *, is_on: bool) -> "SwitchableLoad":
        """Return the load as it is after one more step with this status."""
        since = self.since + 1 if is_on == self.is_on else 1
        return self._replace(is_on=is_on, since=since)

    def state(self, model: Algebra, name: str) -> Expr:
        """Return the load's status δ in each step, which is 1 for on, and constrain it to its down and up times.

            δ[t + k] ≥ δ[t] − δ[t − 1]   for 0 < k < least_on                                 (22, 25)
            δ[t] + … + δ[t + most_off] ≥ 1                                                    (23)

        The time that the load has already spent in its status counts too (eq. 24). Stated for each later step k,
        eqs. 22 and 25 are one constraint, and tighter than in the paper.
        """
        steps = model.steps
        on = model.binary(f"{name} on")
        up_steps_left = self.min_up_steps - self.since if self.is_on else 0
        must_be_on = ~self.allowed | (np.arange(steps) < up_steps_left)
        model.require(on >= must_be_on.astype(np.float64))

        # Once it is back on, it stays on.
        for later in range(1, min(self.min_up_steps, steps)):
            if not self.is_on:
                model.require(on[later : later + 1] >= on[:1])
            if later < steps - 1:
                model.require(on[1 + later :] >= on[1 : steps - later] - on[: steps - later - 1])

        # It is on at least once in any window that is longer than it may be off.
        window_count = steps - self.max_down_steps
        if window_count > 0:
            model.require(sum(on[k : k + window_count] for k in range(self.max_down_steps + 1)) >= 1)
        if not self.is_on:
            down_steps_left = max(self.max_down_steps - int(self.since), 0)
            if down_steps_left < steps:
                model.require(sum(on[k : k + 1] for k in range(down_steps_left + 1)) >= 1)
        return on
