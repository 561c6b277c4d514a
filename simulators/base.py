"""What all simulators share. One tick of mosaik's clock is a second.

mosaik's cost grows with the number of connections, so each simulator has one entity whose attributes carry a record
for all its sites. The sites are that entity's children, and give their own values to whoever connects to them.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import mosaik_api_v3
from mosaik_api_v3.types import CreateResult, InputData, Meta, OutputData, OutputRequest

from dercosim.models.clock import Clock

ALL = "all"  # the id of the entity, and the name of its model
TICK = "tick"  # an attribute that carries nothing, but makes a simulator wait for another
_SITE = "site"


def site_name(eid: str) -> str:
    """The name of the site that an entity stands for."""
    return eid.removeprefix(f"{_SITE}:")


class Loop(NamedTuple):
    """A simulator's two attributes in a same-time loop."""

    input: str  # which wakes the simulator
    output: str  # which is sent only when `act` gives it


class BatchSimulator(mosaik_api_v3.Simulator):
    """A mosaik simulator with one entity for all its sites. A subclass names its attributes and implements `act`."""

    inputs: ClassVar[tuple[str, ...]] = ()
    outputs: ClassVar[tuple[str, ...]] = ()
    loop: ClassVar[Loop | None] = None
    site_record: ClassVar[str] = ""  # the output that has a row for each site
    site_outputs: ClassVar[tuple[str, ...]] = ()  # the attributes of that record which the sites' entities show
    site_inputs: ClassVar[tuple[str, ...]] = ()  # `act` gets them as `fed`, by attribute and row

    def __init__(self, clock: Clock, period_s: int, sites: Sequence[str] = (), *, acts_at_end: bool = False) -> None:
        """It acts once in each period, and with `acts_at_end` once more as the run ends."""
        super().__init__(self._make_meta())  # type: ignore[no-untyped-call]
        self.clock = clock
        self._period_s = period_s
        self._first_s = clock.first * clock.step_s  # the run's time at which mosaik's is 0
        duration_s = (clock.steps - clock.first) * clock.step_s
        self._last_s = duration_s if acts_at_end else duration_s - 1
        self._rows = {f"{_SITE}:{name}": row for row, name in enumerate(sites)}
        self._values: dict[str, Any] = {}

    def act(self, time_s: int, /, *args: Any, **inputs: Any) -> dict[str, Any]:
        """Take the inputs by name, and return the outputs that change. The time counts from the start of the run."""
        raise NotImplementedError

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Meta:
        if time_resolution != 1:
            raise ValueError(f"{sid} needs a time resolution of one second")
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> list[CreateResult]:
        return [{"eid": ALL, "type": ALL, "children": [{"eid": eid, "type": _SITE} for eid in self._rows]}]

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        """Call `act` with mosaik's inputs, and return the time of the next step."""
        arguments = {name: value for name, sources in inputs.get(ALL, {}).items() for value in sources.values()}
        arguments.pop(TICK, None)
        if self.site_inputs:
            arguments["fed"] = {
                (name, self._rows[eid]): list(sources.values())
                for eid, attributes in inputs.items()
                for name, sources in attributes.items()
                if eid != ALL
            }
        if self.loop:
            self._values.pop(self.loop.output, None)
            inputs.get(ALL, {}).pop(self.loop.input, None)  # without its cache, mosaik would deliver it again
        try:
            self._values |= self.act(self._first_s + time, **arguments)
        except TypeError as error:  # mosaik would take it for a failure to serialise the inputs
            raise RuntimeError(f"{type(self).__name__} failed at {self._first_s + time} s") from error
        # mosaik slows down with a simulator that has no next step, so one that has finished names a time after the end.
        next_s = time + self._period_s
        return next_s if next_s <= self._last_s else self._last_s + 2

    def get_data(self, outputs: OutputRequest) -> OutputData:
        """Give the latest value of each output, which is None before the first. A site's entity gets its own row."""
        values = dict.fromkeys(self.outputs) | self._values
        data = {}
        for eid, names in outputs.items():
            if eid == ALL:
                data[eid] = {name: values[name] for name in names if name in values}
            else:
                record = values[self.site_record]
                data[eid] = {name: getattr(record, name)[self._rows[eid]].item(0) for name in names}
        return data

    @classmethod
    def _make_meta(cls) -> Any:
        """Describe the simulator's two models to mosaik."""
        attributes = [*cls.inputs, *cls.outputs, *(cls.loop or ()), TICK]
        batch: dict[str, Any] = {"public": True, "params": [], "attrs": attributes}
        if cls.loop:
            batch |= {"trigger": [cls.loop.input], "non-persistent": [cls.loop.output]}
        site = {"public": False, "params": [], "attrs": [*cls.site_outputs, *cls.site_inputs]}
        return {"type": "hybrid" if cls.loop else "time-based", "models": {ALL: batch, _SITE: site}}
