"""What the studies of distributed control share: named variants of a scenario, as one table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dercosim.experiments.batch import Job, run_jobs
from dercosim.results.ranking import LEAST_SHORTFALL_KWH
from dercosim.studies.grid.variants import dotted


def case_table(
    cases: Mapping[str, tuple[Mapping[str, Any], Mapping[str, Any]]], *, once: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Each case is a table with a scenario's `file` and keys that override it, and the case's own settings."""
    jobs = []
    for scenario, own in cases.values():
        common = dict(dotted(dict(scenario)))
        jobs.append(Job.of(str(common.pop("file")), common, own, None, once=once))
    rows, notes = [], []
    for case, outcome in zip(cases, run_jobs(jobs), strict=True):
        if isinstance(outcome, Exception):
            raise outcome
        notes += outcome.pop("notes")
        del outcome["warning_texts"]
        if (shortfall_kwh := outcome["shortfall_kwh"]) >= LEAST_SHORTFALL_KWH:
            notes.append(f"{case}: {shortfall_kwh:,.2f} kWh of demand went unserved, so its cost is not comparable")
        if count := outcome["unconverged_steps"]:
            notes.append(f"{case}: {count:g} of the coordinations ended on fallbacks or at their limit")
        rows.append({"case": case} | outcome)
    return pd.DataFrame(rows).drop(columns="max_gap"), list(dict.fromkeys(notes))
