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
from dercosim.scenarios.loading.kinds import BUILT_IN, Kind, kind_validator, loadable

FORMAT_VERSION = 1

COORDINATORS = tuple(BUILT_IN["coordinators"])
FORECASTS = "perfect", "persistence", "noise", "series"


class Time(Table):
    start: Moment
    """Local time, unless it has an offset."""
    zone: Zone = "UTC"
    """Of `start`, of the market's day, and of stamps without an offset."""
    duration: Duration = dt.timedelta(hours=24)
    """Of `run`. `plan` plays one horizon."""
    step: Duration = dt.timedelta(minutes=15)
    """The control step. It must divide a day."""
    horizon: Duration = dt.timedelta(hours=24)
    """It shrinks where any series ends."""
    replan: Duration | None = None
    """From one coordination of `run` to the next; by default `step`."""
    mpc_step: Duration | None = None
    """Of the flywheels' MPC; by default 3 min, or the longest below it that divides `step`."""
    secondary_step: Duration = dt.timedelta(seconds=30)
    """Of the flywheels' secondary controller."""


def _weight(value: Any) -> Any:
    if value != "fair" and (isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1):
        raise ValueError(f'must be "fair", or a number from 0 and less than 1, not {value!r}')
    return value


def _rising(values: tuple[float, ...]) -> tuple[float, ...]:
    if list(values) != sorted(values) or values[0] == values[1] or values[-2] == values[-1]:
        raise ValueError(f"must be voltages in p.u. that rise from each to the next, not {list(values)}")
    return values


class Coordinator(Table):
    kind: Annotated[Kind, PlainValidator(kind_validator("coordinators", COORDINATORS))] = "admm"
    """ "none", "local", "droop", "envelopes", "dual", "admm" or "central"; or your own, as "module:Class"."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Of your own coordinator."""
    loss_weight: Annotated[
        float | Literal["fair"], PlainValidator(_weight, json_schema_input_type=float | Literal["fair"])
    ] = 0.5
    """w in (1 − w)·(bills + wear) + w·(cost of losses): below 1, or "fair"."""
    repair: Literal["local", "weight"] = "local"
    """Of a loose cone relaxation: by a local optimum of the exact equations, or by raising w."""
    max_rounds: Annotated[Whole, Field(ge=1)] = 500
    """In one coordination."""
    margin_pu: Annotated[Number, Field(ge=0, le=0.1)] = 0.005
    """Kept from the voltage limits, unless forecasts are perfect."""
    margin_loading: Loss = 0.1
    """The share of ratings and shared limits that is kept free, unless forecasts are perfect."""
    smoothing: Positive = 0.2
    """Under "dual": the share of the mean price that a site adds to its own at its full flexibility."""
    volt_var_pu: Annotated[tuple[Positive, Positive, Positive, Positive], AfterValidator(_rising)] | None = None
    """Under "droop": full injection, the dead band, full absorption; by default at 0, 30, 70 and 85% of the band."""
    volt_watt_pu: Annotated[tuple[Positive, Positive], AfterValidator(_rising)] | None = None
    """Under "droop": where PV begins to fall, and where it is off; by default at 85 and 100% of the band."""

    @property
    def sees_grid(self) -> bool:
        return traits.sees_grid(loadable("coordinators", self.kind))

    @property
    def is_central(self) -> bool:
        return traits.is_central(loadable("coordinators", self.kind))


class Forecast(Table):
    kind: Annotated[Kind, PlainValidator(kind_validator("forecasters", FORECASTS))] | None = None
    """ "perfect", "persistence", "noise", "series" or "module:Class". By default "series" if a site has a forecast
    series, else "perfect". Under "series", sites without one use persistence.
    """
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Of your own forecaster."""
    memory: Duration = dt.timedelta(days=7)
    """How much of the past your own forecaster is shown."""
    error: Fraction = 0.1
    """Of "noise", and of a prosumer's `outcomes`: the standard deviation, as a share of the value."""
    correlation: Duration = dt.timedelta(hours=2)
    """How long such an error lasts."""
    update: bool = True
    """Average the next step's forecast with the last measurement. It leaves your own forecaster alone."""


def _address(value: str) -> str:
    if not (found := re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]*:([0-9]{1,5})", value)) or int(found[1]) > 65535:
        raise ValueError(f'must be the host and port of the Ray head, such as "head:6379", not {value!r}')
    return value


class Execution(Table):
    backend: Literal["auto", "local", "ray"] = "auto"
    """ "auto" takes Ray for an `address`, for over 10,000 solves by cvxpy, or for over a minute of a sweep's runs."""
    workers: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    """Threads, or Ray actors; by default this machine's cores."""
    solver: Literal["kernel", "clarabel", "osqp"] = "kernel"
    """ "clarabel" and "osqp" solve every site through cvxpy."""
    address: Annotated[str, AfterValidator(_address)] | None = None
    """ "host:port" of the head of a Ray cluster to join."""
    timeout: Duration = dt.timedelta(hours=1)
    """How long a Ray worker may take over one call before the run ends."""
    speed: Positive | None = None
    """Simulated seconds for each second of the wall clock: 1 is real time. By default the run does not wait."""


class Scenario(Table):
    format_version: Annotated[Whole, Field(ge=1)] = FORMAT_VERSION
    """Of this file's format."""
    currency: Name = "EUR"
    """Of all money. Nothing is converted."""
    seed: Annotated[Whole, Field(ge=0)] = 0
    """Of the fleet, the copies, the forecast noise and the channel."""
    time: Time
    """When the run is, and its steps."""
    market: Market
    """Prices and tariffs."""
    grid: Grid | None = None
    """Without it, all sites share one lossless bus."""
    coordinator: Coordinator = Coordinator()
    """Who keeps the grid's limits, and how."""
    forecast: Forecast = Forecast()
    """What agents know of the future."""
    execution: Execution = Execution()
    """Where the solves run. The results do not depend on the backend or the workers."""
    channel: Channel = Channel()
    """Faults of the links between the coordinator and the sites."""
    audit: Audit | None = None
    """Compares chosen coordinations with the best plan from the same state."""
    record: Record = Record()
    """What is stored, and how often."""
    fleet: Fleet | None = None
    """Makes a prosumer of every load of the grid."""
    prosumers: list[Prosumer] = Field(default_factory=list)
    """Loads with optional PV and battery, who pay the tariff."""
    producers: list[Producer] = Field(default_factory=list)
    """Wind or PV plants that bid a day ahead."""
    substations: list[Substation] = Field(default_factory=list)
    """Flywheels that guard a transformer."""
    agents: list[Agent] = Field(default_factory=list)
    """Electric vehicles, and your own kinds of site. They pay the tariff."""
    simulators: list[Simulator] = Field(default_factory=list)
    """Other mosaik simulators. Starting them runs their code."""
