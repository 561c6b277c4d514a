"""The auditor: on chosen steps it solves the coordination's problem again, apart from the run."""

import math
from collections.abc import Callable, Container
from dataclasses import replace
from typing import Any

from dercosim.coordinator.audit import Verdict
from dercosim.models.clock import Clock
from dercosim.simulators.base import Simulator
from dercosim.simulators.solvers import Dispatch

_ROUNDS = 2000


class AuditorSimulator(Simulator):
    inputs = ("dispatch",)
    outputs = ("verdict",)

    def __init__(self, clock: Clock, steps: Container[int], loss_weight: float, audit: Callable[..., Verdict]) -> None:
        """`loss_weight` is for a coordinator that has none."""
        super().__init__(clock, clock.step_s * clock.replan)
        self._steps, self._loss_weight, self._audit = steps, loss_weight, audit

    def act(self, time_s: int, /, dispatch: Dispatch) -> dict[str, Any]:
        if dispatch.first not in self._steps:
            return {"verdict": None}
        used = dispatch.outcome.weighing.loss_weight
        task = replace(dispatch.task, rounds=_ROUNDS, loss_weight=self._loss_weight if math.isnan(used) else used)
        return {"verdict": self._audit(task, dispatch.problems, dispatch.schedule)}
