"""What the studies of distributed control share: named variants of a scenario, run as one batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from dercosim.experiments.batch import Job, run_jobs
from dercosim.results.ranking import LEAST_SHORTFALL_KWH
from dercosim.studies.settings import dotted_settings


class ScenarioVariant(NamedTuple):
    """One case of a study of distributed control."""

    scenario: dict[str, Any]  # a scenario's `file`, and keys that override that file's
    settings: dict[str, Any]  # the dotted keys that set this case apart


def run_variants(variants: Mapping[str, ScenarioVariant], *, once: bool) -> tuple[pd.DataFrame, list[str]]:
    """Run each named case, and return a table of their metrics with the notes on them. The first error is raised."""
    jobs = []
    for variant in variants.values():
        common_settings = dotted_settings(variant.scenario)
        file = str(common_settings.pop("file"))
        jobs.append(Job.of(file, common_settings, variant.settings, None, once=once))

    rows = []
    notes = []
    for case, outcome in zip(variants, run_jobs(jobs), strict=True):
        if isinstance(outcome, Exception):
            raise outcome
        notes += outcome.notes
        shortfall_kwh = outcome.metrics["shortfall_kwh"]
        if shortfall_kwh >= LEAST_SHORTFALL_KWH:
            notes.append(f"{case}: {shortfall_kwh:,.2f} kWh of demand went unserved, so its cost is not comparable")
        unconverged = outcome.metrics["unconverged_steps"]
        if unconverged:
            notes.append(f"{case}: {unconverged:g} of the coordinations ended on fallbacks or at their limit")
        rows.append({"case": case, **outcome.columns})
    return pd.DataFrame(rows).drop(columns="max_gap"), list(dict.fromkeys(notes))
