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
from dercosim.scenarios.keys.sources import PriceValues
from dercosim.scenarios.loading.kinds import Kind, kind_validator

# The quantities of a site that another simulator can feed, and those that it can be shown.
Fed = Literal["demand_kw", "demand_kvar", "available_kw", "measured_kw"]
Shown = Literal["p_kw", "q_kvar", "load_kw", "pv_kw", "battery_kw", "energy_kwh", "order_kw", "order_kvar"]


class Agent(Table):
    """An entry of `[[agents]]`: a charging site for vehicles, a heat pump, a hot-water tank or your own device."""

    name: Name
    """The agent's name, which must be unique among all sites."""
    kind: Annotated[Kind, PlainValidator(kind_validator("agents"))]
    """The kind of agent: "vehicles", "heat_pump", "water_heater", or your own as "module:Class" or by the name of its
    entry point.
    """
    feeder: Name | None = None
    """The name of the agent's feeder, if the grid lists several."""
    bus: Bus | None = None
    """The index or name of the agent's bus in the feeder."""
    behind: Name | None = None
    """The name of the prosumer whose meter the agent shares. It takes the place of `bus`."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """The device's parameters: those of `Vehicles`, `HeatPump` or `WaterHeater`, or the keyword arguments for the
    constructor of your own class.
    """
    series: dict[str, PriceValues] = Field(default_factory=dict)
    """The series that the agent is given, by name, in kW or with `unit` "pu" or "degC". They are known ahead."""


class Connection(Table):
    """A link between an attribute of another mosaik simulator's entity and a quantity of a site."""

    attribute: Name
    """The name of the attribute of the other simulator's entity."""
    site: Name
    """The name of the prosumer, producer, agent or substation that is connected."""
    quantity: Literal[Fed, Shown]
    """The site's attribute, which also says which way the value goes."""
    entity: Name | None = None
    """The id of the child of the model's entity that is connected. By default that entity itself is connected."""
    scale: Number = 1.0
    """A factor that multiplies the value on its way."""
    delayed: bool = False
    """Whether the value arrives a step later. One connection of any cycle must be delayed."""


class Simulator(Table):
    """An entry of `[[simulators]]`: another mosaik simulator that is started and connected to the sites."""

    name: Name
    """The simulator's id in the mosaik world."""
    python: Annotated[Kind, PlainValidator(kind_validator("simulators"))] | None = None
    """The simulator's class, as "module:Class"."""
    cmd: Name | None = None
    """A command that starts the simulator, in place of `python`. In it, %(addr)s stands for mosaik's address and
    %(python)s for this Python.
    """
    folder: Path | None = None
    """The folder in which `cmd` runs, by default the scenario's."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the simulator's `init`. Text that names a file beside the scenario becomes that file's
    path.
    """
    model: Name
    """The name of the simulator's model of which one entity is created."""
    model_parameters: dict[str, Any] = Field(default_factory=dict)
    """The parameters with which the model's entity is created."""
    connections: list[Connection] = Field(default_factory=list)
    """The connections between the simulator's entities and the sites."""

    model_config = Table.model_config | {"protected_namespaces": ()}

    @model_validator(mode="after")
    def _check_one_way_to_start(self) -> Self:
        if (self.python is None) == (self.cmd is None):
            raise ValueError("needs either `python` or `cmd`")
        return self
