"""Series files that tests write, and their values on a run's steps."""

import pandas as pd

from dercosim import Prosumer
from dercosim.models.clock import Clock
from dercosim.scenarios.readers.series.reader import SeriesReader


def saved(folder, lines, name="a.csv"):
    file = folder / name
    file.write_text(lines if isinstance(lines, str) else "\n".join(lines) + "\n", encoding="utf-8")
    return file


def fitted(source, start, steps, *, zone="UTC", step_s=3600, quantity="power", currency="EUR"):
    """`source` is as a scenario's key takes it."""
    first = pd.Timestamp(start, tz=zone).tz_convert("UTC")
    clock = Clock(first, zone, step_s, steps=steps, horizon=1, replan=1, history=0, data_end=steps)
    return SeriesReader(clock, currency).read(Prosumer(name="any", load=source).load, quantity)
