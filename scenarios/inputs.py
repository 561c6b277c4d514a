"""A scenario's series and buses, read under their keys so that every fault has an address."""

import numpy as np

from dercosim.models.arrays import Floats
from dercosim.models.clock import Clock
from dercosim.models.feeder import NOWHERE
from dercosim.scenarios.errors import Faults, Refusal
from dercosim.scenarios.readers.feeders import FeederFile, read_feeder
from dercosim.scenarios.readers.series import Quantity, SeriesReader
from dercosim.scenarios.schema import Scenario
from dercosim.scenarios.sources import PriceValues, Series


class Inputs:
    """What cannot be read is noted as a fault and replaced by a stand-in, so that the checks go on."""

    def __init__(self, scenario: Scenario, clock: Clock, faults: Faults) -> None:
        self.clock, self.faults = clock, faults
        self.reader = SeriesReader(clock, scenario.currency)
        self.reach = clock.reach  # the first step after the run for which some series has no value
        self.zero = np.zeros(clock.history + clock.reach)
        self.clipped: list[str] = []  # keys of generation far above its inverter's rating
        self.grid: FeederFile | None = None
        self._has_grid = scenario.grid is not None or faults.under("grid")
        if scenario.grid:
            with faults.catching("grid.source"):
                self.grid = read_feeder(scenario.grid.source)

    @property
    def notes(self) -> list[str]:
        """What users must know of how their files were read."""
        notes = list(self.grid.notes if self.grid else ())
        if self.clipped:
            keys = self.clipped[0] + f" (and {len(self.clipped) - 1} more)" * (len(self.clipped) > 1)
            notes.append(f"{keys} passes twice its inverter's rating and is clipped; check its unit and scale")
        return notes

    def series(self, key: str, source: PriceValues, quantity: Quantity, history: int = 0) -> Floats:
        """A series that must cover the run, and `history` steps before it."""
        clock = self.clock
        with self.faults.catching(key, once=isinstance(source, Series)):
            values = self.reader.read(source, quantity)
            missing = np.flatnonzero(np.isnan(values[clock.span(-history, clock.reach)])) - history
            if (needed := missing[missing < clock.steps]).size and not self.faults.under("time"):
                raise Refusal(self._uncovered(source, needed))
            self.reach = min([self.reach, *missing[:1].tolist()])
            return values
        return self.zero

    def _uncovered(self, source: PriceValues, missing: np.ndarray) -> str:
        gap = missing[missing - missing[0] == np.arange(len(missing))]
        label = source.file if isinstance(source, Series) else "the series"
        fault = f"{label} has no values from {self.clock.local(int(gap[0]))} to {self.clock.local(int(gap[-1]) + 1)}"
        if gap[0] < 0:
            return f"{fault}, which a producer's first bid needs; add them, start later, or set forecast.kind=perfect"
        return f"{fault}; add them, or change time.start or time.duration"

    def place(self, key: str, bus: int | str | None, *, optional: bool = False) -> tuple[int | None, int]:
        """A bus's index and node."""
        with self.faults.catching(key):
            if bus is not None and self.grid:
                return self.grid.locate(bus)
            if bus is not None and not self._has_grid:
                raise Refusal("the scenario has no [grid]; add one, or leave `bus` out")
            if bus is None and self._has_grid and not optional:
                raise Refusal("is missing; give the index or name of a bus of the feeder")
        return None, NOWHERE if self._has_grid else 0
