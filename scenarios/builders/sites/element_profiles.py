"""The profiles that a feeder's own loads, generators and storage follow, on a run's steps."""

from functools import cached_property

import pandas as pd

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.grids import FeederInstance
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.feeders.net_profiles import profile_table
from dercosim.scenarios.readers.series.simbench import Profiles, spans_year, year_table
from dercosim.scenarios.readers.times.zones import epoch_s


class ElementProfiles:
    """A feeder's profiles by name: SimBench's for a grid that is named by its code, and else those in the net.

    A net's profiles move by whole weeks like SimBench's if they span its whole year, and else stay on their dates.
    """

    def __init__(self, inputs: Inputs, instance: FeederInstance) -> None:
        self._inputs = inputs
        self._file = instance.file
        self._key = f"{instance.key}.source"
        self._profiles: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        """A profile per unit of an element's saved power. One that cannot be read is an issue, and gives zeros."""
        if self._file.simbench_scenario is not None:
            return self._inputs.reader.simbench(self._file.simbench_scenario)[name]
        issues = self._inputs.issues
        if name not in self._profiles and not issues.has_issue_under(self._key):
            try:
                self._profiles[name] = self._from_net(name)
            except InvalidInput as invalid:
                issues.add(self._key, f"{self._file.label}: {invalid}")
        return self._profiles.get(name, self._inputs.zero)

    def _from_net(self, name: str) -> Floats:
        """One of the net's own profiles, on the run's steps."""
        if name not in self._table:
            raise InvalidInput(f"an element names the profile {name!r}, which it lacks; {suggest(name, self._table)}")
        values = self._table[name]
        if self._year is None:
            return self._inputs.series(self._key, values, "profile")
        if values.isna().any():
            raise InvalidInput(f"its profile {name!r} has no value at {values.isna().idxmax()}; add it")
        return self._year[name]

    @cached_property
    def _table(self) -> pd.DataFrame:
        return profile_table(self._file.net.profiles)

    @cached_property
    def _year(self) -> Profiles | None:
        """The net's profiles moved onto the run's dates, or None unless they span a whole year."""
        if not spans_year(self._table):
            return None
        clock = self._inputs.clock
        edges = epoch_s(clock.times(-clock.history, clock.data_end + 1))
        return Profiles(year_table(self._table), clock.start, clock.zone, edges)
