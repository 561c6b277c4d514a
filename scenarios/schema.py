"""The scenario, as a TOML file states it and as Python builds it. docs/scenario.md describes every key."""

import datetime as dt
from typing import Annotated, Literal

from pydantic import Field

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


class Time(Table):
    start: Moment
    zone: Zone = "UTC"
    duration: Duration = dt.timedelta(hours=24)
    step: Duration = dt.timedelta(minutes=15)
    horizon: Duration = dt.timedelta(hours=24)
    mpc_step: Duration | None = None
    secondary_step: Duration = dt.timedelta(seconds=30)


class Market(Table):
    day_ahead: PriceValues
    import_fee: Values = 0.0
    import_price: Values | None = None
    export_price: Values | None = None
    surplus_price: Values | None = None
    deficit_price: Values | None = None
    carbon_kg_per_kwh: Values = 0.331
    imbalance_spread: NotNegative = 0.15
    gate_closure: TimeOfDay = dt.time(12)
    publication: TimeOfDay = dt.time(13)


class Coordinator(Table):
    kind: Literal["none", "local", "central", "admm"] = "admm"
    loss_weight: Loss = 0.5
    max_rounds: Annotated[Whole, Field(ge=1)] = 500
    margin_pu: Annotated[Number, Field(ge=0, le=0.1)] = 0.005
    margin_loading: Loss = 0.1


class Forecast(Table):
    kind: Literal["perfect", "persistence", "noise", "series"] | None = None
    error: Fraction = 0.1
    correlation: Duration = dt.timedelta(hours=2)
    update: bool = True


class Execution(Table):
    backend: Literal["auto", "local", "ray"] = "auto"
    workers: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    solver: Literal["kernel", "clarabel", "osqp"] = "kernel"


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
    bidding: Literal["deterministic", "stochastic"] = "deterministic"
    past_days: Annotated[Whole, Field(ge=1, le=365)] = 10
    battery: ProducerBattery | None = None


class Substation(Table):
    name: Name
    bus: Bus | None = None
    mode: Literal["follower", "site"] = "follower"
    import_limit_kw: Positive | None = None
    export_limit_kw: NotNegative | None = None
    capacity_kwh: Positive
    power_kw: Positive
    initial_soc: Fraction = 0.0
    charge_loss: Loss = 0.075
    discharge_loss: Loss = 0.075
    charge_standby_per_h: NotNegative = 0.2
    discharge_standby_per_h: NotNegative = 0.2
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
