"""Small sites whose best plans can be worked out or enumerated."""

import numpy as np
import pandas as pd

import dercosim as dc

from support.scenarios import START


def hourly(values, start=START, step="1h"):
    return pd.Series(np.array(values, dtype=float), pd.date_range(start, periods=len(values), freq=step))


def alone(prices, planner="linear", *, start=START, step="1h", battery=None, market=None, others=(), **site):
    """One prosumer with no grid, over as many steps as there are prices."""
    length = pd.Timedelta(step).to_pytimedelta() * len(prices)
    keys = {"capacity_kwh": 10, "power_kw": 5, "planner": planner} | (battery or {})
    return dc.Scenario(
        time=dc.Time(start=start, zone="Europe/Madrid", step=step, duration=length, horizon=length),
        market=dc.Market(day_ahead=hourly(prices, start, step), **market or {}),
        coordinator=dc.Coordinator(kind="local"),
        execution=dc.Execution(backend="local"),
        prosumers=[dc.Prosumer(name="home", battery=planner and dc.Battery(**keys), **site), *others],
    )
