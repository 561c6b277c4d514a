"""The keys of a battery: what it is, and which planner and plant model it."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from dercosim.agents.planners.loss_models import Form
from dercosim.agents.planners.milp_tenfen import Wear
from dercosim.agents.planners.nlp_aaslid import Rule
from dercosim.models.battery.ageing import TENFEN_PRICE_PER_KWH, TenfenWear
from dercosim.models.battery.losses import LossKind
from dercosim.scenarios.keys.fields import (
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
from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.errors import suggest
from dercosim.scenarios.loading.kinds import Kind, kind_validator

Plant = Literal[LossKind, "inverter", "cell"]
Count = Annotated[Whole, Field(ge=1, le=500)]
Files = Annotated[
    tuple[Path, ...],
    Field(min_length=1),
    BeforeValidator(lambda v: [v] if isinstance(v, str | Path) else v, json_schema_input_type=str | list[str]),
]


class _Planner(Table):
    time_limit: Duration = dt.timedelta(seconds=20)
    """Of each solve."""


class LossPlanner(_Planner):
    kind: LossKind = "linear"
    """Its model of losses."""
    form: Form = "hull"
    """The convex hull; binaries or the quadratic equality; or quadratic losses as SOS-2 segments."""
    segments: Count = 20
    """How many."""


class SilvaPlanner(_Planner):
    kind: Literal["silva"] = "silva"
    """The MILP of Silva et al. 2022."""
    model: Literal["enhanced", "simple"] = "enhanced"
    """Two efficiency segments fitted to the `converter` and energy limits fitted to the `cell`; or constant
    efficiencies.
    """
    objective: Literal["arbitrage", "deviation"] = "arbitrage"
    """The planner minimises either the site's own cost, or the energy by which it misses the schedule."""
    deviation_per_kwh: Positive | None = None
    """The price that the deviation objective puts on each kWh off the schedule; it is not billed. By default it is 10
    times the sum of the horizon's highest price and `wear_per_kwh`.
    """
    schedule: Values | None = None
    """Net power in kW, with import positive; by default a producer's bid."""
    wear_cap: bool = True
    """Caps each local day's discharge so that the battery lasts. The day's use is carried from step to step."""
    lifetime_years: Positive = 10.0
    """For how long."""
    tan_phi: Values | None = None
    """In `pu`. Where it is not 0, PV and batteries inject this much reactive power for each kW exported."""
    generation_power_factor: Share = 1.0
    """At which PV or wind runs in those steps; batteries make up the rest."""


class TenfenPlanner(_Planner):
    kind: Literal["tenfen"] = "tenfen"
    """The microgrid battery of Tenfen et al. 2016."""
    wear: Wear = "quadratic"
    """The wear that the planner reckons with: the battery's `wear_model`, its chords, a price on discharge, or none.
    The plant books the `wear_model` whichever it is.
    """
    price_per_kwh: NotNegative = TENFEN_PRICE_PER_KWH
    """The price of a new battery, with which wear scales, unless its `wear_model` gives one. The default is in EUR."""
    cycles: Positive = 3000.0
    """How many it lasts."""
    soc_segments: Count = 20
    """Of the chords."""
    charge_segments: Count = 8
    """Of the chords."""
    taper: bool = True
    """Plan with the taper."""
    switch_only: bool = False
    """It charges at all that the taper allows, or not at all."""
    pulse_per_kw: NotNegative | None = None
    """The penalty on each kW of change in the discharge; it is not billed. By default it is the horizon's mean price
    per kWh over 60,000, which at 0.10 a kWh is the paper's penalty in steps of 1 min.
    """
    excess_per_kwh: NotNegative | None = None
    """The penalty on curtailed generation; it is not billed. By default it is a tenth of the horizon's mean price."""
    reserve: Duration | None = None
    """For how long batteries must be able to carry the net load until a generator starts."""
    load_error: Fraction = 0.05
    """A share that the reserve covers as well."""
    generation_error: Fraction = 0.1
    """A share that the reserve covers as well."""


class AaslidPlanner(_Planner):
    kind: Literal["aaslid"] = "aaslid"
    """The models of Aaslid et al. 2020."""
    model: Literal["charge", "energy"] = "charge"
    """Their IVQ model, on the `cell`'s and `converter`'s splines; or their PE model, with constant efficiencies and
    a quadratic converter.
    """
    rule: Rule = "trapezoidal"
    """Where in a step the voltage is read."""
    end_value_per_kwh: Positive | None = None
    """In place of `final_soc`, energy at the end is worth this when empty, falling to 0 when full."""
    hold: Duration | None = None
    """Net power stays level through each such stretch of the local clock."""
    fine: Duration | None = None
    """Beyond it, the charge model plans in longer steps."""
    coarse_step: Duration = dt.timedelta(hours=1)
    """Those steps."""


def _levels(levels: tuple[float, ...]) -> tuple[float, ...]:
    if 0 not in levels or max(map(abs, levels)) > 1 or len(levels) > 101:
        raise ValueError("must be at most 101 shares of power_kw from -1 to 1, one of them 0, such as [-1, 0, 0.5, 1]")
    return tuple(sorted(set(levels)))


class AbugchemPlanner(Table):
    kind: Literal["abugchem"] = "abugchem"
    """The dynamic programme of Abugchem et al. 2022."""
    levels: Annotated[tuple[Number, ...], AfterValidator(_levels)] = (-1.0, 0.0, 1.0)
    """The powers allowed, as shares of `power_kw`."""
    switch_cost: NotNegative = 0.0
    """Of each change of level."""
    carbon_per_kg: NotNegative = 0.0
    """A price on the emissions of imports, which steers the plan and is not billed."""
    states: Annotated[Whole, Field(ge=10, le=100_000)] = 1000
    """The least number of states into which the capacity is cut. More are used if the smallest level needs them."""
    dynamics: Plant = "linear"
    """Any plant. A level that it cannot hold for a whole step is ruled out."""


_BuiltIn = LossPlanner | SilvaPlanner | TenfenPlanner | AaslidPlanner | AbugchemPlanner
PLANNERS = {kind: table for table in get_args(_BuiltIn) for kind in get_args(table.model_fields["kind"].annotation)}


class OwnPlanner(_Planner):
    kind: Annotated[Kind, PlainValidator(kind_validator("planners"))]
    """Your own, as "module:Class" or by its entry point."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """With which it is made."""


AnyPlanner = _BuiltIn | OwnPlanner


def _planner(value: Any) -> Any:
    """A kind's name stands for its table with every default."""
    if isinstance(value, AnyPlanner):
        return value.model_copy(update={"kind": value.kind})  # the kind counts as stated
    table = value if isinstance(value, dict) else {"kind": value}
    if "kind" not in table:
        raise ValueError(f"needs a `kind` beside its other keys; {suggest('', PLANNERS)}")
    return PLANNERS.get(kind_validator("planners", list(PLANNERS))(table["kind"]), OwnPlanner).model_validate(table)


class Cell(Table):
    """Tests of a cell, and its limits. Without files it is the modelled cell."""

    file: Files | None = None
    """Tests of the cell: one file or a list."""
    smoothing: Positive = 0.01
    """The squared error, in V², that the spline may leave on 30 samples of each test."""
    capacity_ah: Positive | None = None
    """By default what the tests cover."""
    min_voltage_v: Positive | None = None
    """By default the tests' extreme."""
    max_voltage_v: Positive | None = None
    """By default the tests' extreme."""
    max_charge_a: Positive | None = None
    """By default the tests' extreme."""
    max_discharge_a: Positive | None = None
    """By default the tests' extreme."""


class Converter(Table):
    file: Path
    """Its efficiency curve."""
    name: str | None = None
    """Of the inverter, in the CEC list."""


class CycleLife(Table):
    file: Path
    """Cycles by depth."""


_TABLE_1 = TenfenWear()


class WearModel(Table):
    """Eq. 1 of Tenfen et al. 2016. Its four costs are those of a battery whose price is 400 a kWh."""

    kind: Literal["tenfen", "none"] = "tenfen"
    """The plant books this wear as part of `wear_cost`, unless the kind is "none"."""
    price_per_kwh: NotNegative | None = None
    """The price of a new battery. The four costs are multiplied by this price over 400. By default it is the `tenfen`
    planner's, or else 400, which is in EUR.
    """
    best_soc: Fraction = _TABLE_1.best_soc
    """The state of charge at which a resting battery does not wear (the paper's AB)."""
    soc_cost_per_kwh_h: NotNegative = _TABLE_1.soc_cost_per_kwh_h
    """Each kWh of capacity costs this much an hour, times the square of the distance from `best_soc` (BB)."""
    discharge_cost_per_kwh: NotNegative = _TABLE_1.discharge_cost_per_kwh
    """Each kWh that the battery delivers costs this much (FB)."""
    charge_cost_per_kwh: NotNegative = _TABLE_1.charge_cost_per_kwh
    """Each kWh that the battery draws costs this much (GB)."""
    fast_charge_cost_per_kwh: NotNegative = _TABLE_1.fast_charge_cost_per_kwh
    """Each kWh that the battery draws also costs this much, times the charging power over the capacity (HB)."""


def _wear_model(value: Any) -> Any:
    """A kind's name stands for its table with every default."""
    return {"kind": value} if isinstance(value, str) else value


class Storage(Table):
    """What every battery states, whatever its size and the price of its wear."""

    planner: Annotated[AnyPlanner, PlainValidator(_planner, json_schema_input_type=str | AnyPlanner)] = LossPlanner()
    """How its set-points are chosen: a kind's name, or a table with `kind` and that kind's keys."""
    plant: Plant = "linear"
    """What it then really does."""
    min_power_factor: Fraction = 0.9
    """As for PV."""
    charge_efficiency: Share = 0.96
    """The share of the AC energy drawn that is stored, in models with linear losses. It includes the converter."""
    discharge_efficiency: Share = 0.96
    """The share of the energy taken from the store that is delivered as AC, in models with linear losses."""
    min_soc: Fraction = 0.1
    """A share of the capacity."""
    max_soc: Fraction = 1.0
    """A share of the capacity."""
    initial_soc: Fraction = 0.5
    """As the run starts."""
    final_soc: Fraction | None = None
    """A floor at the end of each horizon; by default `initial_soc`."""
    self_discharge_per_h: Loss = 0.001
    """The share of the stored energy that self-discharging models lose."""
    quadratic_loss: Annotated[Number, Field(ge=0, lt=0.5)] = 0.06
    """The share of the rated power that quadratic models lose at that power."""
    taper_soc: Loss = 0.7
    """From here the most that it charges falls in a line, to 0 when full."""
    charge_share: Share = 1.0
    """Of `power_kw`, at which it charges until then."""
    dc_coupled: bool = False
    """The site's PV shares the battery's converter, of `inverter_kva`. The site then gives no reactive power."""
    cell: Cell | None = None
    """By default a modelled one."""
    converter: Converter | None = None
    """By default a modelled one."""
    wear_model: Annotated[
        WearModel | None,
        BeforeValidator(_wear_model, json_schema_input_type=Literal["tenfen", "none"] | WearModel | None),
    ] = None
    """The wear by state of charge and power that the plant books: a kind's name, or a table of its keys. By default
    it is "tenfen" under the `tenfen` planner, and "none" under any other.
    """
    cycle_life: CycleLife | None = None
    """A table to which the next two are fitted instead."""
    cycle_factor: NotNegative = 5.24e-4
    """A cycle of depth d uses factor·d^exponent of its life."""
    cycle_exponent: Annotated[Number, Field(ge=1)] = 2.03
    """That exponent."""
    end_of_life: Annotated[Number, Field(gt=0, lt=1)] = 0.8
    """The share of its capacity that is left when its life is used."""
    fade: bool = False
    """Its capacity shrinks toward that every 24 h."""


class SizedStorage(Storage):
    capacity_kwh: NotNegative
    """The capacity when new. With 0 the site has no battery."""
    power_kw: NotNegative
    """The most that it charges or discharges. With 0 the site has no battery."""
    inverter_kva: Positive | None = None
    """By default `power_kw`."""


def has_size(battery: SizedStorage) -> bool:
    """A battery of size 0 stands for none, so that a sweep of sizes can include that case."""
    return battery.capacity_kwh > 0 and battery.power_kw > 0


def require_size(battery: SizedStorage) -> SizedStorage:
    if not has_size(battery):
        raise ValueError("this study needs a battery; make capacity_kwh and power_kw greater than 0")
    return battery


class PricedStorage(Storage):
    wear_per_kwh: NotNegative = 0.0
    """The cost of each kWh discharged."""
    wear_per_kw2h: NotNegative = 0.0
    """The cost of the square of the power, for an hour."""


class Battery(PricedStorage, SizedStorage):
    pass


class ProducerBattery(SizedStorage):
    replacement_per_kwh: NotNegative = 0.0
    """The cost of a new battery, per kWh of capacity."""
    segments: Count = 50
    """Into which its cycle-life curve is cut."""


class FleetBattery(PricedStorage):
    share: Fraction = 1.0
    """Of the sites with PV, or of all if the fleet has none."""
    capacity_kwh: Range
    """One number, or a range from which sizes are drawn evenly. With 0 no site has a battery."""
    hours: Positive = 2.0
    """Power is capacity over this."""
