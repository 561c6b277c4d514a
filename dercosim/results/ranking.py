"""What a comparison's runs show about its cases: which may be ranked, which is cheapest, and whether that is firm."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

LEAST_SHORTFALL_KWH = 0.01  # less is the solvers' rounding
_TIE = 0.005  # costs closer than this count as equal, in any currency
_NAMED_CASES = 7
_UNSERVED_WARNINGS = {"shortfall", "unserved"}

_MEANS = [
    "net_cost",
    "net_cost_at_export_price",
    "total_cost",
    "shortfall_kwh",
    "discomfort_kh",
    "violation_steps",
    "unconverged_steps",
    "curtailment_kwh",
    "fairness",
    "rounds",
    "messages",
    "coordination_seconds",
]


def by_case(runs: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each case: means over its seeds, the extremes of voltage, and what went wrong with any seed.

    A mean is NaN unless every seed has the figure. Runs that failed have none, and the first release's lack some.
    """
    figures = runs.reindex(columns=[*_MEANS, "min_vm_pu", "max_vm_pu"]).astype(float)
    warnings = runs.reindex(columns=["warnings"]).warnings.map(_warning_kinds)
    was_warned = warnings.map(lambda kinds: not _UNSERVED_WARNINGS.isdisjoint(kinds))
    has_shortfall = figures.shortfall_kwh >= LEAST_SHORTFALL_KWH
    left_unserved = has_shortfall | (figures.shortfall_kwh.isna() & was_warned)

    def in_any_seed(values: "pd.Series[bool]") -> "pd.Series[bool]":
        return values.groupby(runs.case, sort=False).any()

    grouped = figures.groupby(runs.case, sort=False)
    is_known = figures[_MEANS].notna().groupby(runs.case, sort=False).all()
    cases = grouped[_MEANS].mean().where(is_known)
    cases["min_vm_pu"] = grouped.min_vm_pu.min()
    cases["max_vm_pu"] = grouped.max_vm_pu.max()
    cases["failed"] = in_any_seed(figures.total_cost.isna())
    cases["broke_limits"] = in_any_seed(figures.violation_steps > 0)
    cases["left_unserved"] = in_any_seed(left_unserved)
    cases["unconverged"] = in_any_seed(figures.unconverged_steps > 0)
    cases["warnings"] = warnings.groupby(runs.case, sort=False).agg(_join_kinds)
    return cases


def _warning_kinds(warnings: object) -> list[str]:
    """Return the kinds that a run's cell in the column of warnings lists."""
    if isinstance(warnings, str) and warnings:
        return warnings.split(", ")
    return []


def _join_kinds(kinds_by_run: Iterable[list[str]]) -> str:
    """Return the kinds of warning that any of the runs had, each once, in the order in which they first appear."""
    unique_kinds = dict.fromkeys(chain.from_iterable(kinds_by_run))
    return ", ".join(unique_kinds)


def ranking_metric(cases: pd.DataFrame) -> str:
    """Return the column by which cases are ranked: the net cost, unless a run was stored without it."""
    if cases.net_cost[~cases.failed].isna().any():
        return "total_cost"
    return "net_cost"


def cheapest(cases: pd.DataFrame) -> tuple[float | None, str]:
    """Return the cost of the best case, if there is one, and a sentence that names it."""
    finished = cases[~cases.failed]
    if finished.empty:
        return None, "No case finished with every seed, so there is no ranking."
    served = finished[~finished.left_unserved]
    if served.empty:
        return None, "No case served all demand, so there is no ranking."
    metric = ranking_metric(cases)
    within_limits = served[~served.broke_limits]
    if within_limits.empty:
        cost, names = _least_cost(served[metric])
        return cost, f"No case both kept the limits and served all demand. The cheapest that served it: {names}."
    cost, names = _least_cost(within_limits[metric])
    return cost, f"The cheapest that kept the limits and served all demand: {names}."


def _least_cost(costs: "pd.Series[float]") -> tuple[float, str]:
    """Return the least of the costs, and words that name the case or the tied cases that have it."""
    tied = costs.index[costs < costs.min() + _TIE]
    if len(tied) > 1:
        return costs.min(), f"a tie of {list_cases(tied)}"
    return costs.min(), list_cases(tied)


def order_at_export_price(cases: pd.DataFrame) -> str | None:
    """Return a note if the cases' order depends on the price at which energy in stores is valued."""
    if ranking_metric(cases) != "net_cost":
        return None
    costs = cases.loc[~cases.left_unserved, ["net_cost", "net_cost_at_export_price"]].dropna()
    if not _order_differs(costs.net_cost.to_numpy(), costs.net_cost_at_export_price.to_numpy()):
        return None
    ordered = costs.net_cost_at_export_price.round(2).sort_values(kind="stable")
    cost_texts = {case: f"{cost:z,.2f}" for case, cost in ordered.items()}
    order = list_cases(ordered.index, cost_texts)
    return (
        "the order by net cost would change if energy that is stored or still owed were valued at the export price, "
        f"to {order}"
    )


def _order_differs(costs: np.ndarray, other_costs: np.ndarray) -> bool:
    """Return whether some case is cheaper than another by one set of costs, and not by the other set."""
    for cost, other_cost in zip(costs, other_costs, strict=True):
        lead = costs - cost
        other_lead = other_costs - other_cost
        # A lead that barely moves, and happens to cross the width of a tie, is no change of order.
        has_moved = np.abs(lead - other_lead) > _TIE
        has_crossed_tie = (lead > _TIE) != (other_lead > _TIE)
        if np.any(has_moved & has_crossed_tie):
            return True
    return False


def list_cases(cases: Iterable[str], figures: Mapping[Any, str] | None = None) -> str:
    """Return the first few cases' names as a list in a sentence, each followed by its figure if it has one.

    Each name is quoted, as it may hold commas or be "none".
    """
    names = list(cases)
    items = []
    for name in names[:_NAMED_CASES]:
        if figures and name in figures:
            items.append(f'"{name}" ({figures[name]})')
        else:
            items.append(f'"{name}"')
    if len(names) > _NAMED_CASES:
        items.append(f"and {len(names) - _NAMED_CASES:,} more")
    return ", ".join(items)
