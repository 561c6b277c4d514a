"""How a series was read, in figures and in words."""

from dataclasses import dataclass

import numpy as np

from dercosim.models.numerics.arrays import Ints
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.readers.series.file_series import FileSeries, length_text
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.times.repeats import Repeat
from dercosim.scenarios.readers.times.zones import local

_ORIGINS = {
    "key": "from `zone`",
    "file": "from the file",
    "second column": "from the file's second column of times",
    "scenario": "from time.zone, as the file names none",
}


def split_gaps(track: Track, longest_s: int) -> tuple[Ints, Ints]:
    """The gaps that are filled, and those that are too long."""
    gaps = track.gaps()
    is_short = gaps[:, 1] - gaps[:, 0] <= longest_s
    return gaps[is_short], gaps[~is_short]


def spans_text(spans: Ints, zone: str, repeat: Repeat | None = None, most: int = 3) -> str:
    """A daily shape's times are shown without their nominal date."""
    shown = [f"{local(start, zone)} to {local(end, zone)}" for start, end in spans[:most]]
    if repeat and repeat.period == "day":
        shown = [f"{local(start, zone)[11:16]} to {local(end, zone)[11:16]}" for start, end in spans[:most]]
        shown = [text.replace("to 00:00", "to 24:00") for text in shown]
    return ", ".join(shown) + f" and {len(spans) - most:,} more" * (len(spans) > most)


def _zone_text(record: FileSeries) -> str:
    if record.zone_origin == "offsets":
        return "each stamp's own offset"
    if record.zone_origin == "none":
        return "that of the scenario; UTC is shown here"
    return f"{record.repeat.zone if record.repeat else record.zone}, {_ORIGINS[record.zone_origin]}"


def shown_unit(record: FileSeries) -> tuple[str, float]:
    """The unit in which users see a series, and the factor from the product's own."""
    unit = record.unit
    if unit.kind == "price":
        return f"{unit.currencies[0] if len(unit.currencies) == 1 else 'currency'}/MWh", 1e3
    return "pu" if record.is_per_unit else {"irradiance": "W/m2", "carbon": "kg/kWh"}.get(unit.kind, "kW"), 1.0


@dataclass(frozen=True)
class Account:
    """Its figures are those of the file's own values times `scale`, without the ones that fill gaps."""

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
    def of(cls, record: FileSeries, source: Series) -> "Account":
        track, (unit, factor) = record.track, shown_unit(record)
        if unit == "pu" and "scale" in source.model_fields_set:
            unit = "kW"
        factor, lengths_s = factor * source.scale, track.ends - track.starts
        steps_s, counts = np.unique(lengths_s, return_counts=True) if np.ptp(lengths_s) else (lengths_s[:1], np.ones(1))
        lowest, highest = sorted(factor * float(value) + 0 for value in (track.values.min(), track.values.max()))
        each = " read off a meter" if source.cumulative else " in each interval" * (record.unit.kind == "energy")
        heading = {
            "Layout": record.layout,
            "Column": record.column,
            "Times": record.times,
            "Zone": _zone_text(record),
            "Unit": record.unit.text + each + f", times {source.scale:g}" * (source.scale != 1),
        }
        if record.repeat:
            is_daily = record.repeat.period == "day"
            heading["Repeats"] = "every day, by the clock" if is_daily else "every year, by the calendar"
        short_gaps, long_gaps = split_gaps(track, seconds(source.max_gap))
        return cls(
            heading=heading,
            zone=record.zone,
            unit=unit,
            steps_s=steps_s[np.argsort(-counts, kind="stable")][:5].tolist(),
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
        return spans_text(np.array([[self.start_s, self.end_s]]), self.zone, self.repeat)

    def facts(self) -> dict[str, str]:
        steps = [length_text(step_s) for step_s in self.steps_s]
        gaps = [
            f"{len(spans):,} {fate}: {spans_text(spans, self.zone, self.repeat)}"
            for spans, fate in ((self.short_gaps, "filled"), (self.long_gaps, "too long to fill"))
            if spans.size
        ]
        energy = f"; {self.mean * self.hours:,.1f} kWh in all" * (self.unit == "kW")
        return self.heading | {
            "Step": f"irregular, most often {steps[0]}" if len(steps) > 4 else " and ".join(steps),
            "Range": f"{self.range}, {self.count:,} values",
            "Gaps": "; ".join(gaps) or "none",
            "Mean": f"{self.mean:.6g} {self.unit}, from {self.lowest:.6g} to {self.highest:.6g}{energy}",
        }
