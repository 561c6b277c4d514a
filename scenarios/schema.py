"""The scenario, as a TOML file states it and as Python builds it. docs/scenario.md describes every key."""

import datetime as dt
import re
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, Field, PlainValidator

from dercosim.agents.bidding.desk import Bidding, Operation, Selection
from dercosim.agents.substation.mpc import Objective
from dercosim.scenarios.batteries import Battery, FleetBattery, ProducerBattery
from dercosim.scenarios.fields import (
    Bus,
    Duration,
    Fraction,
    Loss,
    Moment,
    Name,
    NotNegative,
    Number,
    Positive,
    Range,
    Share,
    Table,
    TimeOfDay,
    Whole,
    Zone,
)
from dercosim.scenarios.sources import Grid, PriceValues, Values

FORMAT_VERSION = 1

Days = Annotated[Whole, Field(ge=1, le=365)]


class Time(Table):
    start: Moment
    zone: Zone = "UTC"
    duration: Duration = dt.timedelta(hours=24)
    step: Duration = dt.timedelta(minutes=15)
    horizon: Duration = dt.timedelta(hours=24)
    replan: Duration | None = None
    mpc_step: Duration | None = None
    secondary_step: Duration = dt.timedelta(seconds=30)


Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


class Period(Table):
    """Local times in which the prosumers' tariff differs."""

    start: TimeOfDay = dt.time(0)
    end: TimeOfDay = dt.time(0)
    days: tuple[Weekday, ...] = get_args(Weekday)
    months: tuple[Annotated[Whole, Field(ge=1, le=12)], ...] = tuple(range(1, 13))
    import_price: Number | None = None
    export_price: Number | None = None
    import_fee: Number | None = None
    export_fee: Number | None = None


class Generator(Table):
    max_kw: Positive
    cost_per_kwh: Number
    min_kw: NotNegative = 0.0
    cost_per_h: NotNegative = 0.0
    cost_per_kw2h: NotNegative = 0.0
    ramp_kw_per_h: Positive | None = None


class Clearing(Table):
    demand: Values
    generators: list[Generator] = Field(default_factory=list)
    price_floor: Number = -0.5
    price_cap: Number = 4.0
    time_limit: Duration = dt.timedelta(seconds=60)


class Market(Table):
    day_ahead: PriceValues | None = None
    clearing: Clearing | None = None
    import_price: Values | None = None
    export_price: Values | None = None
    import_factor: Number = 1.0
    export_factor: Number = 1.0
    import_fee: Values = 0.0
    export_fee: Values = 0.0
    periods: list[Period] = Field(default_factory=list)
    surplus_price: Values | None = None
    deficit_price: Values | None = None
    imbalance_spread: NotNegative = 0.15
    carbon_kg_per_kwh: Values = 0.331
    gate_closure: TimeOfDay = dt.time(12)
    publication: TimeOfDay = dt.time(13)


def _weight(value: Any) -> Any:
    if value != "fair" and (isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1):
        raise ValueError(f'must be "fair", or a number from 0 and less than 1, not {value!r}')
    return value


class Coordinator(Table):
    kind: Literal["none", "local", "central", "admm"] = "admm"
    loss_weight: Annotated[float | Literal["fair"], PlainValidator(_weight)] = 0.5
    repair: Literal["local", "weight"] = "local"
    max_rounds: Annotated[Whole, Field(ge=1)] = 500
    margin_pu: Annotated[Number, Field(ge=0, le=0.1)] = 0.005
    margin_loading: Loss = 0.1


class Forecast(Table):
    kind: Literal["perfect", "persistence", "noise", "series"] | None = None
    error: Fraction = 0.1
    correlation: Duration = dt.timedelta(hours=2)
    update: bool = True


def _address(value: str) -> str:
    if not (found := re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]*:([0-9]{1,5})", value)) or int(found[1]) > 65535:
        raise ValueError(f'must be the host and port of the Ray head, such as "head:6379", not {value!r}')
    return value


class Execution(Table):
    backend: Literal["auto", "local", "ray"] = "auto"
    workers: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    solver: Literal["kernel", "clarabel", "osqp"] = "kernel"
    address: Annotated[str, AfterValidator(_address)] | None = None
    timeout: Duration = dt.timedelta(hours=1)


class PV(Table):
    power: Values
    inverter_kva: Positive
    min_power_factor: Fraction = 0.9
    forecast: Values | None = None


class Tier(Table):
    above_kw: NotNegative
    fee: NotNegative


class Backup(Table):
    power_kw: Positive
    cost_per_kwh: NotNegative


class Curtailable(Table):
    cost_per_kwh: NotNegative
    max_down: Duration
    min_up: Duration
    allowed: Values = 1.0


class Prosumer(Table):
    name: Name
    bus: Bus | None = None
    load: Values = 0.0
    load_forecast: Values | None = None
    power_factor: Share = 1.0
    pv: PV | None = None
    battery: Battery | None = None
    curtailable: Curtailable | None = None
    backup: Backup | None = None
    behind: Name | None = None
    import_limit_kw: NotNegative | None = None
    export_limit_kw: NotNegative | None = None
    unserved_per_kwh: NotNegative = 10.0
    tier: Tier | None = None


class FleetPV(Table):
    share: Fraction = 1.0
    size_kw: Range
    profile: Values | None = None
    min_power_factor: Fraction = 0.9


class Fleet(Table):
    load_profile: Values | None = None
    pv: FleetPV | None = None
    battery: FleetBattery | None = None


class Producer(PV):
    name: Name
    bus: Bus | None = None
    export_limit_kw: Positive | None = None
    bidding: Bidding = "deterministic"
    selection: Selection = "errors"
    past_days: Days = 10
    curves: Days = 15
    price_days: Days = 10
    imbalance_days: Days = 10
    reduce_to: Days | None = None
    warm_up: bool = False
    operation: Operation = "mpc"
    min_price: Number = 0.0
    no_bid: tuple[dt.date, ...] = ()
    battery: ProducerBattery | None = None


class FlywheelLog(Table):
    file: Path


class Substation(Table):
    name: Name
    bus: Bus | None = None
    mode: Literal["follower", "site"] = "follower"
    import_limit_kw: Positive | None = None
    export_limit_kw: NotNegative | None = None
    capacity_kwh: Positive
    power_kw: Positive
    initial_soc: Fraction = 0.0
    preset: Literal["commercial", "prototype"] = "commercial"
    round_trip: Share | None = None
    standby_per_h: NotNegative | None = None
    log: FlywheelLog | None = None
    charge_loss: Loss | None = None
    discharge_loss: Loss | None = None
    charge_standby_per_h: NotNegative | None = None
    discharge_standby_per_h: NotNegative | None = None
    objective: Objective = "lexicographic"
    secondary: bool = True
    reserve_soc: Fraction = 0.15
    reserve_from: Loss = 0.7
    horizon: Duration = dt.timedelta(hours=6)


class Scenario(Table):
    format_version: Annotated[Whole, Field(ge=1)] = FORMAT_VERSION
    currency: Name = "EUR"
    seed: Annotated[Whole, Field(ge=0)] = 0
    time: Time
    market: Market
    grid: Grid | None = None
    coordinator: Coordinator = Coordinator()
    forecast: Forecast = Forecast()
    execution: Execution = Execution()
    fleet: Fleet | None = None
    prosumers: list[Prosumer] = Field(default_factory=list)
    producers: list[Producer] = Field(default_factory=list)
    substations: list[Substation] = Field(default_factory=list)
