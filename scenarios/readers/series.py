"""Any series of a scenario, in the product's units and on the run's steps."""

import calendar
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dercosim.models.arrays import Floats, Ints
from dercosim.models.clock import DAY_S, Clock
from dercosim.scenarios.errors import Refusal
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.sources import USUAL_GAP, PriceValues, Series
from dercosim.scenarios.readers.account import Account, spans_text, split_gaps
from dercosim.scenarios.readers.records import Library
from dercosim.scenarios.readers.simbench import Profiles
from dercosim.scenarios.readers.stamps import Stamps
from dercosim.scenarios.readers.timeline import Timeline
from dercosim.scenarios.readers.track import Track
from dercosim.scenarios.readers.units import Quantity
from dercosim.scenarios.readers.zones import epoch_s, from_any_wall, local, to_wall

# Synthetic, per MWh in each local hour: two peaks and a solar dip.
_STYLISED = [92, 86, 82, 80, 83, 94, 118, 141, 132, 104, 76, 55, 42, 38, 45, 63, 90, 128, 167, 186, 172, 143, 117, 101]
_WEEK_S = 7 * DAY_S


@dataclass(frozen=True)
class Fitted:
    values: Floats  # NaN in steps that the series does not cover
    notes: list[str] = field(default_factory=list)
    account: Account | None = None  # of a file


class SeriesReader:
    """Reads each file once."""

    def __init__(self, clock: Clock, currency: str) -> None:
        self._clock, self._library = clock, Library(clock.zone, currency)
        self._edges = epoch_s(clock.times(-clock.history, clock.reach + 1))
        self._profiles: dict[int, Profiles] = {}

    def read(self, source: PriceValues, quantity: Quantity) -> Fitted:
        """A power in kW, a price per kWh, or a profile per unit."""
        if isinstance(source, Series):
            return self._from_file(source, quantity) if source.file else self._from_simbench(source, quantity)
        if isinstance(source, pd.Series):
            return self._fitted(self._in_memory(source), self._edges[:-1], seconds(USUAL_GAP), self._clock.zone)
        if isinstance(source, str):
            first, last = self._clock.times(-self._clock.history, self._clock.reach + 1)[[0, -1]]
            times = pd.date_range(first.floor("h"), last.ceil("h"), freq="15min")
            return self.read(
                pd.Series(np.take(_STYLISED, times.tz_convert(self._clock.zone).hour) / 1e3, times), quantity
            )
        return Fitted(np.full(len(self._edges) - 1, source))

    def simbench(self, scenario: int = 0) -> Profiles:
        if scenario not in self._profiles:
            self._profiles[scenario] = Profiles(scenario, self._clock.start, self._clock.zone, self._edges)
        return self._profiles[scenario]

    def _from_simbench(self, source: Series, quantity: Quantity) -> Fitted:
        keys = (key for key, value in source if value != Series.model_fields[key].default)
        if quantity == "price" or set(keys) - {"simbench", "scale"}:
            raise Refusal("SimBench's profiles are powers per unit, and take no key but `scale`")
        _check_scaled(source, quantity)
        return Fitted(source.scale * self.simbench()[str(source.simbench)])

    def _from_file(self, source: Series, quantity: Quantity) -> Fitted:
        record, firsts = self._library.read(source, quantity), self._edges[:-1]
        if record.is_per_unit:
            _check_scaled(source, quantity)
        notes = list(record.notes)
        if source.year is not None:
            firsts, note = self._shifted(record.track, source.year, record.zone)
            notes.append(note)
        fitted = self._fitted(record.track, firsts, seconds(source.max_gap), record.zone)
        return Fitted(source.scale * fitted.values, notes + fitted.notes, Account.of(record, source))

    def _in_memory(self, series: "pd.Series[float]") -> Track:
        times, zone = series.index, self._clock.zone
        if not isinstance(times, pd.DatetimeIndex) or not pd.api.types.is_numeric_dtype(series):
            raise Refusal("a pandas series must hold numbers, with a DatetimeIndex of the intervals' starts")
        if times.hasnans:
            raise Refusal("the pandas series has a row without a time; remove it")
        try:
            timeline = Timeline.of(Stamps(epoch_s(times), np.zeros(len(times)) if times.tz else None), zone)
        except Refusal as refusal:
            raise Refusal(f"the pandas series {refusal}") from None
        if timeline.twins.size:
            raise Refusal(f"the pandas series has more than one row for {times[timeline.twins[0, 0]]}; keep one")
        if timeline.skipped.size or timeline.once.size:
            raise Refusal(f"the pandas series does not follow the clock of {zone} as it changes; give its index a zone")
        values = np.asarray(series.to_numpy(dtype=np.float64, na_value=np.nan), dtype=np.float64)
        return Track.of(timeline.starts, timeline.ends, values[timeline.rows])

    def _fitted(self, track: Track, firsts: Ints, longest_gap_s: int, zone: str) -> Fitted:
        """The means over the steps that begin at `firsts`. Only gaps that they touch are filled and noted."""
        step_s, (gaps, _) = self._clock.step_s, split_gaps(track, longest_gap_s)
        if gaps.size:
            ordered = np.sort(firsts)
            gaps = gaps[np.searchsorted(ordered, gaps[:, 0] - step_s, "right") < np.searchsorted(ordered, gaps[:, 1])]
        notes = [f"short gaps are filled by interpolation: {spans_text(gaps, zone)}"] if gaps.size else []
        return Fitted(track.filled(gaps).means(firsts, firsts + step_s), notes)

    def _shifted(self, track: Track, year: int, zone: str) -> tuple[Ints, str]:
        """Where each step begins in another year: whole weeks away, and at the same time on the series' clock."""
        date = self._clock.date(0)
        twin = date.replace(year=year, day=min(date.day, calendar.monthrange(year, date.month)[1]))
        wall_s = to_wall(self._edges[:-1], zone) - round((date - twin).days / 7) * _WEEK_S
        firsts = from_any_wall(wall_s, zone)
        # Past either end, a series of a whole year goes on 52 weeks away.
        turns = (firsts < track.starts[0]).astype(np.int64) - (firsts + self._clock.step_s > track.ends[-1])
        turns *= track.ends[-1] - track.starts[0] >= 52 * _WEEK_S
        firsts = from_any_wall(wall_s + turns * 52 * _WEEK_S, zone)
        note = f"it is moved by whole weeks, so that the run begins at its {local(firsts[self._clock.history], zone)}"
        return firsts, note + ", and goes on 52 weeks away past its ends" * bool(turns.any())


def _check_scaled(source: Series, quantity: Quantity) -> None:
    if quantity == "power" and "scale" not in source.model_fields_set:
        raise Refusal("this series is per unit; set `scale` to its rated power in kW")
