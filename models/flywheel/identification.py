"""A flywheel's parameters from a log of its power and stored energy (Tziovani 2023, section 5.6.2)."""

from typing import NamedTuple

import numpy as np

from dercosim.models.numerics.arrays import Floats

_WINDOW = 0.05  # share of the capacity that passes the terminals or is lost; shorter windows show mostly rounding
_GAP = 10  # a step this many times the usual one is a gap in the log


class Fit(NamedTuple):
    """The coefficients of a linear regression, and how well they fit."""

    coefficients: Floats
    errors: Floats  # their standard errors, which are infinite if the samples do not tell them apart
    r2: float  # adjusted
    rmse: float
    samples: int


def regress(inputs: Floats, output: Floats) -> Fit:
    """Return the least-squares fit of output = inputs·coefficients, with one column of `inputs` a coefficient."""
    count, width = inputs.shape
    scale = np.linalg.norm(inputs, axis=0)
    if count <= width + 1 or not scale.all() or np.linalg.cond(inputs / scale) > 1e3:
        unknown = np.full(width, np.nan)
        return Fit(coefficients=unknown, errors=np.full(width, np.inf), r2=np.nan, rmse=np.nan, samples=count)
    coefficients = np.linalg.lstsq(inputs, output)[0].astype(np.float64)
    residuals = output - inputs @ coefficients
    squares = float((residuals**2).sum())
    residual_variance = squares / (count - width)
    output_variance = output.var(ddof=1) or 1
    return Fit(
        coefficients=coefficients,
        errors=np.sqrt(residual_variance * np.diag(np.linalg.inv(inputs.T @ inputs))),
        r2=1 - residual_variance / output_variance,
        rmse=np.sqrt(squares / count),
        samples=count,
    )


def fit_losses(hours: Floats, power_kw: Floats, energy_kwh: Floats, capacity_kwh: float) -> tuple[Fit, Fit]:
    """Return the fits of (b, c) in loss = b·|P| + c·C, while charging and otherwise (eqs. 5.4c and 5.4b).

    Each power holds until the next row. Rows are summed into windows, each in one direction and without a gap.
    """
    steps_h = np.diff(hours)
    gained_kwh = np.diff(energy_kwh)
    entered_kwh = power_kw[:-1] * steps_h
    held_kwh_h = (energy_kwh[:-1] + gained_kwh / 2) * steps_h
    integrals = np.array([steps_h, entered_kwh, held_kwh_h, gained_kwh]).T
    charging = power_kw[:-1] > 0
    longest_h = _GAP * np.median(steps_h)

    charging_means: list[Floats] = []
    other_means: list[Floats] = []
    window = np.zeros(4)
    for k, step_integrals in enumerate(integrals):
        if steps_h[k] > longest_h:
            window = np.zeros(4)
        elif k > 0 and charging[k] != charging[k - 1]:
            window = step_integrals
        else:
            window = step_integrals + window
        window_h, window_entered_kwh, _, window_gained_kwh = window
        if max(abs(window_entered_kwh), -window_gained_kwh) >= _WINDOW * capacity_kwh and window_h:
            means = charging_means if charging[k] else other_means
            means.append(window[1:] / window_h)
            window = np.zeros(4)
    return _fit_loss_plane(charging_means), _fit_loss_plane(other_means)


def _fit_loss_plane(window_means: list[Floats]) -> Fit:
    """Fit one loss plane. A window's loss is the power that came in, less what the flywheel gained."""
    mean_kw, mean_kwh, gain_kw = np.reshape(window_means, (-1, 3)).T
    return regress(np.transpose([np.abs(mean_kw), mean_kwh]), mean_kw - gain_kw)


def fit_limit(power_kw: Floats, soc: Floats) -> Fit:
    """Return the fit of |P| = α + β·√SoC (eq. 5.4e) to powers at which the flywheel could not follow its set-point."""
    return regress(np.transpose([np.ones_like(soc), np.sqrt(soc)]), np.abs(power_kw))
