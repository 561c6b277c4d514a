"""How far a plan's charge drifts from the cell's under three integration rules (Aaslid et al. 2020, 4.3)."""

import datetime as dt
import time
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.agents.planners.nlp_aaslid import READ_AT, Rule
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import Premises
from dercosim.scenarios.keys.fields import Duration, Positive, duration_text, seconds
from dercosim.scenarios.keys.sites import Prosumer
from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.batteries.pack import EXPORT_PRICE, IMPORT_PRICE, CellPack, PackKeys
from dercosim.studies.findings import Findings
from dercosim.studies.site_experiment import SiteExperiment

DEFAULTS = {"time": {"start": dt.datetime(2016, 5, 26), "duration": "36h"}, "converter_kw": 25}
# The bundled net load is a sine wave.
_AMPLITUDE_KW = 10
_PERIOD_H = 2
_CHARGE_TOLERANCE = 1e-3  # as a share of the capacity


class Keys(PackKeys):
    """The keys of the study `integration-rules`."""

    steps: Annotated[tuple[Duration, ...], Field(min_length=1, max_length=20)] = ("30min", "10min", "1min")
    net_load: Values | None = None
    limit_kw: Positive = 10.0


class RuleProblems(NamedTuple):
    """The site's problem under each integration rule, at one length of step."""

    experiment: SiteExperiment
    pack: CellPack
    by_rule: dict[Rule, Premises]


def pose_problems(keys: Keys, issues: IssueCollector, step_s: int) -> RuleProblems:
    """Pose the problems. As in the paper, steps are points in time, so there is one more than fits the duration."""
    duration_s = seconds(keys.time.duration)
    if 86_400 % step_s or duration_s % step_s:
        issues.add("steps", "must each divide a day and time.duration")
        issues.raise_any()
    lengths = {"step": dt.timedelta(seconds=step_s), "duration": dt.timedelta(seconds=duration_s + step_s)}
    timed_keys = keys.model_copy(update={"time": keys.time.model_copy(update=lengths)})
    experiment = SiteExperiment(timed_keys, issues, once=True)
    if keys.net_load is None:
        phase = 2 * np.pi / _PERIOD_H * experiment.clock.hours * np.arange(experiment.clock.data_end)
        net_kw = _AMPLITUDE_KW * np.sin(phase).round(12)
    else:
        net_kw = experiment.inputs.series("net_load", keys.net_load, "power")
    pack = CellPack(keys, experiment)
    site = Prosumer(
        name="site",
        load=experiment.series(net_kw.clip(min=0)),
        pv=experiment.pv(-net_kw),
        import_limit_kw=keys.limit_kw,
        export_limit_kw=keys.limit_kw,
    )
    import_price = np.full(len(net_kw), IMPORT_PRICE)
    export_price = np.full(len(net_kw), EXPORT_PRICE)
    by_rule = {}
    for rule in READ_AT:
        with_battery = site.model_copy(update={"battery": pack.battery(rule=rule)})
        by_rule[rule] = experiment.premises(with_battery, import_price, export_price)
    return RuleProblems(experiment=experiment, pack=pack, by_rule=by_rule)


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Plan under each rule and length of step, and table how far each plan's final charge is from its replay's."""
    rows = []
    notes = []
    for step_s in map(seconds, keys.steps):
        problems = pose_problems(keys, issues, step_s)
        for rule, premises in problems.by_rule.items():
            case = f"{duration_text(dt.timedelta(seconds=step_s))} {rule}"
            started = time.perf_counter()
            plan = problems.experiment.plan(case, premises)
            solve_s = time.perf_counter() - started
            errors = _replay_errors(problems.pack, plan, rule, step_s)
            rows.append({"case": case, **errors, "cost": plan.cost, "solve_s": solve_s})
        notes += problems.experiment.notes
    table = pd.DataFrame(rows)
    if table.leaves_range.any():
        notes.append("some replays leave the cell's range of charge, where the voltage is held at that of its end")
    return Findings(
        figures={"best": table.case[table.interpolated_ah.abs().argmin()]},
        table=table,
        panels={"Planned less replayed charge, Ah": ["interpolated_ah", "held_ah"]},
        notes=list(dict.fromkeys(notes)),
    )


def _replay_errors(pack: CellPack, plan: Plan, rule: Rule, step_s: int) -> dict[str, Any]:
    """Return the planned less the replayed final charge, with power interpolated between points and with it held."""
    charges = pack.charges(plan)
    dc_kw = pack.dc_kw(plan)
    at_points = charges[:-1] + READ_AT[rule] * np.diff(charges)
    mid_seconds = np.arange((len(dc_kw) - 1) * step_s) + 0.5
    interpolated_kw = np.interp(mid_seconds / step_s, np.arange(len(dc_kw)), dc_kw)
    interpolated = pack.replay(at_points[0], interpolated_kw).charge
    held = pack.replay(charges[0], dc_kw.repeat(step_s)).charge
    lowest = min(interpolated.min(), held.min())
    highest = max(interpolated.max(), held.max())
    return {
        "interpolated_ah": pack.cell.capacity_ah * (at_points[-1] - interpolated[-1]),
        "held_ah": pack.cell.capacity_ah * (charges[-1] - held[-1]),
        "leaves_range": bool(lowest < -_CHARGE_TOLERANCE or highest > 1 + _CHARGE_TOLERANCE),
    }
