"""A load that may be switched off whole, within its down and up times (Silva et al. 2022, eqs. 21 to 25)."""

from typing import NamedTuple

import numpy as np

from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.models.numerics.arrays import Bools


class SwitchableLoad(NamedTuple):
    cost_per_kwh: float
    most_off: int  # steps
    least_on: int
    allowed: Bools  # the steps in which it may be off
    is_on: bool = True  # before the first step
    since: float = np.inf  # for how many steps it has been so

    def after(self, *, is_on: bool) -> "SwitchableLoad":
        return self._replace(is_on=is_on, since=self.since + 1 if is_on == self.is_on else 1)

    def state(self, model: Algebra, name: str) -> Expr:
        """Its status in each step, 1 for on."""
        on, steps = model.binary(f"{name} on"), model.steps
        owed = self.least_on - self.since if self.is_on else 0
        model.require(on >= 1.0 * (~self.allowed | (np.arange(steps) < owed)))
        # Once back, it stays on. Stated for each later step, eqs. 22 and 25 are one, and tighter.
        for later in range(1, min(self.least_on, steps)):
            if not self.is_on:
                model.require(on[later : later + 1] >= on[:1])
            if later < steps - 1:
                model.require(on[1 + later :] >= on[1 : steps - later] - on[: steps - later - 1])
        # Eqs. 23 and 24: it is on at least once in any stretch that is longer than it may be off.
        if (stretches := steps - self.most_off) > 0:
            model.require(sum(on[k : k + stretches] for k in range(self.most_off + 1)) >= 1)
        if not self.is_on and (left := max(self.most_off - int(self.since), 0)) < steps:
            model.require(sum(on[k : k + 1] for k in range(left + 1)) >= 1)
        return on
