"""What sites have at their meters. A site may stand behind the meter of the one before it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows


@dataclass(frozen=True)
class Connections(Rows):
    """Columns of shape (sites, 1). Sites that share a meter repeat its limits, tier and price of unserved load."""

    behind: Bools
    import_kw: Floats
    export_kw: Floats
    unserved_per_kwh: Floats
    tier_kw: Floats  # imports above this pay the fee as well
    tier_fee: Floats
    backup_kw: Floats
    backup_per_kwh: Floats
    shed_per_kwh: Floats

    @classmethod
    def plain(cls, limit_kw: Floats) -> Self:
        """Each site has its own meter, with one limit either way and nothing else."""
        zero = np.zeros_like(limit_kw)
        return cls(zero > 0, limit_kw, limit_kw, zero, zero, zero, zero, zero, zero)

    @cached_property
    def _meters(self) -> tuple[Ints, Ints]:
        """Each meter's first site, and each site's meter."""
        own = ~self.behind[:, 0]
        return np.flatnonzero(own), np.cumsum(own) - 1

    def total(self, values: Floats) -> Floats:
        """For each site, the sum over all that share its meter."""
        first, meter = self._meters
        return values if len(first) == len(meter) else np.add.reduceat(values, first)[meter]

    def metered(self, values: Floats) -> Floats:
        """The sum behind each meter at its first site, and 0 at the others."""
        return np.where(self.behind, 0, self.total(values))

    def share(self, amount: Floats, room: Floats) -> Floats:
        """A meter's amount, as far as it fits, shared among its sites in proportion to their room."""
        room = np.maximum(room, 0)
        total = self.total(room)
        return np.clip(amount, 0, total) * np.divide(room, total, out=np.zeros_like(room), where=total > 0)
