"""Any series of a scenario, in the product's units and on the run's steps."""

import calendar
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dercosim.models.clock import DAY_S, Clock
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.sources import USUAL_GAP, PriceValues, Series
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.account import Account, spans_text, split_gaps
from dercosim.scenarios.readers.series.file_series import Library, length_text
from dercosim.scenarios.readers.series.simbench import Profiles
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.series.units import Quantity
from dercosim.scenarios.readers.times.file_zones import assumed_note
from dercosim.scenarios.readers.times.repeats import Pieces, Repeat, daily_track
from dercosim.scenarios.readers.times.stamps import Stamps
from dercosim.scenarios.readers.times.timeline import Timeline
from dercosim.scenarios.readers.times.zones import epoch_s, from_any_wall, local, to_wall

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
        self._edges = epoch_s(clock.times(-clock.history, clock.data_end + 1))
        self._profiles: dict[int, Profiles] = {}
        self._pieces: dict[Repeat, Pieces] = {}

    def read(self, source: PriceValues, quantity: Quantity) -> Fitted:
        """A power in kW, a price per kWh, or a profile per unit."""
        if isinstance(source, Series):
            return self._from_file(source, quantity) if source.file else self._from_simbench(source, quantity)
        if isinstance(source, pd.Series):
            zone = self._clock.zone
            fitted = self._fitted(self._in_memory(source), self._edges[:-1], seconds(USUAL_GAP), zone)
            if getattr(source.index, "tz", None) is None:
                fitted.notes.append(f"{assumed_note(zone)}, from time.zone; if they are not, give its index a zone")
            return fitted
        if isinstance(source, str):
            return Fitted(self._daily([price / 1e3 for price in _STYLISED]))
        if isinstance(source, dict):
            return Fitted(self._daily(source))
        if isinstance(source, tuple):
            # A list for several days would pass for one day in shorter steps, so its step is told.
            note = f"its {len(source):,} values are one day in steps of {length_text(DAY_S // len(source))}"
            return Fitted(self._daily(source), [] if len(source) == 24 else [note])
        return Fitted(np.full(len(self._edges) - 1, source))

    def simbench(self, scenario: int = 0) -> Profiles:
        if scenario not in self._profiles:
            self._profiles[scenario] = Profiles(scenario, self._clock.start, self._clock.zone, self._edges)
        return self._profiles[scenario]

    def _from_simbench(self, source: Series, quantity: Quantity) -> Fitted:
        keys = (key for key, value in source if value != Series.model_fields[key].default)
        if quantity == "price" or set(keys) - {"simbench", "scale"}:
            raise InvalidInput("SimBench's profiles are powers per unit, and take no key but `scale`")
        _check_scaled(source, quantity)
        return Fitted(source.scale * self.simbench()[str(source.simbench)])

    def _from_file(self, source: Series, quantity: Quantity) -> Fitted:
        record = self._library.read(source, quantity)
        if record.is_per_unit:
            _check_scaled(source, quantity)
        notes = list(record.notes)
        longest_gap_s = seconds(source.max_gap)
        if record.repeat:
            notes.append(_repeat_note(record.repeat, has_year=source.year is not None))
            fitted = self._repeated(record.track, record.repeat, longest_gap_s, record.zone)
        else:
            firsts = self._edges[:-1]
            if source.year is not None:
                firsts, note = self._shifted(record.track, source.year, record.zone)
                notes.append(note)
            fitted = self._fitted(record.track, firsts, longest_gap_s, record.zone)
        return Fitted(source.scale * fitted.values, notes + fitted.notes, Account.of(record, source))

    def _daily(self, shape: Sequence[float] | Mapping[str, float]) -> Floats:
        zone = self._clock.zone
        return self._repeated(daily_track(shape, zone), Repeat("day", zone), 0, zone).values

    def _repeated(self, track: Track, repeat: Repeat, longest_gap_s: int, zone: str) -> Fitted:
        if repeat not in self._pieces:
            self._pieces[repeat] = repeat.pieces(self._edges)
        pieces = self._pieces[repeat]
        fitted = _means(repeat.wrapped(track), pieces.firsts, pieces.lasts, longest_gap_s, zone, repeat)
        return Fitted(pieces.joined(fitted.values), fitted.notes)

    def _in_memory(self, series: "pd.Series[float]") -> Track:
        times, zone = series.index, self._clock.zone
        if not isinstance(times, pd.DatetimeIndex) or not pd.api.types.is_numeric_dtype(series):
            raise InvalidInput("a pandas series must hold numbers, with a DatetimeIndex of the intervals' starts")
        if times.hasnans:
            raise InvalidInput("the pandas series has a row without a time; remove it")
        try:
            timeline = Timeline.of(Stamps(epoch_s(times), np.zeros(len(times)) if times.tz else None), zone)
        except InvalidInput as invalid:
            raise InvalidInput(f"the pandas series {invalid}") from None
        if timeline.twins.size:
            raise InvalidInput(f"the pandas series has more than one row for {times[timeline.twins[0, 0]]}; keep one")
        if timeline.skipped.size or timeline.once.size:
            raise InvalidInput(
                f"the pandas series does not follow the clock of {zone} as it changes; give its index a zone"
            )
        values = np.asarray(series.to_numpy(dtype=np.float64, na_value=np.nan), dtype=np.float64)
        return Track.of(timeline.starts, timeline.ends, values[timeline.rows])

    def _fitted(self, track: Track, firsts: Ints, longest_gap_s: int, zone: str) -> Fitted:
        """The means over the steps that begin at `firsts`."""
        return _means(track, firsts, firsts + self._clock.step_s, longest_gap_s, zone)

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


def _means(
    track: Track, firsts: Ints, lasts: Ints, longest_gap_s: int, zone: str, repeat: Repeat | None = None
) -> Fitted:
    """The mean from each first to each last time. Only gaps that those touch are filled and noted."""
    gaps, _ = split_gaps(track, longest_gap_s)
    if gaps.size:
        ended_before = np.searchsorted(np.sort(lasts), gaps[:, 0], "right")
        begun_before = np.searchsorted(np.sort(firsts), gaps[:, 1])
        gaps = gaps[ended_before < begun_before]
    notes = [f"short gaps are filled by interpolation: {spans_text(gaps, zone, repeat)}"] if gaps.size else []
    return Fitted(track.filled(gaps).means(firsts, lasts), notes)


def _repeat_note(repeat: Repeat, *, has_year: bool) -> str:
    if repeat.period == "day":
        note = f"it has no dates, so it repeats every day by the clock of {repeat.zone}"
    else:
        note = "it is a typical year, so it is moved onto the run's dates by the calendar"
    return f"{note}, and `year` has no effect" if has_year else note


def _check_scaled(source: Series, quantity: Quantity) -> None:
    if quantity == "power" and "scale" not in source.model_fields_set:
        raise InvalidInput("this series is per unit; set `scale` to its rated power in kW")
