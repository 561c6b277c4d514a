"""The auditor: on chosen steps it solves the coordination's problem again, apart from the run."""

import math
from collections.abc import Callable, Container
from dataclasses import replace
from typing import Any

import numpy as np

from dercosim.agents.contract import Schedule
from dercosim.coordinator.audit import AuditResult
from dercosim.models.clock import Clock
from dercosim.models.site.droop import Droop
from dercosim.models.site.plant import Reading
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.solvers import Dispatch

_ROUNDS = 2000


class AuditorSimulator(BatchSimulator):
    inputs = ("dispatch",)
    outputs = ("audit_result",)

    def __init__(
        self,
        clock: Clock,
        steps: Container[int],
        loss_weight: float,
        droop: Droop | None,
        audit: Callable[..., AuditResult],
    ) -> None:
        """`loss_weight` is for a coordinator that has none."""
        super().__init__(clock, clock.step_s * clock.replan)
        self._steps, self._loss_weight, self._droop, self._audit = steps, loss_weight, droop, audit

    def act(self, time_s: int, /, dispatch: Dispatch) -> dict[str, Any]:
        if dispatch.first not in self._steps:
            return {"audit_result": None}
        used = dispatch.ruling.weight_choice.loss_weight
        task = replace(dispatch.task, rounds=_ROUNDS, loss_weight=self._loss_weight if math.isnan(used) else used)
        schedule = _drooped(dispatch.schedule, self._droop) if self._droop else dispatch.schedule
        return {"audit_result": self._audit(task, dispatch.problems, schedule)}


def _drooped(schedule: Schedule, droop: Droop) -> Schedule:
    """Droop acts in the plants, so what the sites expect of their rule leaves it out."""
    p_kw, q_kvar, rows = schedule.p_kw.copy(), schedule.q_kvar.copy(), slice(len(droop.inverters.kva))
    blank = Reading.of_storage(*np.zeros((4, *droop.inverters.kva.shape)))
    for now in ((rows, slice(t, t + 1)) for t in range(p_kw.shape[1])):
        settled, _ = droop.settled(replace(blank, p_kw=p_kw[now], q_kvar=q_kvar[now], pv_kw=schedule.pv_kw[now]))
        p_kw[now], q_kvar[now] = settled.p_kw, settled.q_kvar
    return replace(schedule, p_kw=p_kw, q_kvar=q_kvar)
