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
from dercosim.scenarios.readers.series.account import SeriesSummary, spans_text, split_gaps
from dercosim.scenarios.readers.series.file_series import FileSeriesReader, length_text
from dercosim.scenarios.readers.series.simbench import Profiles
from dercosim.scenarios.readers.series.temperatures import STYLISED_NOTE, stylised_outdoor_c
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.series.units import Quantity
from dercosim.scenarios.readers.times.file_zones import assumed_zone_note
from dercosim.scenarios.readers.times.repeats import Pieces, Repeat, daily_track
from dercosim.scenarios.readers.times.stamps import Stamps
from dercosim.scenarios.readers.times.timeline import Timeline
from dercosim.scenarios.readers.times.zones import epoch_s, from_any_wall, local_time_text, to_wall

# Synthetic, per MWh in each local hour: two peaks and a solar dip.
_STYLISED_PRICES = [
    92,
    86,
    82,
    80,
    83,
    94,
    118,
    141,
    132,
    104,
    76,
    55,
    42,
    38,
    45,
    63,
    90,
    128,
    167,
    186,
    172,
    143,
    117,
    101,
]
_WEEK_S = 7 * DAY_S


@dataclass(frozen=True)
class StepSeries:
    """A series' mean in each of a run's steps, with notes on how it was read."""

    values: Floats  # NaN in steps that the series does not cover
    notes: list[str] = field(default_factory=list)
    account: SeriesSummary | None = None  # of a file


class SeriesReader:
    """A reader that puts series of any kind on the steps of one run. It parses each file only once."""

    def __init__(self, clock: Clock, currency: str) -> None:
        self._clock = clock
        self._library = FileSeriesReader(clock.zone, currency)
        self._edges = epoch_s(clock.times(-clock.history, clock.data_end + 1))
        self._profiles: dict[int, Profiles] = {}
        self._pieces: dict[Repeat, Pieces] = {}

    def read(self, source: PriceValues, quantity: Quantity) -> StepSeries:
        """Return a series on the run's steps, as a power in kW, a price per kWh, a profile per unit or °C."""
        if isinstance(source, Series):
            return self._from_file(source, quantity) if source.file else self._from_simbench(source, quantity)
        if isinstance(source, pd.Series):
            zone = self._clock.zone
            fitted = self._step_means(self._pandas_track(source), self._edges[:-1], seconds(USUAL_GAP), zone)
            if getattr(source.index, "tz", None) is None:
                fitted.notes.append(
                    f"{assumed_zone_note(zone)}, from time.zone; if they are not, give its index a zone"
                )
            return fitted
        if isinstance(source, str) and quantity == "temperature":
            clock = self._clock
            middles = clock.times(-clock.history, clock.data_end) + pd.Timedelta(seconds=clock.step_s / 2)
            return StepSeries(values=stylised_outdoor_c(middles.tz_convert(clock.zone)), notes=[STYLISED_NOTE])
        if isinstance(source, str):
            return StepSeries(self._daily_means([price / 1e3 for price in _STYLISED_PRICES]))
        if isinstance(source, dict):
            return StepSeries(self._daily_means(source))
        if isinstance(source, tuple):
            # A list for several days would pass for one day in shorter steps, so its step is told.
            note = f"its {len(source):,} values are one day in steps of {length_text(DAY_S // len(source))}"
            return StepSeries(values=self._daily_means(source), notes=[] if len(source) == 24 else [note])
        return StepSeries(np.full(len(self._edges) - 1, source))

    def simbench(self, scenario: int = 0) -> Profiles:
        """Return the profiles of one SimBench scenario on the run's steps."""
        if scenario not in self._profiles:
            self._profiles[scenario] = Profiles(scenario, self._clock.start, self._clock.zone, self._edges)
        return self._profiles[scenario]

    def _from_simbench(self, source: Series, quantity: Quantity) -> StepSeries:
        keys = (key for key, value in source if value != Series.model_fields[key].default)
        if quantity in ("price", "temperature") or set(keys) - {"simbench", "scale"}:
            raise InvalidInput("SimBench's profiles are powers per unit, and take no key but `scale`")
        _check_scaled(source, quantity)
        return StepSeries(source.scale * self.simbench()[str(source.simbench)])

    def _from_file(self, source: Series, quantity: Quantity) -> StepSeries:
        """Return a file's series on the run's steps. It repeats if it is a daily shape or a typical year."""
        record = self._library.read(source, quantity)
        if record.is_per_unit:
            _check_scaled(source, quantity)
        notes = list(record.notes)
        longest_gap_s = seconds(source.max_gap)
        if record.repeat:
            notes.append(_repeat_note(record.repeat, has_year=source.year is not None))
            fitted = self._repeating_means(record.track, record.repeat, longest_gap_s, record.zone)
        else:
            firsts = self._edges[:-1]
            if source.year is not None:
                firsts, note = self._starts_in_year(record.track, source.year, record.zone)
                notes.append(note)
            fitted = self._step_means(record.track, firsts, longest_gap_s, record.zone)
        return StepSeries(
            values=source.scale * fitted.values, notes=notes + fitted.notes, account=SeriesSummary.of(record, source)
        )

    def _daily_means(self, shape: Sequence[float] | Mapping[str, float]) -> Floats:
        """Return the mean in each step of a daily shape that the scenario itself lists."""
        zone = self._clock.zone
        repeat = Repeat(period="day", zone=zone)
        return self._repeating_means(daily_track(shape, zone), repeat, longest_gap_s=0, zone=zone).values

    def _repeating_means(self, track: Track, repeat: Repeat, longest_gap_s: int, zone: str) -> StepSeries:
        """Return the mean in each step of a track that holds one nominal day or year."""
        if repeat not in self._pieces:
            self._pieces[repeat] = repeat.pieces(self._edges)
        pieces = self._pieces[repeat]
        fitted = _means(repeat.wrap(track), pieces.starts, pieces.ends, longest_gap_s, zone, repeat)
        return StepSeries(values=pieces.step_means(fitted.values), notes=fitted.notes)

    def _pandas_track(self, series: "pd.Series[float]") -> Track:
        """Return a pandas series as a track. An index without a zone is taken to be on the scenario's clock."""
        times = series.index
        zone = self._clock.zone
        if not isinstance(times, pd.DatetimeIndex) or not pd.api.types.is_numeric_dtype(series):
            raise InvalidInput("a pandas series must hold numbers, with a DatetimeIndex of the intervals' starts")
        if times.hasnans:
            raise InvalidInput("the pandas series has a row without a time; remove it")
        stamps = Stamps(wall_s=epoch_s(times), offset_s=np.zeros(len(times)) if times.tz else None)
        try:
            timeline = Timeline.of(stamps, zone)
        except InvalidInput as invalid:
            raise InvalidInput(f"the pandas series {invalid}") from None
        if timeline.duplicates.size:
            when = times[timeline.duplicates[0, 0]]
            raise InvalidInput(f"the pandas series has more than one row for {when}; keep one")
        if timeline.skipped.size or timeline.unrepeated.size:
            raise InvalidInput(
                f"the pandas series does not follow the clock of {zone} as it changes; give its index a zone"
            )
        values = np.asarray(series.to_numpy(dtype=np.float64, na_value=np.nan), dtype=np.float64)
        return Track.of(timeline.starts, timeline.ends, values[timeline.rows])

    def _step_means(self, track: Track, firsts: Ints, longest_gap_s: int, zone: str) -> StepSeries:
        """Return a track's means over the steps that begin at `firsts`."""
        return _means(track, firsts, firsts + self._clock.step_s, longest_gap_s, zone)

    def _starts_in_year(self, track: Track, year: int, zone: str) -> tuple[Ints, str]:
        """Return where each step begins in another year, and a note that says so.

        That is whole weeks away, and at the same time on the series' clock.
        """
        date = self._clock.date(0)
        _, days_in_month = calendar.monthrange(year, date.month)
        same_date = date.replace(year=year, day=min(date.day, days_in_month))
        weeks = round((date - same_date).days / 7)
        wall_s = to_wall(self._edges[:-1], zone) - weeks * _WEEK_S
        firsts = from_any_wall(wall_s, zone)
        # Past either end, a series of a whole year goes on 52 weeks away.
        turns = np.zeros(len(firsts), dtype=np.int64)
        if track.ends[-1] - track.starts[0] >= 52 * _WEEK_S:
            turns[firsts < track.starts[0]] += 1
            turns[firsts + self._clock.step_s > track.ends[-1]] -= 1
        firsts = from_any_wall(wall_s + turns * 52 * _WEEK_S, zone)
        start = local_time_text(firsts[self._clock.history], zone)
        note = f"it is moved by whole weeks, so that the run begins at its {start}"
        if turns.any():
            note += ", and goes on 52 weeks away past its ends"
        return firsts, note


def _means(
    track: Track, firsts: Ints, lasts: Ints, longest_gap_s: int, zone: str, repeat: Repeat | None = None
) -> StepSeries:
    """Return a track's mean from each first to each last time. Only gaps that those touch are filled and noted."""
    gaps, _ = split_gaps(track, longest_gap_s)
    if gaps.size:
        ended_before = np.searchsorted(np.sort(lasts), gaps[:, 0], "right")
        begun_before = np.searchsorted(np.sort(firsts), gaps[:, 1])
        gaps = gaps[ended_before < begun_before]
    notes = [f"short gaps are filled by interpolation: {spans_text(gaps, zone, repeat)}"] if gaps.size else []
    return StepSeries(values=track.filled(gaps).means(firsts, lasts), notes=notes)


def _repeat_note(repeat: Repeat, *, has_year: bool) -> str:
    if repeat.period == "day":
        note = f"it has no dates, so it repeats every day by the clock of {repeat.zone}"
    else:
        note = "it is a typical year, so it is moved onto the run's dates by the calendar"
    return f"{note}, and `year` has no effect" if has_year else note


def _check_scaled(source: Series, quantity: Quantity) -> None:
    """Check that a series per unit has a `scale` if it is to give a power."""
    if quantity == "power" and "scale" not in source.model_fields_set:
        raise InvalidInput("this series is per unit; set `scale` to its rated power in kW")
