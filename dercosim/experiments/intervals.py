"""Statistics over the seeds of a sweep, from its table with one row for each run."""

import numpy as np
import pandas as pd
from scipy import stats

_CONFIDENCE = 0.95
_ROUNDING = 1e-7
_INTERVAL_COLUMNS = ["mean", "low", "high", "difference", "difference_low", "difference_high"]


def interval_table(runs: pd.DataFrame, varied_keys: list[str]) -> pd.DataFrame:
    """Return each case's mean of each metric, and its difference from the first case, with confidence intervals.

    The difference is taken seed by seed, which cancels what the draws have in common.
    """
    metrics = _metric_columns(runs, varied_keys)
    cases = runs.set_index("seed").groupby("case", sort=False)
    first_runs = cases.get_group(runs.case[0])
    rows = []
    for case, case_runs in cases:
        for metric in metrics:
            values = case_runs[metric]
            mean, half_width = _mean_and_half_width(values)
            difference, difference_half_width = _mean_and_half_width(values - first_runs[metric])
            rows.append(
                {
                    "case": case,
                    **case_runs[varied_keys].iloc[0],
                    "metric": metric,
                    "seeds": values.count(),
                    "mean": mean,
                    "low": mean - half_width,
                    "high": mean + half_width,
                    "difference": difference,
                    "difference_low": difference - difference_half_width,
                    "difference_high": difference + difference_half_width,
                }
            )
    return pd.DataFrame(rows, columns=["case", *varied_keys, "metric", "seeds", *_INTERVAL_COLUMNS])


def has_no_effect(key: str, varied_keys: list[str], runs: pd.DataFrame) -> bool:
    """Return whether runs that differ only in this key have the same metrics, apart from how long they took."""
    if runs[key].nunique() < 2 or (runs.error != "").any():
        return False
    metrics = _metric_columns(runs, varied_keys).drop("coordination_seconds").tolist()
    other_keys = [other for other in varied_keys if other != key]
    first = runs.groupby([*other_keys, "seed"], dropna=False)[metrics].transform("first")
    is_same = np.isclose(runs[metrics], first, rtol=_ROUNDING, atol=_ROUNDING)
    return bool((is_same | runs[metrics].isna()).all(axis=None))


def _metric_columns(runs: pd.DataFrame, varied_keys: list[str]) -> "pd.Index[str]":
    return runs.drop(columns=["case", *varied_keys, "seed"]).select_dtypes(float).columns


def _mean_and_half_width(values: "pd.Series[float]") -> tuple[float, float]:
    """Return the mean and half the width of its confidence interval by Student's t, which is NaN for one value."""
    count = values.count()
    if count < 2:
        return values.mean(), np.nan
    quantile = stats.t.ppf((1 + _CONFIDENCE) / 2, count - 1)
    return values.mean(), quantile * values.std() / np.sqrt(count)
