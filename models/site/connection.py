"""What sites have at their meters. A site may stand behind the meter of the one before it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows


@dataclass(frozen=True)
class Connections(Rows):
    """The limits and prices at each site's meter, and its back-up generator, as columns of shape (sites, 1).

    Sites that share a meter repeat its limits, fees and price of unserved load.
    """

    behind: Bools  # whether the site shares the meter of the one before it
    import_kw: Floats
    export_kw: Floats
    unserved_per_kwh: Floats
    tier_kw: Floats  # imports above this pay the fee as well
    tier_fee: Floats
    peak_fee_per_kw: Floats
    backup_kw: Floats
    backup_per_kwh: Floats
    shed_per_kwh: Floats

    @cached_property
    def _meters(self) -> tuple[Ints, Ints]:
        """The row of each meter's first site, and the number of each site's meter."""
        has_meter = ~self.behind[:, 0]
        return np.flatnonzero(has_meter), np.cumsum(has_meter) - 1

    def total(self, values: Floats) -> Floats:
        """Return, for each site, the sum over all that share its meter."""
        first_sites, site_meters = self._meters
        if len(first_sites) == len(site_meters):
            return values
        return np.add.reduceat(values, first_sites)[site_meters]

    def metered(self, values: Floats) -> Floats:
        """Return the sum behind each meter at its first site, and 0 at the others."""
        return np.where(self.behind, 0, self.total(values))

    def share(self, amount: Floats, room: Floats) -> Floats:
        """Split a meter's amount, as far as it fits, among its sites in proportion to their room."""
        room = np.maximum(room, 0)
        total = self.total(room)
        return np.clip(amount, 0, total) * np.divide(room, total, out=np.zeros_like(room), where=total > 0)
