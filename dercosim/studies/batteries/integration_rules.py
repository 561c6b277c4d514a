"""How far a plan's charge drifts from the cell's under three integration rules (Aaslid et al. 2020, 4.3)."""

import datetime as dt
import time
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.agents.planners.nlp_aaslid import READ_AT, Rule
from dercosim.agents.site.general.premises import Premises
from dercosim.scenarios.keys.fields import Duration, Positive, duration_text, seconds
from dercosim.scenarios.keys.sites import Prosumer
from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.batteries.pack import BUY, SELL, Pack, PackKeys
from dercosim.studies.common import Findings
from dercosim.studies.site_experiment import SiteExperiment

DEFAULTS = {"time": {"start": dt.datetime(2016, 5, 26), "duration": "36h"}, "converter_kw": 25}
_SWING_KW, _PERIOD_H = 10, 2


class Keys(PackKeys):
    steps: Annotated[tuple[Duration, ...], Field(min_length=1, max_length=20)] = ("30min", "10min", "1min")
    net_load: Values | None = None
    limit_kw: Positive = 10.0


def posed(keys: Keys, issues: IssueCollector, step_s: int) -> tuple[SiteExperiment, Pack, dict[Rule, Premises]]:
    """As in the paper, steps are points in time, so there is one more than fits the duration."""
    if 86_400 % step_s or seconds(keys.time.duration) % step_s:
        issues.add("steps", "must each divide a day and time.duration")
        issues.raise_any()
    lengths = {
        "step": dt.timedelta(seconds=step_s),
        "duration": dt.timedelta(seconds=seconds(keys.time.duration) + step_s),
    }
    experiment = SiteExperiment(
        keys.model_copy(update={"time": keys.time.model_copy(update=lengths)}), issues, once=True
    )
    net_kw = _SWING_KW * np.sin(
        2 * np.pi / _PERIOD_H * experiment.clock.hours * np.arange(experiment.clock.data_end)
    ).round(12)
    if keys.net_load is not None:
        net_kw = experiment.inputs.series("net_load", keys.net_load, "power")
    pack, one = Pack(keys, experiment), np.ones_like(net_kw)
    site = Prosumer(
        name="site",
        load=experiment.series(net_kw.clip(min=0)),
        pv=experiment.pv(-net_kw),
        import_limit_kw=keys.limit_kw,
        export_limit_kw=keys.limit_kw,
    )
    sites = {rule: site.model_copy(update={"battery": pack.battery(rule=rule)}) for rule in READ_AT}
    return experiment, pack, {rule: experiment.premises(each, BUY * one, SELL * one) for rule, each in sites.items()}


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    rows, notes = [], []
    for step_s in map(seconds, keys.steps):
        experiment, pack, problems = posed(keys, issues, step_s)
        for rule, premises in problems.items():
            case = f"{duration_text(dt.timedelta(seconds=step_s))} {rule}"
            started, plan = time.perf_counter(), experiment.plan(case, premises)
            solve_s, charges, dc_kw = time.perf_counter() - started, pack.charges(plan), pack.dc_kw(plan)
            points = charges[:-1] + READ_AT[rule] * np.diff(charges)
            ramped_kw = np.interp((np.arange((len(dc_kw) - 1) * step_s) + 0.5) / step_s, np.arange(len(dc_kw)), dc_kw)
            ramped, held = pack.replay(points[0], ramped_kw)[0], pack.replay(charges[0], dc_kw.repeat(step_s))[0]
            errors_ah = pack.cell.capacity_ah * np.array([points[-1] - ramped[-1], charges[-1] - held[-1]])
            outside = bool(min(ramped.min(), held.min()) < -1e-3 or max(ramped.max(), held.max()) > 1 + 1e-3)
            errors = dict(zip(("interpolated_ah", "held_ah"), errors_ah, strict=True))
            rows.append({"case": case, **errors, "leaves_range": outside, "cost": plan.cost, "solve_s": solve_s})
        notes += experiment.notes
    table = pd.DataFrame(rows)
    if table.leaves_range.any():
        notes.append("some replays leave the cell's range of charge, where the voltage is held at that of its end")
    figures = {"best": table.case[table.interpolated_ah.abs().argmin()]}
    return Findings(
        figures, table, {"Planned less replayed charge, Ah": ["interpolated_ah", "held_ah"]}, list(dict.fromkeys(notes))
    )
