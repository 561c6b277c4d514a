"""How a series was read, in figures and in words."""

from dataclasses import dataclass

import numpy as np

from dercosim.models.arrays import Ints
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.readers.records import Record, length_text
from dercosim.scenarios.readers.track import Track
from dercosim.scenarios.readers.zones import local

_ORIGINS = {"key": "from `zone`", "file": "from the file", "scenario": "from time.zone, as the file names none"}


def split_gaps(track: Track, longest_s: int) -> tuple[Ints, Ints]:
    """The gaps that are filled, and those that are too long."""
    gaps = track.gaps()
    is_short = gaps[:, 1] - gaps[:, 0] <= longest_s
    return gaps[is_short], gaps[~is_short]


def spans_text(spans: Ints, zone: str, most: int = 3) -> str:
    shown = [f"{local(start, zone)} to {local(end, zone)}" for start, end in spans[:most]]
    return ", ".join(shown) + f" and {len(spans) - most:,} more" * (len(spans) > most)


def shown_unit(record: Record) -> tuple[str, float]:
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

    @classmethod
    def of(cls, record: Record, source: Series) -> "Account":
        track, (unit, factor) = record.track, shown_unit(record)
        if unit == "pu" and "scale" in source.model_fields_set:
            unit = "kW"
        factor, lengths_s = factor * source.scale, track.ends - track.starts
        steps_s, counts = np.unique(lengths_s, return_counts=True) if np.ptp(lengths_s) else (lengths_s[:1], np.ones(1))
        lowest, highest = sorted(factor * float(value) + 0 for value in (track.values.min(), track.values.max()))
        each = " read off a meter" if source.cumulative else " in each interval" * (record.unit.kind == "energy")
        by_offsets = record.zone_origin == "offsets"
        heading = {
            "Layout": record.layout,
            "Column": record.column,
            "Times": record.times,
            "Zone": "each stamp's own offset" if by_offsets else f"{record.zone}, {_ORIGINS[record.zone_origin]}",
            "Unit": record.unit.text + each + f", times {source.scale:g}" * (source.scale != 1),
        }
        return cls(
            heading,
            record.zone,
            unit,
            steps_s[np.argsort(-counts, kind="stable")][:5].tolist(),
            int(track.starts[0]),
            int(track.ends[-1]),
            len(lengths_s),
            *split_gaps(track, seconds(source.max_gap)),
            factor * float(np.einsum("i,i", track.values, lengths_s) / lengths_s.sum()),
            lowest,
            highest,
            float(lengths_s.sum() / 3600),
        )

    @property
    def range(self) -> str:
        return spans_text(np.array([[self.start_s, self.end_s]]), self.zone)

    def facts(self) -> dict[str, str]:
        steps = [length_text(step_s) for step_s in self.steps_s]
        gaps = [
            f"{len(spans):,} {fate}: {spans_text(spans, self.zone)}"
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
