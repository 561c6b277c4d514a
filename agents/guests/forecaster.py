"""A user's forecaster, behind the built-in one's memory of the past."""

import numpy as np

from dercosim.agents.forecast import Forecaster
from dercosim.agents.guests.guard import Guest, blaming, checked
from dercosim.agents.guests.protocols import Past
from dercosim.models.arrays import Floats
from dercosim.models.clock import Clock
from dercosim.models.state import Saved


class GuestForecaster(Forecaster):
    def __init__(self, clock: Clock, past: Floats, opening: Floats, guest: Guest, quantity: str, memory: int) -> None:
        """It is shown at most `memory` steps."""
        super().__init__(clock, np.empty((len(past), 0)), past, opening, update=False)
        self._guest, self._quantity, self._memory = guest, quantity, memory

    def predict(self, now: int, first: int, end: int) -> Floats:
        clock, seen = self._clock, self.recall(np.arange(now - self._memory, now))
        # It begins where any site has a value, and a site without one then counts as it was last read.
        seen = seen[:, min(np.flatnonzero(~np.isnan(seen).all(axis=0)), default=-1) :]
        times = clock.times(now - seen.shape[1], now).tz_convert(clock.zone)
        past = Past(quantity=self._quantity, times=times, values=np.where(np.isnan(seen), self._latest, seen))
        with blaming(self._guest.label, "predict", now):
            forecast = self._guest.own.predict(past, clock.times(first, end).tz_convert(clock.zone))
            return checked(forecast, (len(seen), end - first))

    def knows(self, now: int, first: int, end: int) -> bool:
        return True

    def save(self) -> Saved:
        return super().save() | {"guest": self._guest.save()}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self._guest.restore(saved["guest"])
