"""The scenario, as a TOML file states it and as Python builds it."""

import datetime as dt
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator

from dercosim.coordinator import traits
from dercosim.scenarios.keys.channel import Channel
from dercosim.scenarios.keys.fields import (
    Duration,
    Fraction,
    Loss,
    Moment,
    Name,
    Number,
    Positive,
    Table,
    Whole,
    Zone,
)
from dercosim.scenarios.keys.grid import Grid
from dercosim.scenarios.keys.market import Market
from dercosim.scenarios.keys.outputs import Audit, Record
from dercosim.scenarios.keys.plugins import Agent, Simulator
from dercosim.scenarios.keys.sites import Fleet, Producer, Prosumer, Substation
from dercosim.scenarios.loading.kinds import BUILT_IN, Kind, find_or_none, kind_validator

FORMAT_VERSION = 1

COORDINATORS = tuple(BUILT_IN["coordinators"])
FORECASTS = "perfect", "persistence", "noise", "series"


class Time(Table):
    """The `[time]` table: when the run starts, how long it lasts, and the lengths of its steps."""

    start: Moment
    """The date and time at which the run starts. It is local time in `zone`, unless it has an offset."""
    zone: Zone = "UTC"
    """The time zone of `start`, of the market's day, and of time stamps without an offset."""
    duration: Duration = dt.timedelta(hours=24)
    """The simulated time that `run` covers. `plan` covers one horizon."""
    step: Duration = dt.timedelta(minutes=15)
    """The length of a control step. It must divide a day."""
    horizon: Duration = dt.timedelta(hours=24)
    """How far each plan looks ahead. The horizon shrinks where any series ends."""
    replan: Duration | None = None
    """The time from one coordination of `run` to the next, by default `step`."""
    mpc_step: Duration | None = None
    """The step of the flywheels' MPC. By default it is 3 min, or the longest below that which divides `step`."""
    secondary_step: Duration = dt.timedelta(seconds=30)
    """The step of the flywheels' secondary controller."""


def _loss_weight(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if value != "fair" and not (is_number and 0 <= value < 1):
        raise ValueError(f'must be "fair", or a number from 0 and less than 1, not {value!r}')
    return value


def _droop_voltages(values: tuple[float, ...]) -> tuple[float, ...]:
    """Check the voltages of a droop curve. Only the two ends of its dead band may be equal."""
    if list(values) != sorted(values) or values[0] == values[1] or values[-2] == values[-1]:
        raise ValueError(f"must be voltages in p.u. that rise from each to the next, not {list(values)}")
    return values


class Coordinator(Table):
    """The `[coordinator]` table: the method that keeps the sites within the grid's limits, and its settings."""

    kind: Annotated[Kind, PlainValidator(kind_validator("coordinators", COORDINATORS))] = "admm"
    """The coordination method: "none", "local", "droop", "envelopes", "dual", "admm" or "central", or your own as
    "module:Class".
    """
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the constructor of your own coordinator."""
    loss_weight: Annotated[
        float | Literal["fair"], PlainValidator(_loss_weight, json_schema_input_type=float | Literal["fair"])
    ] = 0.5
    """The weight w in the objective (1 − w)·(bills + wear) + w·(cost of losses). It is a number below 1, or "fair" for
    the weight at which the sites and the grid lose equally against their best.
    """
    repair: Literal["local", "weight"] = "local"
    """How a loose cone relaxation is repaired: "local" finds a local optimum of the exact equations, and "weight"
    raises `loss_weight`.
    """
    max_rounds: Annotated[Whole, Field(ge=1)] = 500
    """The largest number of rounds in one coordination."""
    margin_pu: Annotated[Number, Field(ge=0, le=0.1)] = 0.005
    """The distance that plans keep from the voltage limits, unless forecasts are perfect."""
    margin_loading: Loss = 0.1
    """The share of ratings and shared limits that plans keep free, unless forecasts are perfect."""
    smoothing: Positive = 0.2
    """Under "dual", the share of the mean price that a site adds to its own price when it uses its full flexibility."""
    volt_var_pu: Annotated[tuple[Positive, Positive, Positive, Positive], AfterValidator(_droop_voltages)] | None = None
    """Under "droop", the four voltages of the Volt-VAr curve: full injection, the two ends of the dead band, and full
    absorption. By default they lie at 0, 30, 70 and 85% of the voltage band.
    """
    volt_watt_pu: Annotated[tuple[Positive, Positive], AfterValidator(_droop_voltages)] | None = None
    """Under "droop", the two voltages of the Volt-Watt curve: where PV begins to fall, and where it is off. By default
    they lie at 85 and 100% of the voltage band.
    """

    @property
    def sees_grid(self) -> bool:
        """Whether the coordinator plans within the grid's limits."""
        return traits.sees_grid(find_or_none("coordinators", self.kind))

    @property
    def is_central(self) -> bool:
        """Whether the coordinator may ask for the sites' whole problems."""
        return traits.is_central(find_or_none("coordinators", self.kind))


class Forecast(Table):
    """The `[forecast]` table: what the agents know of future load and generation."""

    kind: Annotated[Kind, PlainValidator(kind_validator("forecasters", FORECASTS))] | None = None
    """The forecaster: "perfect", "persistence", "noise", "series", or your own as "module:Class". By default it is
    "series" if a site has a forecast series, and otherwise "perfect". Under "series", sites without one use
    persistence.
    """
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the constructor of your own forecaster."""
    memory: Duration = dt.timedelta(days=7)
    """How much of the past your own forecaster is shown."""
    error: Fraction = 0.1
    """The standard deviation of the forecast error, as a share of the value. It applies to "noise" and to a prosumer's
    `outcomes`.
    """
    correlation: Duration = dt.timedelta(hours=2)
    """How long a forecast error lasts, under "noise" and in a prosumer's `outcomes`."""
    update: bool = True
    """Whether the next step's forecast is averaged with the last measurement. Your own forecaster is not affected."""


def _address(value: str) -> str:
    match = re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]*:([0-9]{1,5})", value)
    if not match or int(match[1]) > 65535:
        raise ValueError(f'must be the host and port of the Ray head, such as "head:6379", not {value!r}')
    return value


class Execution(Table):
    """The `[execution]` table: where the sites' problems are solved, by which solver, and at what pace."""

    backend: Literal["auto", "local", "ray"] = "auto"
    """Where the solves run: in this process, or on Ray. "auto" takes Ray for an `address`, for over 10,000 solves by
    cvxpy, or for over a minute of a sweep's runs.
    """
    workers: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    """The number of threads or Ray actors, by default this machine's number of cores."""
    solver: Literal["kernel", "clarabel", "osqp"] = "kernel"
    """How standard sites are solved: by the compiled kernel, or through cvxpy by Clarabel or OSQP. Sites that need the
    general site model, `outcomes` or a plug-in keep their own method whatever this key says.
    """
    address: Annotated[str, AfterValidator(_address)] | None = None
    """The "host:port" of the head of a Ray cluster to join."""
    timeout: Duration = dt.timedelta(hours=1)
    """How long a Ray worker may take over one call before the run ends."""
    speed: Positive | None = None
    """The simulated seconds for each second of the wall clock, so 1 is real time. By default the run does not wait."""


class Scenario(Table):
    """A whole scenario: its times, market, grid and sites, and how they are coordinated and recorded."""

    format_version: Annotated[Whole, Field(ge=1)] = FORMAT_VERSION
    """The version of the scenario file's format."""
    currency: Name = "EUR"
    """The currency of all prices and costs. Nothing is converted."""
    seed: Annotated[Whole, Field(ge=0)] = 0
    """The seed of the random draws for the fleet, the feeders' copies, the forecast noise and the channel."""
    time: Time
    """When the run takes place, and the lengths of its steps."""
    market: Market
    """The prices and tariffs."""
    grid: Grid | None = None
    """The feeders and their limits. Without a grid, all sites share one lossless bus."""
    coordinator: Coordinator = Coordinator()
    """The method that keeps the sites within the grid's limits."""
    forecast: Forecast = Forecast()
    """What the agents know of the future."""
    execution: Execution = Execution()
    """Where the solves run. The results do not depend on the backend or the workers."""
    channel: Channel = Channel()
    """The losses, delays and outages of the links between the coordinator and the sites."""
    audit: Audit | None = None
    """An audit compares chosen coordinations with the best plan from the same state."""
    record: Record = Record()
    """Which columns are stored, and how often a checkpoint is taken."""
    fleet: Fleet | None = None
    """A fleet makes a prosumer of every load of the grid."""
    prosumers: list[Prosumer] = Field(default_factory=list)
    """The sites that have a load, may have PV and a battery, and pay the tariff."""
    producers: list[Producer] = Field(default_factory=list)
    """The wind or PV plants that bid a day ahead."""
    substations: list[Substation] = Field(default_factory=list)
    """The flywheels that each guard a transformer."""
    agents: list[Agent] = Field(default_factory=list)
    """The electric vehicles, and the sites of your own kinds. They pay the tariff."""
    simulators: list[Simulator] = Field(default_factory=list)
    """Other mosaik simulators that join the run. Starting them runs their code."""
