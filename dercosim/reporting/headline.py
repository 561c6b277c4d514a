"""What a comparison says first, in the terminal and in its report."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from dercosim.results.ranking import cheapest, listed, ranking_metric

_DECIMALS = {
    "net_cost": 2,
    "total_cost": 2,
    "shortfall_kwh": 2,
    "min_vm_pu": 4,
    "max_vm_pu": 4,
    "violation_steps": 1,
    "curtailment_kwh": 1,
    "fairness": 3,
    "rounds": 1,
    "messages": 0,
    "coordination_seconds": 2,
}
_EXTREMES = "min_vm_pu", "max_vm_pu"  # over the seeds, so they have no interval
_NO_NET_COST = (
    "Warning: some runs were stored without a net cost, so the cases are ranked by total cost, which favours a run "
    "that drains its stores. Run them again with --force."
)


class Answer(NamedTuple):
    question: str
    answer: str
    detail: str
    is_good: bool | None = None


def case_table(cases: pd.DataFrame, tidy: pd.DataFrame) -> pd.DataFrame:
    """The main figures as text, by case. A figure that no case has is left out."""
    half_widths = (tidy.high - tidy["mean"]).set_axis(pd.MultiIndex.from_frame(tidy[["case", "metric"]])).to_dict()
    table = pd.DataFrame(index=cases.index)
    for metric, decimals in _DECIMALS.items():
        if cases[metric].isna().all():
            continue
        cells = []
        for case, value in cases[metric].items():
            half_width = 0.0 if metric in _EXTREMES else half_widths.get((case, metric), 0.0)
            cells.append(_with_interval(value, half_width, decimals))
        table[metric] = cells
    return table


def _with_interval(mean: float, half_width: float, decimals: int) -> str:
    if pd.isna(mean):
        return ""
    text = f"{mean:z,.{decimals}f}"
    if round(half_width, decimals) > 0:
        text += f" ± {half_width:,.{decimals}f}"
    return text


def case_warnings(cases: pd.DataFrame) -> "pd.Series[str]":
    """The kinds of each case's warnings."""
    with_failure = (cases.warnings + ", a run failed").str.removeprefix(", ")
    return cases.warnings.mask(cases.failed, with_failure)


def notes(summary: Mapping[str, Any], cases: pd.DataFrame) -> list[str]:
    if ranking_metric(cases) == "net_cost":
        return list(summary["notes"])
    return [_NO_NET_COST, *summary["notes"]]


def answers(cases: pd.DataFrame, currency: str) -> Iterator[Answer]:
    yield _limits(cases)
    yield _demand(cases)
    yield _cost(cases, currency)
    yield _convergence(cases)


def _limits(cases: pd.DataFrame) -> Answer:
    kept = int((~cases.broke_limits & ~cases.failed).sum())
    details = []
    if cases.broke_limits.any():
        details.append(f"Broken by: {listed(cases.index[cases.broke_limits])}.")
    if cases.min_vm_pu.notna().any():
        details.append(f"Voltage: lowest {cases.min_vm_pu.min():.4f} p.u., highest {cases.max_vm_pu.max():.4f} p.u.")
    return Answer(
        question="Were the grid's limits kept?",
        answer=f"By {kept} of {len(cases)} cases",
        detail=" ".join(details),
        is_good=kept == len(cases),
    )


def _demand(cases: pd.DataFrame) -> Answer:
    question = "Was all demand served?"
    shortfalls_kwh = cases.shortfall_kwh[cases.left_unserved]
    if shortfalls_kwh.empty and cases.shortfall_kwh[~cases.failed].isna().any():
        return Answer(question=question, answer="Not recorded", detail="No run warned of unserved demand.")
    served = int((~cases.left_unserved & ~cases.failed).sum())
    amounts = {case: f"{kwh:,.2f} kWh" for case, kwh in shortfalls_kwh.dropna().items()}
    return Answer(
        question=question,
        answer=f"By {served} of {len(cases)} cases",
        detail=f"Left unserved by: {listed(shortfalls_kwh.index, amounts)}." if len(shortfalls_kwh) else "",
        is_good=served == len(cases),
    )


def _cost(cases: pd.DataFrame, currency: str) -> Answer:
    question = "What did it cost?"
    cost, which = cheapest(cases)
    if cost is None:
        return Answer(question=question, answer="Not comparable", detail=which, is_good=False)
    kind = "net" if ranking_metric(cases) == "net_cost" else "in total"
    return Answer(question=question, answer=f"{cost:z,.2f} {currency} {kind}", detail=which)


def _convergence(cases: pd.DataFrame) -> Answer:
    question = "Did the coordination converge?"
    unfinished = cases.index[cases.unconverged | cases.failed]
    if unfinished.empty:
        return Answer(question=question, answer="Yes", detail="", is_good=True)
    return Answer(
        question=question,
        answer=f"No, in {len(unfinished)} of {len(cases)} cases",
        detail=f"Not in: {listed(unfinished)}.",
        is_good=False,
    )
