"""The keys of a battery: what it is, and which planner and plant model it. docs/batteries.md describes them."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from dercosim.agents.planning.aaslid import Rule
from dercosim.agents.planning.losses import Form
from dercosim.agents.planning.tenfen import Wear
from dercosim.models.losses import LossKind
from dercosim.scenarios.errors import suggest
from dercosim.scenarios.fields import (
    Duration,
    Fraction,
    Loss,
    NotNegative,
    Number,
    Positive,
    Range,
    Share,
    Table,
    Whole,
)
from dercosim.scenarios.sources import Values

Plant = Literal[LossKind, "inverter", "cell"]
Count = Annotated[Whole, Field(ge=1, le=500)]
Files = Annotated[
    tuple[Path, ...], Field(min_length=1), BeforeValidator(lambda v: [v] if isinstance(v, str | Path) else v)
]


class _Planner(Table):
    time_limit: Duration = dt.timedelta(seconds=20)


class LossPlanner(_Planner):
    kind: LossKind = "linear"
    form: Form = "hull"
    segments: Count = 20


class SilvaPlanner(_Planner):
    kind: Literal["silva"] = "silva"
    model: Literal["enhanced", "simple"] = "enhanced"
    objective: Literal["arbitrage", "deviation"] = "arbitrage"
    schedule: Values | None = None
    wear_cap: bool = True
    lifetime_years: Positive = 10.0
    tan_phi: Values | None = None
    generation_power_factor: Share = 1.0


class TenfenPlanner(_Planner):
    kind: Literal["tenfen"] = "tenfen"
    wear: Wear = "quadratic"
    price_per_kwh: NotNegative = 400.0
    cycles: Positive = 3000.0
    soc_segments: Count = 20
    charge_segments: Count = 8
    taper: bool = True
    switch_only: bool = False
    pulse_per_kw: NotNegative = 1e-4 / 60
    excess_per_kwh: NotNegative = 0.01
    reserve: Duration | None = None
    load_error: Fraction = 0.05
    generation_error: Fraction = 0.1


class AaslidPlanner(_Planner):
    kind: Literal["aaslid"] = "aaslid"
    model: Literal["charge", "energy"] = "charge"
    rule: Rule = "trapezoidal"
    end_value_per_kwh: Positive | None = None
    hold: Duration | None = None
    fine: Duration | None = None
    coarse_step: Duration = dt.timedelta(hours=1)


def _levels(levels: tuple[float, ...]) -> tuple[float, ...]:
    if 0 not in levels or max(map(abs, levels)) > 1 or len(levels) > 101:
        raise ValueError("must be at most 101 shares of power_kw from -1 to 1, one of them 0, such as [-1, 0, 0.5, 1]")
    return tuple(sorted(set(levels)))


class AbugchemPlanner(Table):
    kind: Literal["abugchem"] = "abugchem"
    levels: Annotated[tuple[Number, ...], AfterValidator(_levels)] = (-1.0, 0.0, 1.0)
    switch_cost: NotNegative = 0.0
    carbon_per_kg: NotNegative = 0.0
    states: Annotated[Whole, Field(ge=10, le=100_000)] = 1000
    dynamics: Plant = "linear"


AnyPlanner = LossPlanner | SilvaPlanner | TenfenPlanner | AaslidPlanner | AbugchemPlanner
PLANNERS = {kind: table for table in get_args(AnyPlanner) for kind in get_args(table.model_fields["kind"].annotation)}


def _planner(value: Any) -> Any:
    """A kind's name stands for its table with every default."""
    if isinstance(value, AnyPlanner):
        return value.model_copy(update={"kind": value.kind})  # the kind counts as stated
    table = value if isinstance(value, dict) else {"kind": value}
    if "kind" not in table:
        raise ValueError(f"needs a `kind` beside its other keys; {suggest('', PLANNERS)}")
    if not isinstance(table["kind"], str) or table["kind"] not in PLANNERS:
        raise ValueError(f"{table['kind']!r:.60} is no kind of planner; {suggest(table['kind'], PLANNERS)}")
    return PLANNERS[table["kind"]].model_validate(table)


class Cell(Table):
    """Tests of a cell, and its limits. Without files it is the modelled cell."""

    file: Files | None = None
    smoothing: Positive = 0.01
    capacity_ah: Positive | None = None
    min_voltage_v: Positive | None = None
    max_voltage_v: Positive | None = None
    max_charge_a: Positive | None = None
    max_discharge_a: Positive | None = None


class Converter(Table):
    file: Path
    name: str | None = None


class CycleLife(Table):
    file: Path


class Storage(Table):
    """What every battery states, whatever its size and the price of its wear."""

    planner: Annotated[AnyPlanner, PlainValidator(_planner)] = LossPlanner()
    plant: Plant = "linear"
    min_power_factor: Fraction = 0.9
    charge_efficiency: Share = 0.96
    discharge_efficiency: Share = 0.96
    min_soc: Fraction = 0.1
    max_soc: Fraction = 1.0
    initial_soc: Fraction = 0.5
    final_soc: Fraction | None = None
    self_discharge_per_h: Loss = 0.001
    quadratic_loss: Annotated[Number, Field(ge=0, lt=0.5)] = 0.06
    taper_soc: Loss = 0.7
    charge_share: Share = 1.0
    dc_coupled: bool = False
    cell: Cell | None = None
    converter: Converter | None = None
    cycle_life: CycleLife | None = None
    cycle_factor: NotNegative = 5.24e-4
    cycle_exponent: Annotated[Number, Field(ge=1)] = 2.03
    end_of_life: Annotated[Number, Field(gt=0, lt=1)] = 0.8
    fade: bool = False


class SizedStorage(Storage):
    capacity_kwh: Positive
    power_kw: Positive
    inverter_kva: Positive | None = None


class PricedStorage(Storage):
    wear_per_kwh: NotNegative = 0.0
    wear_per_kw2h: NotNegative = 0.0


class Battery(PricedStorage, SizedStorage):
    pass


class ProducerBattery(SizedStorage):
    replacement_per_kwh: NotNegative = 0.0
    segments: Count = 50


class FleetBattery(PricedStorage):
    share: Fraction = 1.0
    capacity_kwh: Range
    hours: Positive = 2.0
