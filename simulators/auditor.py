"""The auditor: on chosen steps it solves the coordination's problem again, apart from the run."""

from typing import Any

from dercosim.coordinator.audit import Auditor
from dercosim.coordinator.dispatch import Dispatch
from dercosim.models.clock import Clock
from dercosim.simulators.base import BatchSimulator


class AuditorSimulator(BatchSimulator):
    """It shows each dispatch to the Auditor."""

    inputs = ("dispatch",)
    outputs = ("audit_result",)

    def __init__(self, clock: Clock, auditor: Auditor) -> None:
        super().__init__(clock, clock.step_s * clock.replan)
        self._auditor = auditor

    def act(self, time_s: int, /, dispatch: Dispatch) -> dict[str, Any]:
        return {"audit_result": self._auditor.audit(dispatch)}
