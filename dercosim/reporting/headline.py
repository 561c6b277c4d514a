"""What a comparison says first, in the terminal and in its report."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from dercosim.results.ranking import cheapest, list_cases, ranking_metric

_DECIMALS = {
    "net_cost": 2,
    "total_cost": 2,
    "shortfall_kwh": 2,
    "discomfort_kh": 2,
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


class HeadlineAnswer(NamedTuple):
    """The short answer to one of the headline questions, with a sentence or two of detail."""

    question: str
    answer: str
    detail: str
    is_good: bool | None = None  # None if it is neither good nor bad


def case_table(cases: pd.DataFrame, means: pd.DataFrame) -> pd.DataFrame:
    """Return the main figures as text, by case. A figure that no case has is left out.

    `means` is the comparison's long table, which has each mean's interval over the seeds.
    """
    case_and_metric = pd.MultiIndex.from_frame(means[["case", "metric"]])
    half_widths = (means.high - means["mean"]).set_axis(case_and_metric).to_dict()
    table = pd.DataFrame(index=cases.index)
    for metric, decimals in _DECIMALS.items():
        if cases[metric].isna().all() or (metric == "discomfort_kh" and not cases[metric].any()):
            continue
        cells = []
        for case, value in cases[metric].items():
            half_width = 0.0 if metric in _EXTREMES else half_widths.get((case, metric), 0.0)
            cells.append(_with_interval(value, half_width, decimals))
        table[metric] = cells
    return table


def _with_interval(mean: float, half_width: float, decimals: int) -> str:
    """Return a mean as text, with the half-width of its interval unless that rounds to zero."""
    if pd.isna(mean):
        return ""
    text = f"{mean:z,.{decimals}f}"
    if round(half_width, decimals) > 0:
        text += f" ± {half_width:,.{decimals}f}"
    return text


def case_warnings(cases: pd.DataFrame) -> "pd.Series[str]":
    """Return the kinds of each case's warnings as text, in which a failed run counts as one."""
    with_failure = (cases.warnings + ", a run failed").str.removeprefix(", ")
    return cases.warnings.mask(cases.failed, with_failure)


def notes(summary: Mapping[str, Any], cases: pd.DataFrame) -> list[str]:
    """Return the comparison's notes, after a warning if its cases cannot be ranked by net cost."""
    if ranking_metric(cases) == "net_cost":
        return list(summary["notes"])
    return [_NO_NET_COST, *summary["notes"]]


def answers(cases: pd.DataFrame, currency: str) -> Iterator[HeadlineAnswer]:
    """Yield the answers to the four headline questions: on limits, demand, cost and convergence."""
    yield _limits_answer(cases)
    yield _demand_answer(cases)
    yield _cost_answer(cases, currency)
    yield _convergence_answer(cases)


def _limits_answer(cases: pd.DataFrame) -> HeadlineAnswer:
    """Say how many cases kept the grid's limits, and which did not."""
    kept = int((~cases.broke_limits & ~cases.failed).sum())
    details = []
    if cases.broke_limits.any():
        details.append(f"Broken by: {list_cases(cases.index[cases.broke_limits])}.")
    if cases.min_vm_pu.notna().any():
        details.append(f"Voltage: lowest {cases.min_vm_pu.min():.4f} p.u., highest {cases.max_vm_pu.max():.4f} p.u.")
    return HeadlineAnswer(
        question="Were the grid's limits kept?",
        answer=f"By {kept} of {len(cases)} cases",
        detail=" ".join(details),
        is_good=kept == len(cases),
    )


def _demand_answer(cases: pd.DataFrame) -> HeadlineAnswer:
    """Say how many cases served all demand, and how much the others left unserved."""
    question = "Was all demand served?"
    shortfalls_kwh = cases.shortfall_kwh[cases.left_unserved]
    if shortfalls_kwh.empty and cases.shortfall_kwh[~cases.failed].isna().any():
        return HeadlineAnswer(question=question, answer="Not recorded", detail="No run warned of unserved demand.")
    served = int((~cases.left_unserved & ~cases.failed).sum())
    amounts = {case: f"{kwh:,.2f} kWh" for case, kwh in shortfalls_kwh.dropna().items()}
    return HeadlineAnswer(
        question=question,
        answer=f"By {served} of {len(cases)} cases",
        detail=f"Left unserved by: {list_cases(shortfalls_kwh.index, amounts)}." if len(shortfalls_kwh) else "",
        is_good=served == len(cases),
    )


def _cost_answer(cases: pd.DataFrame, currency: str) -> HeadlineAnswer:
    """Say what the best case cost, and which case that is."""
    question = "What did it cost?"
    cost, sentence = cheapest(cases)
    if cost is None:
        return HeadlineAnswer(question=question, answer="Not comparable", detail=sentence, is_good=False)
    kind = "net" if ranking_metric(cases) == "net_cost" else "in total"
    return HeadlineAnswer(question=question, answer=f"{cost:z,.2f} {currency} {kind}", detail=sentence)


def _convergence_answer(cases: pd.DataFrame) -> HeadlineAnswer:
    """Say whether every coordination converged, and in which cases one did not."""
    question = "Did the coordination converge?"
    unfinished = cases.index[cases.unconverged | cases.failed]
    if unfinished.empty:
        return HeadlineAnswer(question=question, answer="Yes", detail="", is_good=True)
    return HeadlineAnswer(
        question=question,
        answer=f"No, in {len(unfinished)} of {len(cases)} cases",
        detail=f"Not in: {list_cases(unfinished)}.",
        is_good=False,
    )
