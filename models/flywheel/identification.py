"""A flywheel's parameters from a log of its power and stored energy (Tziovani 2023, section 5.6.2)."""

from typing import NamedTuple

import numpy as np

from dercosim.models.numerics.arrays import Floats

_WINDOW = 0.05  # share of the capacity that passes the terminals or is lost; shorter windows show mostly rounding
_GAP = 10  # times the usual step


class Fit(NamedTuple):
    coefficients: Floats
    errors: Floats  # their standard errors, which are infinite if the samples do not tell them apart
    r2: float  # adjusted
    rmse: float
    samples: int


def regress(inputs: Floats, output: Floats) -> Fit:
    """Least squares, with one column of `inputs` a coefficient."""
    count, width = inputs.shape
    scale = np.linalg.norm(inputs, axis=0)
    if count <= width + 1 or not scale.all() or np.linalg.cond(inputs / scale) > 1e3:
        return Fit(np.full(width, np.nan), np.full(width, np.inf), np.nan, np.nan, count)
    coefficients = np.linalg.lstsq(inputs, output)[0].astype(np.float64)
    squares = float(((output - inputs @ coefficients) ** 2).sum())
    variance = squares / (count - width)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(inputs.T @ inputs)))
    return Fit(coefficients, errors, 1 - variance / (output.var(ddof=1) or 1), np.sqrt(squares / count), count)


def fit_losses(hours: Floats, power_kw: Floats, energy_kwh: Floats, capacity_kwh: float) -> tuple[Fit, Fit]:
    """Eqs. 5.4c and 5.4b: (b, c) while charging, and otherwise. Each power holds until the next row.

    A window's loss is the energy that came in, less what the flywheel gained.
    """
    steps_h, charging, gained_kwh = np.diff(hours), power_kw[:-1] > 0, np.diff(energy_kwh)
    parts = np.array([steps_h, power_kw[:-1] * steps_h, (energy_kwh[:-1] + gained_kwh / 2) * steps_h, gained_kwh]).T
    windows: dict[bool, list[Floats]] = {True: [], False: []}
    open_, longest_h = np.zeros(4), _GAP * np.median(steps_h)
    for k, part in enumerate(parts):
        is_new = k and charging[k] != charging[k - 1]
        open_ = np.zeros(4) if part[0] > longest_h else part + open_ * (not is_new)
        if max(abs(open_[1]), -open_[3]) >= _WINDOW * capacity_kwh and open_[0]:
            windows[bool(charging[k])].append(open_[1:] / open_[0])
            open_ = np.zeros(4)

    def fit(means: list[Floats]) -> Fit:
        mean_kw, mean_kwh, gain_kw = np.reshape(means, (-1, 3)).T
        return regress(np.transpose([np.abs(mean_kw), mean_kwh]), mean_kw - gain_kw)

    return fit(windows[True]), fit(windows[False])


def fit_limit(power_kw: Floats, soc: Floats) -> Fit:
    """Eq. 5.4e, from powers at which the flywheel could not follow its set-point."""
    return regress(np.transpose([np.ones_like(soc), np.sqrt(soc)]), np.abs(power_kw))
