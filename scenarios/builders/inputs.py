"""A scenario's series and buses, read under their keys so that every fault has an address."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from dercosim.models.clock import Clock
from dercosim.models.network.feeder import NOWHERE
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.builders.grids import Grids
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.keys.sources import PriceValues, Series
from dercosim.scenarios.loading.errors import InvalidInput, IssueCollector
from dercosim.scenarios.readers.feeders.facts import feeder_facts
from dercosim.scenarios.readers.series.account import Account, spans_text
from dercosim.scenarios.readers.series.reader import SeriesReader
from dercosim.scenarios.readers.series.units import Quantity

_MOST_NOTES = 20


def coarse(values: Any) -> bytes:
    """Numbers to seven digits, which machines and library versions agree on."""
    return bytes((np.nan_to_num(np.asarray(values, dtype=np.float32), nan=-1e30) + 0).astype("<f4").tobytes())


class Inputs:
    """What cannot be read is noted as a fault and replaced by a stand-in, so that the checks go on."""

    def __init__(self, scenario: Scenario, clock: Clock, issues: IssueCollector) -> None:
        self.clock, self.issues = clock, issues
        self.currency = scenario.currency
        self.reader = SeriesReader(clock, scenario.currency)
        self.data_end = clock.data_end  # the first step after the run for which some series has no value
        self.zero = np.zeros(clock.history + clock.data_end)
        self.clipped: list[str] = []  # keys of generation far above its inverter's rating
        self.grids = Grids(scenario.grid, issues)
        self._noted: dict[str, list[str]] = defaultdict(list)  # the keys of each note
        self._accounts: dict[str, tuple[Series, Account]] = {}
        self.digests: dict[str, Any] = defaultdict(hashlib.sha256)  # of the values read under each top-level key
        for part in (part for part in self.grids.read if part.file.loop):
            issue = f"{part.file.label} is not radial: {part.file.loop}; open one of them"
            if scenario.coordinator.sees_grid or scenario.audit:
                issues.add(
                    f"{part.key}.source",
                    f'{issue}, or set coordinator.kind to "none" or "local"'
                    + ", without an audit" * bool(scenario.audit),
                )
            elif scenario.substations:
                cure = "or leave out the substations, which follow a radial feeder's flows"
                issues.add(f"{part.key}.source", f"{issue}, {cure}")

    def readings(self) -> Iterator[tuple[str, dict[str, str]]]:
        """How each file was read, under its key."""
        for part in self.grids.read:
            yield f"{part.key}.source: {part.file.label}", feeder_facts(part.file)[0]
        for key, (source, account) in self._accounts.items():
            yield f"{key}: {source.file}", account.facts()

    @property
    def notes(self) -> list[str]:
        """What users must know of how their files were read."""
        notes = [f"{_first(keys)}: {note}" for note, keys in self._noted.items()]
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [
                f"series have {len(notes) - _MOST_NOTES:,} more notes; `dercosim check` lists their gaps"
            ]
        notes += [
            f"{part.name}: " * (len(self.grids.read) > 1) + note for part in self.grids.read for note in part.file.notes
        ]
        if self.clipped:
            notes.append(
                f"{_first(self.clipped)} passes twice its inverter's rating and is clipped; check its unit and scale"
            )
        return notes

    def note(self, key: str, note: str) -> None:
        self._noted[note].append(key)

    def series(self, key: str, source: PriceValues, quantity: Quantity, history: int = 0) -> Floats:
        """A series that must cover the run, and `history` steps before it."""
        clock = self.clock
        with self.issues.catching(key, once=isinstance(source, Series)):
            fitted = self.reader.read(source, quantity)
            values = fitted.values
            missing = np.flatnonzero(np.isnan(values[clock.span(-history, clock.data_end)])) - history
            if (needed := missing[missing < clock.steps]).size and not self.issues.under("time"):
                raise InvalidInput(self._uncovered(source, fitted.account, needed))
            for note in fitted.notes:
                self.note(key, note)
            if isinstance(source, Series) and fitted.account:
                self._accounts[key] = source, fitted.account
            self.data_end = min([self.data_end, *missing[:1].tolist()])
            self.digests[key.partition(".")[0]].update(coarse(values))
            return values
        return self.zero

    def _uncovered(self, source: PriceValues, account: Account | None, missing: Ints) -> str:
        gap = missing[missing - missing[0] == np.arange(len(missing))]
        label = source.file if isinstance(source, Series) else "the series"
        issue = f"{label} has no values from {self.clock.local(int(gap[0]))} to {self.clock.local(int(gap[-1]) + 1)}"
        cure = "change time.start or time.duration"
        if account and account.repeat:
            issue = f"{issue}, as its {account.repeat.period} covers {account.range}"
            if account.long_gaps.size:
                issue = f"{issue} but for {spans_text(account.long_gaps, account.zone, account.repeat)}"
                cure = f"{cure}, or raise `max_gap`"
        elif account and isinstance(source, Series) and source.year is None:
            time_s, gaps = self.clock.time(int(gap[0])).timestamp(), account.long_gaps
            if (met := gaps[(gaps[:, 0] < time_s + self.clock.step_s) & (gaps[:, 1] > time_s)]).size:
                issue, cure = f"{issue}, in its gap of {spans_text(met, account.zone)}", f"{cure}, or raise `max_gap`"
            else:
                issue, cure = f"{issue}, as it covers {account.range}", f"{cure}, or set `year` to move it"
        elif account:
            issue = f"{issue} once it is moved, as it covers {account.range}"
            cure = f"{cure}, or check `year` and `max_gap`"
        if gap[0] < 0:
            return f"{issue}, which a producer's first bid needs; add them, start later, or set forecast.kind=perfect"
        return f"{issue}; add them, or {cure}"

    def place(
        self, key: str, feeder: str | None, bus: int | str | None, *, optional: bool = False
    ) -> tuple[int | None, int]:
        """A bus's index and node."""
        is_given = self.grids.is_given
        with self.issues.catching(key):
            if bus is not None and (part := self.grids.part(feeder)):
                index, node = part.file.locate(bus)
                return index, part.first + node
            if (bus is not None or feeder) and not is_given:
                raise InvalidInput("the scenario has no [grid]; add one, or leave `bus` out")
            if bus is None and is_given and (feeder or not optional):
                raise InvalidInput("is missing; give the index or name of a bus of the feeder")
        return None, NOWHERE if is_given else 0


def _first(keys: list[str]) -> str:
    return keys[0] + f" (and {len(keys) - 1:,} more)" * (len(keys) > 1)
