"""A new planner with a method of its own, and a new forecaster."""

import numpy as np
import pandas as pd

from dercosim.plugins import BatteryState, Horizon, Past


class Threshold:
    """Charges below the mean price and discharges above it. The coordinator's pull shifts that."""

    def plan(self, horizon: Horizon, battery: BatteryState, target_kw: np.ndarray, rho: np.ndarray) -> np.ndarray:
        gain = horizon.import_price.mean() - horizon.import_price
        return (gain + rho * target_kw) / (rho + 0.02 / battery.power_kw)


class MeanDay:
    """The mean of the days that it remembers, at each time of day."""

    def predict(self, past: Past, times: pd.DatetimeIndex) -> np.ndarray:
        days = pd.DataFrame(past.values.T).groupby(past.times.time).mean()
        return days.reindex(times.time).fillna(days.mean()).to_numpy().T
