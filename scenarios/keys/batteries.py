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


def _path_list(value: Any) -> Any:
    return [value] if isinstance(value, str | Path) else value


Plant = Literal[LossKind, "inverter", "cell"]
Count = Annotated[Whole, Field(ge=1, le=500)]
Files = Annotated[
    tuple[Path, ...],
    Field(min_length=1),
    BeforeValidator(_path_list, json_schema_input_type=str | list[str]),
]


class _TimeLimitedPlanner(Table):
    """The key that every planner with a solver has."""

    time_limit: Duration = dt.timedelta(seconds=20)
    """The time limit of each of the planner's solves."""


class LossPlanner(_TimeLimitedPlanner):
    """A planner that models a battery as a store of energy with one of four loss models (Tziovani 2023, chapter 3)."""

    kind: LossKind = "linear"
    """The planner's model of the battery's losses."""
    form: Form = "hull"
    """How the losses are formulated: "hull" is their convex hull, "exact" uses binaries or the quadratic equality, and
    "segments" cuts quadratic losses into SOS-2 segments.
    """
    segments: Count = 20
    """The number of segments in the loss curve, when `form` is "segments"."""


class SilvaPlanner(_TimeLimitedPlanner):
    """The mixed-integer planner of Silva et al. 2022, with efficiency segments and a daily cap on wear."""

    kind: Literal["silva"] = "silva"
    """ "silva" chooses the MILP of Silva et al. 2022."""
    model: Literal["enhanced", "simple"] = "enhanced"
    """The planner's battery model: "enhanced" has two efficiency segments fitted to the `converter` and energy limits
    fitted to the `cell`, and "simple" has constant efficiencies.
    """
    objective: Literal["arbitrage", "deviation"] = "arbitrage"
    """The planner minimises either the site's own cost, or the energy by which it misses the schedule."""
    deviation_per_kwh: Positive | None = None
    """The price that the deviation objective puts on each kWh off the schedule; it is not billed. By default it is 10
    times the sum of the horizon's highest price and `wear_per_kwh`.
    """
    schedule: Values | None = None
    """The net power in kW that the deviation objective follows, with import positive. By default it is a producer's
    bid.
    """
    wear_cap: bool = True
    """Whether each local day's discharge is capped so that the battery lasts `lifetime_years`. The day's use is carried
    from step to step.
    """
    lifetime_years: Positive = 10.0
    """The life that `wear_cap` makes the battery reach."""
    tan_phi: Values | None = None
    """A series in `pu` of the reactive power that PV and batteries must inject for each kW exported. It does not bind
    where it is 0.
    """
    generation_power_factor: Share = 1.0
    """The power factor at which PV or wind runs in steps in which `tan_phi` is not 0. Batteries make up the rest of the
    reactive power.
    """


class TenfenPlanner(_TimeLimitedPlanner):
    """The mixed-integer planner of a microgrid's battery of Tenfen et al. 2016, with wear, a charging taper and a
    reserve.
    """

    kind: Literal["tenfen"] = "tenfen"
    """ "tenfen" chooses the microgrid battery of Tenfen et al. 2016."""
    wear: Wear = "quadratic"
    """The wear that the planner reckons with: "quadratic" is the battery's `wear_model`, "piecewise" its chords,
    "cycles" a price on discharge, and "none" no wear. The plant books the `wear_model` whichever it is.
    """
    price_per_kwh: NotNegative = TENFEN_PRICE_PER_KWH
    """The price of a new battery, with which wear scales, unless its `wear_model` gives one. The default is in EUR."""
    cycles: Positive = 3000.0
    """The number of cycles that the battery lasts, which sets the price on discharge when `wear` is "cycles"."""
    soc_segments: Count = 20
    """The number of chords of the wear by state of charge, when `wear` is "piecewise"."""
    charge_segments: Count = 8
    """The number of chords of the wear by charging power, when `wear` is "piecewise"."""
    taper: bool = True
    """Whether the plan allows for the fall in charging power above `taper_soc`."""
    switch_only: bool = False
    """Whether the battery must charge either with all the power that the taper allows, or not at all."""
    pulse_per_kw: NotNegative | None = None
    """The penalty on each kW of change in the discharge; it is not billed. By default it is the horizon's mean price
    per kWh over 60,000, which at 0.10 a kWh is the paper's penalty in steps of 1 min.
    """
    excess_per_kwh: NotNegative | None = None
    """The penalty on curtailed generation; it is not billed. By default it is a tenth of the horizon's mean price."""
    reserve: Duration | None = None
    """The time for which batteries must be able to carry the net load until a generator starts."""
    load_error: Fraction = 0.05
    """The error of the load's forecast that the `reserve` covers as well, as a share of the load."""
    generation_error: Fraction = 0.1
    """The error of the generation's forecast that the `reserve` covers as well, as a share of the generation."""


class AaslidPlanner(_TimeLimitedPlanner):
    """The planner of Aaslid et al. 2020, which models the battery's cells and its converter."""

    kind: Literal["aaslid"] = "aaslid"
    """ "aaslid" chooses the models of Aaslid et al. 2020."""
    model: Literal["charge", "energy"] = "charge"
    """The planner's battery model: "charge" is the paper's IVQ model, on the splines of the `cell` and the `converter`,
    and "energy" is its PE model, with constant efficiencies and a quadratic converter.
    """
    rule: Rule = "trapezoidal"
    """The integration rule, which says where in a step the charge model reads the cell's voltage."""
    end_value_per_kwh: Positive | None = None
    """The value of energy at the end of the horizon, in place of `final_soc`. A kWh is worth this much when the battery
    is empty, falling to 0 when it is full.
    """
    hold: Duration | None = None
    """The length of the stretches of the local clock through which the site's net power stays level."""
    fine: Duration | None = None
    """The time ahead beyond which the charge model plans in steps of `coarse_step`."""
    coarse_step: Duration = dt.timedelta(hours=1)
    """The length of the charge model's steps beyond `fine`."""


def _levels(levels: tuple[float, ...]) -> tuple[float, ...]:
    if 0 not in levels or max(map(abs, levels)) > 1 or len(levels) > 101:
        raise ValueError("must be at most 101 shares of power_kw from -1 to 1, one of them 0, such as [-1, 0, 0.5, 1]")
    return tuple(sorted(set(levels)))


class AbugchemPlanner(Table):
    """The planner of Abugchem et al. 2022, a dynamic programme that chooses among a few levels of power."""

    kind: Literal["abugchem"] = "abugchem"
    """ "abugchem" chooses the dynamic programme of Abugchem et al. 2022."""
    levels: Annotated[tuple[Number, ...], AfterValidator(_levels)] = (-1.0, 0.0, 1.0)
    """The powers that the battery may take, as shares of `power_kw`."""
    switch_cost: NotNegative = 0.0
    """The cost of each change from one level of power to another."""
    carbon_per_kg: NotNegative = 0.0
    """A price on the emissions of imports, which steers the plan and is not billed."""
    states: Annotated[Whole, Field(ge=10, le=100_000)] = 1000
    """The least number of states into which the capacity is cut. More are used if the smallest level needs them."""
    dynamics: Plant = "linear"
    """The plant model by which the planner predicts the battery. A level that this model cannot hold for a whole step
    is ruled out.
    """


_BuiltInPlanner = LossPlanner | SilvaPlanner | TenfenPlanner | AaslidPlanner | AbugchemPlanner
# The table of each built-in planner, by each of its kinds.
PLANNERS = {
    kind: table for table in get_args(_BuiltInPlanner) for kind in get_args(table.model_fields["kind"].annotation)
}


class OwnPlanner(_TimeLimitedPlanner):
    """A battery planner of your own, and the parameters with which it is made."""

    kind: Annotated[Kind, PlainValidator(kind_validator("planners"))]
    """Your own planner, as "module:Class" or by the name of its entry point."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the constructor of your planner's class."""


AnyPlanner = _BuiltInPlanner | OwnPlanner


def _planner(value: Any) -> Any:
    """The planner's table for the value of `planner`. A kind's name stands for its table with every default."""
    if isinstance(value, AnyPlanner):
        return value.model_copy(update={"kind": value.kind})  # the kind counts as stated
    table = value if isinstance(value, dict) else {"kind": value}
    if "kind" not in table:
        raise ValueError(f"needs a `kind` beside its other keys; {suggest('', PLANNERS)}")
    check_kind = kind_validator("planners", list(PLANNERS))
    table_class = PLANNERS.get(check_kind(table["kind"]), OwnPlanner)
    return table_class.model_validate(table)


class Cell(Table):
    """A battery's cell: its tests and its limits. Without files it is the modelled cell."""

    file: Files | None = None
    """The path of a file with tests of the cell, or a list of such paths."""
    smoothing: Positive = 0.01
    """The squared error, in V², that the spline may leave on 30 samples of each test."""
    capacity_ah: Positive | None = None
    """The cell's capacity, by default the charge that the tests cover."""
    min_voltage_v: Positive | None = None
    """The cell's lowest allowed voltage, by default the lowest in the tests."""
    max_voltage_v: Positive | None = None
    """The cell's highest allowed voltage, by default the highest in the tests."""
    max_charge_a: Positive | None = None
    """The cell's largest allowed charging current, by default the largest in the tests."""
    max_discharge_a: Positive | None = None
    """The cell's largest allowed discharging current, by default the largest in the tests."""


class Converter(Table):
    """A battery's converter, as a data sheet describes it."""

    file: Path
    """The path of a file with the converter's efficiency curve."""
    name: str | None = None
    """The name of the inverter, if `file` is the CEC list of inverters."""


class CycleLife(Table):
    """A battery's cycle life, as a data sheet gives it."""

    file: Path
    """The path of a table of the number of cycles that the battery lasts, by depth of discharge."""


_PUBLISHED_WEAR = TenfenWear()  # Table 1 of Tenfen et al. 2016


class WearModel(Table):
    """The cost of a battery's wear by its state of charge and its power, after eq. 1 of Tenfen et al. 2016. Its four
    costs are those of a battery whose price is 400 a kWh.
    """

    kind: Literal["tenfen", "none"] = "tenfen"
    """The plant books this wear as part of `wear_cost`, unless the kind is "none"."""
    price_per_kwh: NotNegative | None = None
    """The price of a new battery. The four costs are multiplied by this price over 400. By default it is the `tenfen`
    planner's, or else 400, which is in EUR.
    """
    best_soc: Fraction = _PUBLISHED_WEAR.best_soc
    """The state of charge at which a resting battery does not wear (the paper's AB)."""
    soc_cost_per_kwh_h: NotNegative = _PUBLISHED_WEAR.soc_cost_per_kwh_h
    """Each kWh of capacity costs this much an hour, times the square of the distance from `best_soc` (BB)."""
    discharge_cost_per_kwh: NotNegative = _PUBLISHED_WEAR.discharge_cost_per_kwh
    """Each kWh that the battery delivers costs this much (FB)."""
    charge_cost_per_kwh: NotNegative = _PUBLISHED_WEAR.charge_cost_per_kwh
    """Each kWh that the battery draws costs this much (GB)."""
    fast_charge_cost_per_kwh: NotNegative = _PUBLISHED_WEAR.fast_charge_cost_per_kwh
    """Each kWh that the battery draws also costs this much, times the charging power over the capacity (HB)."""


def _wear_model(value: Any) -> Any:
    """A kind's name stands for its table with every default."""
    return {"kind": value} if isinstance(value, str) else value


class Storage(Table):
    """The keys that every battery has, whatever its size and the price of its wear."""

    planner: Annotated[AnyPlanner, PlainValidator(_planner, json_schema_input_type=str | AnyPlanner)] = LossPlanner()
    """The model by which the battery's set-points are chosen: a kind's name, or a table with `kind` and that kind's
    keys.
    """
    plant: Plant = "linear"
    """The model of what the battery really does with its set-points."""
    min_power_factor: Fraction = 0.9
    """The lowest power factor of the battery's inverter. Its reactive power is at most kVA·sin(acos of this), so 1
    allows none.
    """
    charge_efficiency: Share = 0.96
    """The share of the AC energy drawn that is stored, in models with linear losses. It includes the converter."""
    discharge_efficiency: Share = 0.96
    """The share of the energy taken from the store that is delivered as AC, in models with linear losses."""
    min_soc: Fraction = 0.1
    """The lowest state of charge, as a share of the capacity."""
    max_soc: Fraction = 1.0
    """The highest state of charge, as a share of the capacity."""
    initial_soc: Fraction = 0.5
    """The state of charge as the run starts."""
    final_soc: Fraction | None = None
    """The lowest state of charge at the end of each horizon, by default `initial_soc`."""
    self_discharge_per_h: Loss = 0.001
    """The share of the stored energy that self-discharging models lose in an hour."""
    quadratic_loss: Annotated[Number, Field(ge=0, lt=0.5)] = 0.06
    """The share of the rated power that quadratic models lose at that power."""
    taper_soc: Loss = 0.7
    """The state of charge from which the largest charging power falls in a line, to 0 when the battery is full."""
    charge_share: Share = 1.0
    """The share of its full power at which the battery can charge. Models with a taper lower it from `taper_soc`."""
    discharge_share: Share = 1.0
    """The share of its full power at which the battery can discharge."""
    grid_charging: bool = True
    """Whether the battery may charge from the grid. If not, it never draws more than the site's own PV generates."""
    dc_coupled: bool = False
    """Whether the site's PV shares the battery's converter, a hybrid inverter whose rating is `inverter_kva`. PV above
    that rating can still charge the battery. The site then gives no reactive power.
    """
    cell: Cell | None = None
    """The tests and limits of the battery's cell. By default the cell is a modelled one."""
    converter: Converter | None = None
    """The efficiency curve of the battery's converter. By default the converter is a modelled one."""
    wear_model: Annotated[
        WearModel | None,
        BeforeValidator(_wear_model, json_schema_input_type=Literal["tenfen", "none"] | WearModel | None),
    ] = None
    """The wear by state of charge and power that the plant books: a kind's name, or a table of its keys. By default
    it is "tenfen" under the `tenfen` planner, and "none" under any other.
    """
    cycle_life: CycleLife | None = None
    """A table of cycles by depth, to which the life is fitted in place of `cycle_factor` and `cycle_exponent`."""
    cycle_factor: NotNegative = 5.24e-4
    """The factor in the share of its life that the battery uses in a cycle of depth d, which is factor·d^exponent."""
    cycle_exponent: Annotated[Number, Field(ge=1)] = 2.03
    """The exponent in the share of its life that the battery uses in a cycle of depth d, which is factor·d^exponent."""
    end_of_life: Annotated[Number, Field(gt=0, lt=1)] = 0.8
    """The share of the battery's capacity that is left when its life is used."""
    fade: bool = False
    """Whether the capacity shrinks toward `end_of_life` as the life is used. It is updated every 24 h."""


class SizedStorage(Storage):
    """The keys of a battery whose capacity and power are stated."""

    capacity_kwh: NotNegative
    """The battery's capacity when new. With 0 the site has no battery."""
    power_kw: NotNegative
    """The battery's full power, unless its inverter allows less. With 0 the site has no battery."""
    charge_kw: Positive | None = None
    """The most that the battery charges, if that is less than `power_kw`. It takes the place of `charge_share`."""
    discharge_kw: Positive | None = None
    """The most that the battery discharges, if that is less than `power_kw`. It takes the place of
    `discharge_share`.
    """
    inverter_kva: Positive | None = None
    """The rating of the battery's inverter, by default `power_kw`."""


def has_size(battery: SizedStorage) -> bool:
    """Whether there is a battery. Size 0 stands for none, so that a sweep of sizes can include that case."""
    return battery.capacity_kwh > 0 and battery.power_kw > 0


def require_size(battery: SizedStorage) -> SizedStorage:
    """Refuse a battery of size 0, in a study that needs a battery."""
    if not has_size(battery):
        raise ValueError("this study needs a battery; make capacity_kwh and power_kw greater than 0")
    return battery


class PricedStorage(Storage):
    """The keys of a battery whose wear is priced by its discharge and its power."""

    wear_per_kwh: NotNegative = 0.0
    """The cost of wear for each kWh discharged."""
    wear_per_kw2h: NotNegative = 0.0
    """The cost of wear for an hour, for each kW² of the square of the battery's power."""


class Battery(PricedStorage, SizedStorage):
    """A prosumer's battery: its size, its limits, the price of its wear, and its planner and plant."""


class ProducerBattery(SizedStorage):
    """A producer's battery, whose wear is priced by the depth of its cycles."""

    replacement_per_kwh: NotNegative = 0.0
    """The cost of a new battery, per kWh of capacity."""
    segments: Count = 50
    """The number of segments into which the battery's cycle-life curve is cut."""


class FleetBattery(PricedStorage):
    """The `[fleet.battery]` table: which of a fleet's sites have a battery, how large it is, and how it is modelled."""

    share: Fraction = 1.0
    """The share of the sites with PV that have a battery, or of all sites if the fleet has no PV."""
    capacity_kwh: Range | None = None
    """The capacity of each battery: one number, or a range from which sizes are drawn evenly. With 0 no site has a
    battery. By default it is [8, 16].
    """
    hours: Positive = 2.0
    """The capacity of each battery divided by its power."""
