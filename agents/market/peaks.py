"""The peak fee, which a meter pays on its highest mean import of a step in each local day, month or year."""

from typing import Literal

import numpy as np

from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.models.site.connection import Connections

PeakPeriod = Literal["day", "month", "year"]

_NUMPY_UNITS = {"day": "D", "month": "M", "year": "Y"}


def period_numbers(clock: Clock, period: PeakPeriod, first: int, end: int) -> Ints:
    """Return the number of the period in which each of these steps begins. Consecutive periods differ by 1."""
    wall_times = clock.local_times(first, end).tz_localize(None).to_numpy()
    return wall_times.astype(f"datetime64[{_NUMPY_UNITS[period]}]").astype(np.int64)


class PeakRegister:
    """Each meter's highest import so far in the current period, as a maximum-demand meter keeps it.

    With P the net power at a meter, a step costs fee·(P − peak so far)⁺. The steps of a period therefore add up to
    fee·(max P)⁺. Arrays have one row a site, and sites that share a meter are billed at the first of them.
    """

    def __init__(self, clock: Clock, period: PeakPeriod, meters: Connections) -> None:
        self._clock = clock
        self._period = period
        self._meters = meters
        self._has_fee = bool(meters.peak_fee_per_kw.any())
        self._peak_kw = np.zeros_like(meters.peak_fee_per_kw)
        self._period_number = self._number(0)  # of the period to which the peaks belong

    def paid_kw(self, step: int) -> Floats:
        """Return the peak that each site's meter has paid for so far in the period of this step."""
        if self._has_fee and self._number(step) == self._period_number:
            return self._peak_kw
        return np.zeros_like(self._peak_kw)

    def new_periods(self, first: int, end: int) -> tuple[int, ...]:
        """Return the later steps up to `end` with which a period begins, counted from `first`."""
        if not self._has_fee:
            return ()
        numbers = period_numbers(self._clock, self._period, first, end)
        return tuple((np.flatnonzero(np.diff(numbers)) + 1).tolist())

    def record(self, first: int, p_kw: Floats) -> Floats:
        """Take in the sites' net powers in the steps from `first` on, and return the fee that each step costs."""
        rise_kw = np.zeros_like(p_kw)
        if not self._has_fee:
            return rise_kw
        net_kw = self._meters.total(p_kw)
        for column in range(p_kw.shape[1]):
            paid_kw = self.paid_kw(first + column)
            self._peak_kw = np.maximum(paid_kw, net_kw[:, [column]])
            self._period_number = self._number(first + column)
            rise_kw[:, [column]] = self._peak_kw - paid_kw
        return np.where(self._meters.behind, 0, self._meters.peak_fee_per_kw * rise_kw)

    def save(self) -> Saved:
        return {"peak_kw": self._peak_kw, "period_number": self._period_number}

    def restore(self, saved: Saved | None) -> None:
        """Take up a saved state. Checkpoints from before there was a peak fee have none."""
        if saved:
            self._peak_kw = saved["peak_kw"]
            self._period_number = int(saved["period_number"])

    def _number(self, step: int) -> int:
        return int(period_numbers(self._clock, self._period, step, step + 1)[0])
