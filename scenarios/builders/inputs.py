"""A scenario's series and buses, read under their keys so that every issue names its key."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dercosim.models.clock import Clock
from dercosim.models.network.feeder import NOWHERE
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.builders.grids import Grids
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.keys.sources import PriceValues, Series
from dercosim.scenarios.loading.errors import InvalidInput, IssueCollector
from dercosim.scenarios.readers.feeders.facts import feeder_facts
from dercosim.scenarios.readers.series.account import SeriesSummary, spans_text
from dercosim.scenarios.readers.series.reader import SeriesReader
from dercosim.scenarios.readers.series.units import Quantity

_MOST_NOTES = 20


def digest_bytes(values: Any) -> bytes:
    """The bytes of numbers to seven digits, on which machines and library versions agree, for a digest."""
    rounded = np.asarray(values, dtype=np.float32)
    canonical = np.nan_to_num(rounded, nan=-1e30) + 0  # adding 0 turns -0.0 into 0.0
    return bytes(canonical.astype("<f4").tobytes())


def _keys_text(keys: list[str]) -> str:
    """The first of the keys that share a note, and how many more there are."""
    if len(keys) == 1:
        return keys[0]
    return f"{keys[0]} (and {len(keys) - 1:,} more)"


class SharedValues(NamedTuple):
    """A series that several keys may name. The extremes of a file are those of all its values, also beyond the run."""

    values: Floats
    lowest: float
    highest: float


class Inputs:
    """Reads a scenario's feeders, series and buses, and keeps the notes and digests of what was read.

    What cannot be read is recorded as an issue and replaced by a stand-in, so that the checks go on.
    """

    def __init__(self, scenario: Scenario, clock: Clock, issues: IssueCollector) -> None:
        self.clock = clock
        self.issues = issues
        self.currency = scenario.currency
        self.reader = SeriesReader(clock, scenario.currency)
        self.data_end = clock.data_end  # the first step after the run for which some series has no value
        self.zero = np.zeros(clock.history + clock.data_end)  # a series of zeros, which spans the clock
        self.clipped_keys: list[str] = []  # of generation far above its inverter's rating
        self.grids = Grids(scenario.grid, issues)
        self.digests: dict[str, Any] = defaultdict(hashlib.sha256)  # of the values read under each top-level key
        self._keys_by_note: dict[str, list[str]] = defaultdict(list)
        self._accounts: dict[str, tuple[Series, SeriesSummary]] = {}
        self._shared: dict[tuple[str, Quantity], SharedValues | None] = {}
        _check_radial(scenario, self.grids, issues)

    def readings(self) -> Iterator[tuple[str, dict[str, str]]]:
        """For each file, a title with its key, and the facts of how it was read."""
        for instance in self.grids.read:
            facts, _ = feeder_facts(instance.file)
            yield f"{instance.key}.source: {instance.file.label}", facts
        for key, (source, account) in self._accounts.items():
            yield f"{key}: {source.file}", account.facts()

    @property
    def notes(self) -> list[str]:
        """What users must know of how their files were read."""
        notes = [f"{_keys_text(keys)}: {note}" for note, keys in self._keys_by_note.items()]
        if len(notes) > _MOST_NOTES:
            rest = f"series have {len(notes) - _MOST_NOTES:,} more notes; `dercosim check` lists their gaps"
            notes = [*notes[:_MOST_NOTES], rest]
        for instance in self.grids.read:
            prefix = f"{instance.name}: " if len(self.grids.read) > 1 else ""
            notes += [prefix + note for note in instance.file.notes]
        if self.clipped_keys:
            keys = _keys_text(self.clipped_keys)
            notes.append(f"{keys} passes twice its inverter's rating and is clipped; check its unit and scale")
        return notes

    def note(self, key: str, note: str) -> None:
        """Keep a note on a key. Keys with the same note share one line."""
        self._keys_by_note[note].append(key)

    def series(self, key: str, source: PriceValues, quantity: Quantity, history: int = 0) -> Floats:
        """The values of a series on the clock's steps, or zeros if it cannot be read.

        It must cover the run, and `history` steps before it. A series that ends after the run lowers `data_end`.
        """
        clock = self.clock
        with self.issues.catching(key, once=isinstance(source, Series)):
            fitted = self.reader.read(source, quantity)
            values = fitted.values
            is_missing = np.isnan(values[clock.span(-history, clock.data_end)])
            missing_steps = np.flatnonzero(is_missing) - history
            needed_steps = missing_steps[missing_steps < clock.steps]
            if needed_steps.size and not self.issues.has_issue_under("time"):
                raise InvalidInput(_missing_values_message(clock, source, fitted.account, needed_steps))
            for note in fitted.notes:
                self.note(key, note)
            if isinstance(source, Series) and fitted.account:
                self._accounts[key] = source, fitted.account
            if missing_steps.size:
                self.data_end = min(self.data_end, int(missing_steps[0]))
            top_level_key, _, _ = key.partition(".")
            self.digests[top_level_key].update(digest_bytes(values))
            return values
        return self.zero

    def shared_series(self, key: str, source: PriceValues, quantity: Quantity) -> SharedValues | None:
        """What `series` gives, with its extremes, or None if it cannot be read. Equal sources are read only once."""
        identity = key if isinstance(source, pd.Series) else repr(source), quantity
        if identity not in self._shared:
            values = self.series(key, source, quantity)
            if key in self._accounts:
                _, account = self._accounts[key]
                extremes = account.lowest, account.highest
            else:
                extremes = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
            self._shared[identity] = None if values is self.zero else SharedValues(values, *extremes)
        return self._shared[identity]

    def locate(
        self, key: str, feeder: str | None, bus: int | str | None, *, optional: bool = False
    ) -> tuple[int | None, int]:
        """The index of a site's bus in its feeder, and its node in the whole grid.

        Without a grid all sites are at node 0. With one, a site without a valid bus is at NOWHERE, which is an issue
        unless the bus is `optional` and was left out.
        """
        has_grid = self.grids.is_given
        with self.issues.catching(key):
            if bus is not None and (instance := self.grids.find(feeder)):
                index, node = instance.file.locate(bus)
                return index, instance.first_node + node
            if (bus is not None or feeder) and not has_grid:
                raise InvalidInput("the scenario has no [grid]; add one, or leave `bus` out")
            if bus is None and has_grid and (feeder or not optional):
                raise InvalidInput("is missing; give the index or name of a bus of the feeder")
        return None, NOWHERE if has_grid else 0


def _check_radial(scenario: Scenario, grids: Grids, issues: IssueCollector) -> None:
    """Check that no feeder has a loop, if the coordinator, an audit or a substation needs a radial one."""
    for instance in grids.read:
        if not instance.file.loop:
            continue
        if scenario.audit:
            cure = 'set coordinator.kind to "none" or "local", without an audit'
        elif scenario.coordinator.sees_grid:
            cure = 'set coordinator.kind to "none" or "local"'
        elif scenario.substations:
            cure = "leave out the substations, which follow a radial feeder's flows"
        else:
            continue
        issue = f"{instance.file.label} is not radial: {instance.file.loop}"
        issues.add(f"{instance.key}.source", f"{issue}; open one of them, or {cure}")


def _missing_values_message(
    clock: Clock, source: PriceValues, account: SeriesSummary | None, missing_steps: Ints
) -> str:
    """A message that names the first stretch of steps which a series lacks, the reason, and the cure."""
    first_gap = missing_steps[missing_steps - missing_steps[0] == np.arange(len(missing_steps))]
    first_step = int(first_gap[0])
    end_step = int(first_gap[-1]) + 1
    label = source.file if isinstance(source, Series) else "the series"
    issue = f"{label} has no values from {clock.local(first_step)} to {clock.local(end_step)}"
    cure = "change time.start or time.duration"
    if account and account.repeat:
        issue += f", as its {account.repeat.period} covers {account.range}"
        if account.long_gaps.size:
            issue += f" but for {spans_text(account.long_gaps, account.zone, account.repeat)}"
            cure += ", or raise `max_gap`"
    elif account and isinstance(source, Series) and source.year is None:
        time_s = clock.time(first_step).timestamp()
        gaps = account.long_gaps
        gaps_in_step = gaps[(gaps[:, 0] < time_s + clock.step_s) & (gaps[:, 1] > time_s)]
        if gaps_in_step.size:
            issue += f", in its gap of {spans_text(gaps_in_step, account.zone)}"
            cure += ", or raise `max_gap`"
        else:
            issue += f", as it covers {account.range}"
            cure += ", or set `year` to move it"
    elif account:
        issue += f" once it is moved, as it covers {account.range}"
        cure += ", or check `year` and `max_gap`"
    if first_step < 0:
        return f"{issue}, which a producer's first bid needs; add them, start later, or set forecast.kind=perfect"
    return f"{issue}; add them, or {cure}"
