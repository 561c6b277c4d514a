"""A model of a coordination's time, fitted to a scaling study and projected to more workers than it measured.

The time of one round is a sum of parts, each linear in a few terms of the numbers of sites n and workers w:

    solve: n/w, 1    network: n/min(w, steps), 1    serial: n, 1    transport: n, w, 1    clock: 1

The network step is split by time step, so it cannot use more workers than there are steps. Each part's rates are
fitted by non-negative least squares, on its error relative to the whole round.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from dercosim.models.numerics.arrays import Floats
from dercosim.results.summary import TIME_PARTS

_WORKERS = np.array([16, 32, 64, 128, 256, 512, 1000])
_COLUMNS = [
    "coordinator",
    "solver",
    "scaling",
    "sites",
    "workers",
    "projected_seconds",
    *(f"projected_{part}_seconds" for part in TIME_PARTS),
]


def project(table: pd.DataFrame, steps: int) -> tuple[pd.DataFrame, list[str]]:
    """Return the projected times of each coordinator and solver in a table of plans, and a note on each projection."""
    rows = []
    notes = []
    for (coordinator, solver), plans in table[table.rounds > 0].groupby(["coordinator", "solver"], sort=False):
        if min(plans.sites.nunique(), plans.workers.nunique()) < 2:
            notes.append(
                f"Note: {coordinator} with {solver} is not projected, which needs two sizes and two numbers of workers."
            )
            continue
        rates, error = _fit_rates(plans, steps)
        notes.append(
            f"Note: the projection for {coordinator} with {solver} is not a measurement. Its model fits "
            f"{len(plans)} plans on at most {plans.workers.max()} workers within {error:.0%}, and takes their rounds "
            "and links to stay as they were."
        )
        rows += [{"coordinator": coordinator, "solver": solver, **row} for row in _projected_rows(plans, rates, steps)]
    return pd.DataFrame(rows, columns=_COLUMNS), notes


def _terms(sites: ArrayLike, workers: ArrayLike, steps: int) -> dict[str, Floats]:
    """Return the terms of each part, with a row for each pair of numbers of sites and workers."""
    n = np.asarray(sites, dtype=float)
    w = np.asarray(workers, dtype=float)
    one = np.ones_like(n)
    return {
        "solve": np.column_stack([n / w, one]),
        "network": np.column_stack([n / np.minimum(w, steps), one]),
        "serial": np.column_stack([n, one]),
        "transport": np.column_stack([n, w, one]),
        "clock": np.column_stack([one]),
    }


def _fit_rates(plans: pd.DataFrame, steps: int) -> tuple[dict[str, Floats], float]:
    """Return the seconds a round for each term of each part, and the model's largest relative error on the plans."""
    round_s = (plans.seconds / plans.rounds).to_numpy()
    terms = _terms(plans.sites, plans.workers, steps)
    rates = {}
    for part in TIME_PARTS:
        share_of_round = plans[f"{part}_seconds"] / plans.seconds
        rates[part], _ = nnls(terms[part] / round_s[:, None], share_of_round)
    fitted_s = sum(terms[part] @ rates[part] for part in TIME_PARTS)
    return rates, np.abs(fitted_s / round_s - 1).max()


def _projected_rows(plans: pd.DataFrame, rates: Mapping[str, Floats], steps: int) -> list[dict[str, Any]]:
    """Return the times under strong scaling, which keeps the largest size, and weak, which keeps its sites a worker."""
    most_sites = plans.sites.max()
    sites_by_scaling = {
        "strong": np.full(len(_WORKERS), most_sites),
        "weak": most_sites / plans.workers.max() * _WORKERS,
    }
    rows = []
    for scaling, sites in sites_by_scaling.items():
        terms = _terms(sites, _WORKERS, steps)
        parts_s = {part: plans.rounds.median() * terms[part] @ rates[part] for part in TIME_PARTS}
        for k, workers in enumerate(_WORKERS):
            by_part = {f"projected_{part}_seconds": parts_s[part][k] for part in TIME_PARTS}
            total_s = np.sum(list(by_part.values()))
            rows.append(
                {"scaling": scaling, "sites": round(sites[k]), "workers": workers, "projected_seconds": total_s}
                | by_part
            )
    return rows
