"""The keys of users' own agents, and of other mosaik simulators."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from dercosim.scenarios.keys.fields import (
    Bus,
    Name,
    Number,
    Table,
)
from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.kinds import Kind, kind_validator

Fed = Literal["demand_kw", "demand_kvar", "available_kw", "measured_kw"]
Shown = Literal["p_kw", "q_kvar", "load_kw", "pv_kw", "battery_kw", "energy_kwh", "order_kw", "order_kvar"]


class Agent(Table):
    name: Name
    """Unique among all sites."""
    kind: Annotated[Kind, PlainValidator(kind_validator("agents"))]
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
    python: Annotated[Kind, PlainValidator(kind_validator("simulators"))] | None = None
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
