"""The keys of experiments: the channel, the audit, users' agents, other simulators, and what is recorded."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from dercosim.scenarios.keys.fields import (
    Bus,
    Duration,
    Fraction,
    Moment,
    Name,
    NotNegative,
    Number,
    Positive,
    Table,
    Whole,
)
from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.plugins import Kind, naming

Fed = Literal["demand_kw", "demand_kvar", "available_kw", "measured_kw"]
Shown = Literal["p_kw", "q_kvar", "load_kw", "pv_kw", "battery_kw", "energy_kwh", "order_kw", "order_kvar"]


class Outage(Table):
    """It cuts off the sites that it names, those of a feeder or beyond a bus, or else all."""

    start: Moment
    """It holds for the coordinations that begin within it."""
    duration: Duration
    """How long."""
    sites: tuple[Name, ...] = ()
    """The names of those that it cuts off. With no sites, feeder or bus, it cuts off all."""
    feeder: Name | None = None
    """It cuts off this feeder's sites."""
    bus: Bus | None = None
    """It cuts off the sites at and beyond this bus."""


class Channel(Table):
    loss: Fraction = 0.0
    """The chance that each message is lost."""
    delay_s: NotNegative = 0.0
    """Of each message."""
    jitter_s: NotNegative = 0.0
    """The mean of an exponential delay on top."""
    round_s: Positive | None = None
    """From one signal to the next; by default the mean time there and back."""
    deadline: Duration | None = None
    """In simulated time, for each coordination; by default until the next. In rounds it is `coordinator.max_rounds`."""
    patience: Annotated[Whole, Field(ge=1, le=1000)] = 12
    """For how many rounds a plan may be late, or a site unheard, before the coordinator goes on without it."""
    dropout: Fraction = 0.0
    """The chance that a site goes off line at each coordination."""
    dropout_duration: Duration = dt.timedelta(hours=1)
    """Its mean absence."""
    outages: list[Outage] = Field(default_factory=list)
    """Partitions at given times."""

    @property
    def is_perfect(self) -> bool:
        return not (self.loss or self.delay_s or self.jitter_s or self.round_s or self.dropout or self.outages)


class Audit(Table):
    every: Duration | None = None
    """From one audit to the next. With neither this nor `at`, the first coordination is audited."""
    at: tuple[Moment, ...] = ()
    """Times whose coordinations are audited."""
    method: Literal["central", "bound"] = "central"
    """The central programme; or, for any size, a lower bound from the prices of a separate ADMM."""


class Agent(Table):
    name: Name
    """Unique among all sites."""
    kind: Annotated[Kind, PlainValidator(naming("agents"))]
    """ "vehicles"; or your own, as "module:Class" or by its entry point."""
    feeder: Name | None = None
    """Its feeder's name, if the grid lists several."""
    bus: Bus | None = None
    """Its index or name in the feeder."""
    behind: Name | None = None
    """In place of a bus: the prosumer whose meter it shares."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """With which it is made."""
    series: dict[str, Values] = Field(default_factory=dict)
    """By name, in kW or with `unit` "pu". They are known ahead."""


class Connection(Table):
    attribute: Name
    """Of the other simulator's entity."""
    site: Name
    """The name of a prosumer, producer, agent or substation."""
    quantity: Literal[Fed, Shown]
    """The site's attribute, which also says which way the value goes."""
    entity: Name | None = None
    """The id of a child of the model's entity; by default that entity itself."""
    scale: Number = 1.0
    """Multiplies the value on its way."""
    delayed: bool = False
    """It arrives a step later, as one connection of any cycle must."""


class Simulator(Table):
    name: Name
    """Its id in the world."""
    python: Annotated[Kind, PlainValidator(naming("simulators"))] | None = None
    """Its class, as "module:Class"."""
    cmd: Name | None = None
    """In place of that: a command, with %(addr)s for mosaik's address and %(python)s for this Python."""
    folder: Path | None = None
    """In which the command runs; by default the scenario's."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Of its `init`. Text that names a file beside the scenario becomes that file's path."""
    model: Name
    """Of which one entity is created."""
    model_parameters: dict[str, Any] = Field(default_factory=dict)
    """Of that entity."""
    connections: list[Connection] = Field(default_factory=list)
    """Between its entities and the sites."""

    model_config = Table.model_config | {"protected_namespaces": ()}

    @model_validator(mode="after")
    def _starts_one_way(self) -> Self:
        if (self.python is None) == (self.cmd is None):
            raise ValueError("needs either `python` or `cmd`")
        return self


class Record(Table):
    """A table's columns, where not all are wanted."""

    sites: tuple[Name, ...] | None = None
    """The columns of this table that are stored; by default all. With none it has no rows."""
    buses: tuple[Name, ...] | None = None
    """Likewise."""
    branches: tuple[Name, ...] | None = None
    """Likewise."""
    substations: tuple[Name, ...] | None = None
    """Likewise."""
    residuals: tuple[Name, ...] | None = None
    """Likewise."""
    checkpoint: Duration = dt.timedelta(hours=3)
    """The simulated time between the points from which a run can be resumed."""
