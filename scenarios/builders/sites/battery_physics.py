"""From a battery's keys to the physical models that its planner and its plant share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, get_args

import numpy as np

from dercosim.models.battery.ageing import TENFEN_PRICE_PER_KWH, Life, Segments, TenfenWear, fit_life, life_lost
from dercosim.models.battery.cell import CellModel, modelled_cell
from dercosim.models.battery.converter import ConverterModel, modelled_converter
from dercosim.models.battery.dynamics import BatteryDynamics, CellDynamics, InverterDynamics, LossDynamics, Taper
from dercosim.models.battery.losses import Losses, LossKind
from dercosim.models.battery.plants import BatteryPlantSpec
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.sites.fit_cache import FitCache
from dercosim.scenarios.keys.batteries import (
    LossPlanner,
    Plant,
    ProducerBattery,
    SizedStorage,
    TenfenPlanner,
    WearModel,
)
from dercosim.scenarios.readers.datasheets.cells import read_cell
from dercosim.scenarios.readers.datasheets.converters import read_converter
from dercosim.scenarios.readers.datasheets.cycle_life import read_cycle_life

_Model = TypeVar("_Model")

# Only some models read these keys, so users hear when neither planner nor plant does.
_OPTIONAL_KEYS = (
    "self_discharge_per_h",
    "quadratic_loss",
    "taper_soc",
    "cell",
    "converter",
)


class PowerLimits(NamedTuple):
    """A battery's full power, and the shares of it at which it charges and discharges."""

    full_kw: float
    charge_share: float
    discharge_share: float


def power_limits(battery: SizedStorage) -> PowerLimits:
    """The limits on a battery's own power.

    Its inverter caps it, unless PV reaches the battery past a hybrid inverter. Only the loss models allow for that, as
    the others state the battery's power as a share of its converter's rating.
    """
    has_loss_models = isinstance(battery.planner, LossPlanner) and battery.plant in get_args(LossKind)
    full_kw = battery.power_kw
    if not (battery.dc_coupled and has_loss_models):
        full_kw = min(full_kw, battery.inverter_kva or np.inf)
    return PowerLimits(
        full_kw=full_kw,
        charge_share=min(battery.charge_kw / full_kw, 1) if battery.charge_kw else battery.charge_share,
        discharge_share=min(battery.discharge_kw / full_kw, 1) if battery.discharge_kw else battery.discharge_share,
    )


class BatteryPhysics:
    """One battery's cell, converter, losses and ageing, each of which is built when it is first asked for.

    A data sheet that cannot be used gives way to a stand-in, so that the checks go on.
    """

    def __init__(self, cache: FitCache, key: str, battery: SizedStorage) -> None:
        self.cache = cache
        self.key = key  # the dotted key of the battery's table, which is "" if that is a whole document
        self.battery = battery
        self._issues = cache.inputs.issues
        self._used_keys: set[str] = set()

    def key_of(self, name: str) -> str:
        """The dotted key of one of the battery's keys."""
        return f"{self.key}.{name}".lstrip(".")

    def use(self, name: str) -> Any:
        """The value of an optional key, which from now on counts as used."""
        self._used_keys.add(name)
        return getattr(self.battery, name)

    def unused_keys(self) -> list[str]:
        """The optional keys that differ from their defaults, and that no model has used so far."""
        return [
            name
            for name in _OPTIONAL_KEYS
            if name not in self._used_keys and getattr(self.battery, name) != SizedStorage.model_fields[name].default
        ]

    def plant_spec(self) -> BatteryPlantSpec:
        """The models of the battery's plant."""
        return BatteryPlantSpec(
            store=self.dynamics(self.battery.plant),
            life=self.life,
            fades=self.battery.fade,
            segments=self._wear_segments(),
            wear_model=self._booked_wear(),
        )

    def dynamics(self, kind: Plant) -> BatteryDynamics:
        """The dynamics of one kind of plant. Batteries with the same cell, converter and taper share one object."""
        battery = self.battery
        if kind == "inverter":
            inverter = InverterDynamics(converter=self.converter, taper=self.taper)
            return self.cache.once((battery.converter, inverter.taper), lambda: inverter)
        if kind == "cell":
            cells = CellDynamics(cell=self.cell, converter=self.converter, dc_coupled=battery.dc_coupled)
            return self.cache.once((battery.cell, battery.converter, cells.dc_coupled), lambda: cells)
        return LossDynamics(self.losses(kind))

    def losses(self, kind: LossKind) -> Losses:
        """The coefficients of one of the four loss models."""
        quadratic = self.use("quadratic_loss") if kind == "quadratic" else 0
        self_discharge_per_h = self.use("self_discharge_per_h") if kind == "self-discharging" else 0
        return Losses.of(kind, self.efficiencies, quadratic, self_discharge_per_h)

    @property
    def full_power_kw(self) -> float:
        """The most power that both the battery and its inverter allow."""
        return power_limits(self.battery).full_kw

    @property
    def efficiencies(self) -> tuple[float, float]:
        """The efficiencies of charging and of discharging."""
        return self.battery.charge_efficiency, self.battery.discharge_efficiency

    @property
    def taper(self) -> Taper:
        return Taper(soc=self.use("taper_soc"), share=power_limits(self.battery).charge_share)

    @cached_property
    def cell(self) -> CellModel:
        return self._from_data_sheet("cell", read_cell, modelled_cell)

    @cached_property
    def converter(self) -> ConverterModel:
        return self._from_data_sheet("converter", read_converter, modelled_converter)

    def _from_data_sheet(
        self, name: str, read: Callable[[Any], tuple[_Model, list[str]]], make_default: Callable[[], _Model]
    ) -> _Model:
        """The model that is read from the table of this name, or the default if there is no valid table."""
        key = self.key_of(name)
        table = self.use(name)
        if table is None or table.file is None:
            self.cache.note(key, f"the default {name} is modelled, not measured")
        if table is not None:
            with self._issues.catching(key, once=True):
                model, notes = self.cache.once(table, lambda: read(table))
                self.cache.note(key, *notes)
                return model
        return make_default()

    @cached_property
    def cycle_table(self) -> tuple[Floats, Floats] | None:
        """The depths of discharge and the cycles that the battery lasts at each, if a data sheet gives them."""
        table = self.battery.cycle_life
        if table:
            with self._issues.catching(f"{self.key}.cycle_life", once=True):
                return self.cache.once(table, lambda: read_cycle_life(table.file))
        return None

    @cached_property
    def life(self) -> Life:
        """The law of the battery's cycle life, from its keys or fitted to its table."""
        battery = self.battery
        if not self.cycle_table:
            return Life(factor=battery.cycle_factor, exponent=battery.cycle_exponent, end_share=battery.end_of_life)
        depths, cycles = self.cycle_table
        life = fit_life(depths, cycles, battery.end_of_life)
        error = np.abs(life_lost(depths, life.factor, life.exponent) * cycles - 1).max()
        law = f"{life.factor:.3g}·depth^{life.exponent:.3g} of its life a cycle fits the table within {error:.1%}"
        caveat = f"it is extrapolated outside depths from {depths.min():.0%} to {depths.max():.0%}"
        self.cache.note(f"{self.key}.cycle_life", f"{law}; {caveat}")
        return life

    def _wear_segments(self) -> Segments | None:
        """The segments by which the cycles of a producer's battery are priced. Other batteries have none."""
        battery = self.battery
        if not isinstance(battery, ProducerBattery):
            return None
        life = self.life
        if life.exponent < 1 and battery.replacement_per_kwh:
            cure = "a bid needs one of at least 1; set cycle_factor and cycle_exponent instead"
            self._issues.add(f"{self.key}.cycle_life", f"fits an exponent of {life.exponent:.3g}, but {cure}")
        count = battery.segments if battery.replacement_per_kwh else 1
        return Segments.of(battery.capacity_kwh, battery.replacement_per_kwh, life.factor, life.exponent, count)

    @cached_property
    def wear_model(self) -> TenfenWear:
        """The wear of eq. 1 of Tenfen et al. 2016. The planner's table or the wear model's may state its price."""
        table = self.battery.wear_model or WearModel()
        planner = self.battery.planner
        price_key = self.key_of("wear_model.price_per_kwh")
        price_per_kwh = TENFEN_PRICE_PER_KWH
        if isinstance(planner, TenfenPlanner):
            price_per_kwh = planner.price_per_kwh
        if table.price_per_kwh is None:
            self.cache.note_euro_default(price_key, price_per_kwh, TENFEN_PRICE_PER_KWH)
        elif price_per_kwh in (TENFEN_PRICE_PER_KWH, table.price_per_kwh):
            price_per_kwh = table.price_per_kwh
        else:
            self._issues.add(price_key, f"differs from the planner's {price_per_kwh:g}; leave one of the two out")
        return TenfenWear(price_per_kwh=price_per_kwh, **table.model_dump(exclude={"kind", "price_per_kwh"}))

    def _booked_wear(self) -> TenfenWear | None:
        """The wear model whose cost the plant books. By default only the `tenfen` planner's batteries have one."""
        table = self.battery.wear_model
        kind = table.kind if table else self.battery.planner.kind
        return self.wear_model if kind == "tenfen" else None
