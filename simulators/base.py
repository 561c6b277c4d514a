"""What all simulators share. One tick of mosaik's clock is a second.

mosaik's cost grows with the number of connections, so each simulator has one entity whose attributes carry a record
for all its sites. The sites are that entity's children, and give their own values to whoever connects to them.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import mosaik_api_v3
from mosaik_api_v3.types import CreateResult, InputData, Meta, OutputData, OutputRequest

from dercosim.models.clock import Clock

ALL = "all"  # the id of the entity, and the name of its model
TICK = "tick"  # an attribute that carries nothing, but makes a simulator wait for another
_SITE = "site"


def site_name(eid: str) -> str:
    return eid.removeprefix(f"{_SITE}:")


class BatchSimulator(mosaik_api_v3.Simulator):
    """A subclass names its attributes and implements `act`, which takes the inputs by name and returns the outputs."""

    inputs: ClassVar[tuple[str, ...]] = ()
    outputs: ClassVar[tuple[str, ...]] = ()
    # The input and output of a same-time loop. The one wakes the simulator, and the other is sent only when given.
    loop: ClassVar[tuple[str, str] | None] = None
    # The sites' attributes: those of the output named first, which have a row for each.
    site_outputs: ClassVar[tuple[str, tuple[str, ...]]] = ("", ())
    site_inputs: ClassVar[tuple[str, ...]] = ()

    def __init__(self, clock: Clock, period_s: int, sites: Sequence[str] = (), *, closes: bool = False) -> None:
        """A simulator that `closes` the run acts once more at its end."""
        batch: dict[str, Any] = {
            "public": True,
            "params": [],
            "attrs": [*self.inputs, *self.outputs, *(self.loop or ()), TICK],
        }
        if self.loop:
            batch |= {"trigger": [self.loop[0]], "non-persistent": [self.loop[1]]}
        site = {"public": False, "params": [], "attrs": [*self.site_outputs[1], *self.site_inputs]}
        meta: Any = {"type": "hybrid" if self.loop else "time-based", "models": {ALL: batch, _SITE: site}}
        super().__init__(meta)  # type: ignore[no-untyped-call]
        self.clock, self._period_s = clock, period_s
        self._first_s = clock.first * clock.step_s
        self._last_s = (clock.steps - clock.first) * clock.step_s - (not closes)
        self._rows = {f"{_SITE}:{name}": row for row, name in enumerate(sites)}
        self._values: dict[str, Any] = {}

    def act(self, time_s: int, /, *args: Any, **inputs: Any) -> dict[str, Any]:
        raise NotImplementedError

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Meta:
        if time_resolution != 1:
            raise ValueError(f"{sid} needs a time resolution of one second")
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> list[CreateResult]:
        return [{"eid": ALL, "type": ALL, "children": [{"eid": eid, "type": _SITE} for eid in self._rows]}]

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        given = {name: value for name, sources in inputs.get(ALL, {}).items() for value in sources.values()}
        given.pop(TICK, None)
        if self.site_inputs:  # by attribute and row
            given["fed"] = {
                (name, self._rows[eid]): list(sources.values())
                for eid, own in inputs.items()
                for name, sources in own.items()
                if eid != ALL
            }
        if self.loop:
            self._values.pop(self.loop[1], None)
            inputs.get(ALL, {}).pop(self.loop[0], None)  # without its cache, mosaik would deliver it again
        try:
            self._values |= self.act(self._first_s + time, **given)
        except TypeError as error:  # mosaik would take it for a failure to serialise the inputs
            raise RuntimeError(f"{type(self).__name__} failed at {self._first_s + time} s") from error
        # mosaik slows down with a simulator that has no next step, so one that has finished names a time after the end.
        return time + self._period_s if time + self._period_s <= self._last_s else self._last_s + 2

    def get_data(self, outputs: OutputRequest) -> OutputData:
        values = dict.fromkeys(self.outputs) | self._values
        data = {}
        for eid, names in outputs.items():
            if eid == ALL:
                data[eid] = {name: values[name] for name in names if name in values}
            else:
                record = values[self.site_outputs[0]]
                data[eid] = {name: getattr(record, name)[self._rows[eid]].item(0) for name in names}
        return data
