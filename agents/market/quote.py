"""What the market has published at one moment, and the prices that agents expect from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dercosim.agents.market.prices import Prices
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats


@dataclass(frozen=True)
class Quote:
    """What the market has made public when a step begins. Its series of prices start with the clock's history."""

    clock: Clock
    tariffs: Callable[[Prices, slice], Prices]  # turns the tariffs' bases into prices
    bases: tuple[Floats, Floats, Floats]  # the day-ahead price, and the bases of the import and export prices
    known_spreads: tuple[Floats, Floats]  # the surplus and deficit prices, less the day-ahead price
    accepted_kw: Floats  # shape (producers, steps from now): power sold, or NaN where there is no bid

    @property
    def has_prices(self) -> bool:
        """Whether the last step that has been published has a day-ahead price."""
        last_published = len(self.bases[0]) - self.clock.history - 1
        return self.knows(last_published)

    def knows(self, step: int) -> bool:
        """Return whether a day-ahead price has been published for this step."""
        day_ahead = self.bases[0]
        column = step + self.clock.history
        return 0 <= column < len(day_ahead) and not np.isnan(day_ahead[column])

    def expected(self, first: int, end: int) -> Prices:
        """Return the prices of the steps from `first` up to `end`: those published, continued by the last day known."""
        day_ahead, import_base, export_base = (self._extend(known, first, end, known[-1]) for known in self.bases)
        surplus, deficit = day_ahead + self.spreads(first, end)
        bases = Prices(
            day_ahead=day_ahead, import_price=import_base, export_price=export_base, surplus=surplus, deficit=deficit
        )
        return self.tariffs(bases, self.clock.span(first, end))

    def import_price_after(self, end: int) -> Floats:
        """Return the import price that is expected for one day from the step `end`.

        Beyond the run's series it repeats their last day, and where they are shorter than that it is their mean.
        """
        clock = self.clock
        steps = clock.last_known(end, end + clock.day_steps, clock.data_end)
        first = max(int(steps.min()), 0)
        import_price = self.expected(first, int(steps.max()) + 1).import_price
        columns = np.maximum(steps - first, 0)
        return np.where(steps < 0, import_price.mean(), import_price[columns])

    def spreads(self, first: int, end: int) -> Floats:
        """Return the expected surplus and deficit prices less the day-ahead price, with the shape (2, steps)."""
        return np.array([self._extend(known, first, end, 0) for known in self.known_spreads])

    def _extend(self, known: Floats, first: int, end: int, default: float) -> Floats:
        """Return these steps of a series that repeats its last day, with `default` where that leaves no value."""
        history = self.clock.history
        columns = self.clock.last_known(first, end, len(known) - history) + history
        values = known[np.maximum(columns, 0)] if len(known) else np.zeros(len(columns))
        return np.where((columns < 0) | np.isnan(values), default, values)
