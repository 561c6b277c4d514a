"""How a series was read, in figures and in words."""

from dataclasses import dataclass

import numpy as np

from dercosim.models.numerics.arrays import Ints
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.readers.series.file_series import FileSeries, length_text
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.times.repeats import Repeat
from dercosim.scenarios.readers.times.zones import local_time_text

_ORIGINS = {
    "key": "from `zone`",
    "file": "from the file",
    "second column": "from the file's second column of times",
    "scenario": "from time.zone, as the file names none",
}


def split_gaps(track: Track, longest_s: int) -> tuple[Ints, Ints]:
    """Return a track's gaps that are short enough to fill, and those that are too long."""
    gaps = track.gaps()
    is_short = gaps[:, 1] - gaps[:, 0] <= longest_s
    return gaps[is_short], gaps[~is_short]


def spans_text(spans: Ints, zone: str, repeat: Repeat | None = None, most: int = 3) -> str:
    """Return the first few spans of time as a message lists them. A daily shape's lack their nominal date."""
    shown = []
    for start_s, end_s in spans[:most]:
        start = local_time_text(start_s, zone)
        end = local_time_text(end_s, zone)
        if repeat and repeat.period == "day":
            start = start[11:16]
            end = end[11:16].replace("00:00", "24:00")
        shown.append(f"{start} to {end}")
    text = ", ".join(shown)
    if len(spans) > most:
        text += f" and {len(spans) - most:,} more"
    return text


def _zone_text(record: FileSeries) -> str:
    """Return in words a series' zone and where it comes from."""
    if record.zone_origin == "offsets":
        return "each stamp's own offset"
    if record.zone_origin == "none":
        return "that of the scenario; UTC is shown here"
    return f"{record.repeat.zone if record.repeat else record.zone}, {_ORIGINS[record.zone_origin]}"


def shown_unit(record: FileSeries) -> tuple[str, float]:
    """Return the unit in which users see a series, and the factor from the product's own."""
    unit = record.unit
    if unit.kind == "price":
        currency = unit.currencies[0] if len(unit.currencies) == 1 else "currency"
        return f"{currency}/MWh", 1e3
    if record.is_per_unit:
        return "pu", 1.0
    return {"irradiance": "W/m2", "carbon": "kg/kWh", "temperature": "degC"}.get(unit.kind, "kW"), 1.0


def _heading(record: FileSeries, source: Series) -> dict[str, str]:
    """Return in words how the file's layout, column, times, zone and unit were understood."""
    unit = record.unit.text
    if source.cumulative:
        unit += " read off a meter"
    elif record.unit.kind == "energy":
        unit += " in each interval"
    if source.scale != 1:
        unit += f", times {source.scale:g}"
    heading = {
        "Layout": record.layout,
        "Column": record.column,
        "Times": record.times,
        "Zone": _zone_text(record),
        "Unit": unit,
    }
    if record.repeat:
        is_daily = record.repeat.period == "day"
        heading["Repeats"] = "every day, by the clock" if is_daily else "every year, by the calendar"
    return heading


def _commonest_steps_s(lengths_s: Ints) -> list[int]:
    """Return up to five of the intervals' lengths, the commonest first."""
    if not np.ptp(lengths_s):  # this spares an even series the sorting
        return [int(lengths_s[0])]
    steps_s, counts = np.unique(lengths_s, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:5]
    return [int(step_s) for step_s in steps_s[commonest]]


@dataclass(frozen=True)
class SeriesSummary:
    """A summary for users of how a series was read from its file, and of what it holds.

    Its figures are those of the file's own values times `scale`, without the ones that fill gaps.
    """

    heading: dict[str, str]
    zone: str
    unit: str
    steps_s: list[int]  # the commonest first
    start_s: int
    end_s: int
    count: int
    short_gaps: Ints
    long_gaps: Ints
    mean: float
    lowest: float
    highest: float
    hours: float
    repeat: Repeat | None

    @classmethod
    def of(cls, record: FileSeries, source: Series) -> "SeriesSummary":
        """Return the summary of a series that was read with these keys."""
        track = record.track
        unit, unit_factor = shown_unit(record)
        if unit == "pu" and "scale" in source.model_fields_set:
            unit = "kW"
        factor = unit_factor * source.scale
        lengths_s = track.ends - track.starts
        extremes = track.values.min(), track.values.max()
        lowest, highest = sorted(factor * float(value) + 0 for value in extremes)  # adding 0 turns −0 into 0
        short_gaps, long_gaps = split_gaps(track, seconds(source.max_gap))
        return cls(
            heading=_heading(record, source),
            zone=record.zone,
            unit=unit,
            steps_s=_commonest_steps_s(lengths_s),
            start_s=int(track.starts[0]),
            end_s=int(track.ends[-1]),
            count=len(lengths_s),
            short_gaps=short_gaps,
            long_gaps=long_gaps,
            mean=factor * float(np.einsum("i,i", track.values, lengths_s) / lengths_s.sum()),
            lowest=lowest,
            highest=highest,
            hours=float(lengths_s.sum() / 3600),
            repeat=record.repeat,
        )

    @property
    def range(self) -> str:
        """The time from the series' start to its end, in words."""
        return spans_text(np.array([[self.start_s, self.end_s]]), self.zone, self.repeat)

    def facts(self) -> dict[str, str]:
        """Return the summary as lines of text under their labels."""
        steps = [length_text(step_s) for step_s in self.steps_s]
        gaps = [
            f"{len(spans):,} {treatment}: {spans_text(spans, self.zone, self.repeat)}"
            for spans, treatment in ((self.short_gaps, "filled"), (self.long_gaps, "too long to fill"))
            if spans.size
        ]
        energy = f"; {self.mean * self.hours:,.1f} kWh in all" if self.unit == "kW" else ""
        return self.heading | {
            "Step": f"irregular, most often {steps[0]}" if len(steps) > 4 else " and ".join(steps),
            "Range": f"{self.range}, {self.count:,} values",
            "Gaps": "; ".join(gaps) or "none",
            "Mean": f"{self.mean:.6g} {self.unit}, from {self.lowest:.6g} to {self.highest:.6g}{energy}",
        }
