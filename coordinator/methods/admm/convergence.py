"""How far ADMM is from its end, and how each time step adapts its scale of ρ to get there (residual balancing)."""

from dataclasses import dataclass

import numpy as np

from dercosim.coordinator.contract import Plans, ReceivedPlans, Residuals, Task
from dercosim.coordinator.methods.admm.infeasibility import Stalls
from dercosim.coordinator.methods.admm.network_worker import RoundProgress
from dercosim.models.numerics.arrays import Bools, Floats

# The excess cost is at most what the errors in prices are worth on all of the sites' flexibility, which overstates
# it many times, plus what the errors in power are worth at the prices. Both are shares of the turnover.
_PRICE_TOLERANCE = 2e-3
_VALUE_TOLERANCE = 1.5e-4
_POWER_TOLERANCE = 2e-3  # share of the flexibility, as is the next
_LEAST_TURNOVER = 0.02
_HUGE = 3  # times the usual price
NEARLY = 5  # within this many tolerances, sites begin to repair loose plans

# The factors by which a step's ρ changes in one round.
_ADAPTATION = 1.3
_STALLED_ADAPTATION = 2.0
_CLOSING_ADAPTATION = 3.0
_DAMPING = 0.7  # of a step's adaptation each time that it turns, so that ρ settles
_RAISE_ABOVE = 1.0  # the change in prices over the change in proposals, as is the next
_LOWER_BELOW = 0.1
_CLOSE = 0.5  # a step whose power is within this many tolerances needs no higher ρ
_LOWEST_SCALE = 0.1
_HIGHEST_SCALE = 1e4


@dataclass(frozen=True)
class StepErrors:
    """How far each time step is from the end, in tolerances."""

    power: Floats
    price: Floats
    limits: Floats  # by which the sites' own plans break limits that the network step keeps
    applied: int

    @property
    def residual(self) -> float:
        """The largest mean error in power or price, over the applied steps or over all.

        The steps that will be applied must pass on their own, or a closed loop could gather an error from each.
        """
        return float(max(error[:end].mean() for error in (self.power, self.price) for end in (self.applied, None)))

    def nearly_pass(self, steps: Bools) -> bool:
        """Whether these steps keep their limits, and are near enough to the end for a plan that claims no optimum."""
        residual = np.maximum(self.power, self.price)[steps].sum() / len(steps)
        return bool(residual <= NEARLY and (self.limits[steps] <= 1).all())


def measure_errors(task: Task, plans: Plans, progress: RoundProgress) -> tuple[StepErrors, Residuals]:
    """A round's errors in tolerances, with none yet for the limits, and its residuals as results report them."""
    flexibility = task.size.sum() or 1.0
    steps = len(task.import_price)
    # Where limits cannot be met, prices are huge and matter only in proportion.
    price_unit = np.maximum(task.usual_price, progress.highest_price / _HUGE)
    turnover = price_unit * max(np.abs(plans.p_kw).sum() / steps, _LEAST_TURNOVER * flexibility)
    power_error = progress.apart_kw / flexibility / _POWER_TOLERANCE
    value_error = progress.apart_value / turnover / _VALUE_TOLERANCE
    errors = StepErrors(
        power=np.maximum(power_error, value_error),
        price=progress.dual_residual / turnover / _PRICE_TOLERANCE,
        limits=np.zeros(steps),
        applied=task.applied,
    )
    residuals = Residuals(primal_kw=progress.farthest_kw.max(), dual_price=progress.dual_residual.mean() / flexibility)
    return errors, residuals


class RhoScale:
    """The factor on ρ in each time step, which adapts from round to round."""

    def __init__(self, values: Floats, usual_price: float) -> None:
        self.values = values
        self._usual_price = usual_price
        self._damping = np.ones_like(values)
        self._last_direction = np.zeros_like(values)
        self._stalls = Stalls(len(values), usual_price)

    def adapt(self, plans: Plans, progress: RoundProgress, errors: StepErrors, *, is_closing: bool) -> None:
        """Set the values for the next round. In the closing rounds, they rise fast wherever a limit is broken."""
        direction = self._direction(progress, errors)
        self._damping[direction * self._last_direction < 0] *= _DAMPING
        self._last_direction = np.where(direction, direction, self._last_direction)
        change = _ADAPTATION ** (self._damping * direction)
        is_stalled = self._stalls.update(progress, is_apart=np.maximum(errors.power, errors.limits) > 1)
        change[is_stalled] = _STALLED_ADAPTATION
        self._damping[is_stalled] = 1
        if is_closing:
            change[errors.limits > 1] = _CLOSING_ADAPTATION
        if isinstance(plans, ReceivedPlans):  # no faster than the sites can be heard to respond
            change **= (1 + plans.age[~plans.silent].mean()) ** -2.0
        self.values = np.clip(self.values * change, _LOWEST_SCALE, _HIGHEST_SCALE)

    def _direction(self, progress: RoundProgress, errors: StepErrors) -> Floats:
        """1 in the steps whose prices move while their plans do not, −1 in the opposite case, and otherwise 0."""
        price_change_kw = progress.price_change / (self.values * self._usual_price)
        agrees = np.maximum(errors.power, errors.limits) < _CLOSE
        should_rise = (price_change_kw > _RAISE_ABOVE * progress.moved_kw) & ~agrees
        should_fall = (price_change_kw < _LOWER_BELOW * progress.moved_kw) | (agrees & (errors.price > 1))
        return np.where(should_rise, 1.0, np.where(should_fall, -1.0, 0.0))
