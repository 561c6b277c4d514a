"""From a battery's keys to its planner and its plant."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dercosim.agents.optimisation.algebra.model import extra
from dercosim.agents.planners import dp_abugchem, loss_models, milp_silva, milp_tenfen, nlp_aaslid
from dercosim.agents.plugins.guard import PluginError
from dercosim.agents.plugins.planner import PluginPlanner
from dercosim.agents.site.general.premises import Planner, SiteConstraint
from dercosim.models.battery.ageing import TENFEN_PRICE_PER_KWH, Life, Segments, TenfenWear, fit_life, life_lost
from dercosim.models.battery.cell import CellModel, modelled_cell
from dercosim.models.battery.converter import ConverterModel, modelled_converter
from dercosim.models.battery.dynamics import BatteryDynamics, CellStore, InverterStore, LossStore, Taper
from dercosim.models.battery.losses import Losses, LossKind
from dercosim.models.battery.plants import BatteryPlantSpec
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.keys import batteries
from dercosim.scenarios.keys.batteries import Plant, ProducerBattery, SizedStorage
from dercosim.scenarios.keys.fields import Duration, seconds
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.datasheets.cells import read_cell
from dercosim.scenarios.readers.datasheets.converters import read_converter
from dercosim.scenarios.readers.datasheets.cycle_life import read_cycle_life

_Made = TypeVar("_Made")

# Keys that only some models read, so that users hear when neither planner nor plant does.
_OPTIONAL = "self_discharge_per_h", "quadratic_loss", "taper_soc", "charge_share", "dc_coupled", "cell", "converter"


@dataclass(frozen=True)
class BatteryModels:
    planner: Planner
    site_constraints: tuple[SiteConstraint, ...]
    build: BatteryPlantSpec
    is_standard: bool  # the standard site's problem and kernel describe it

    @property
    def daily_drain_kwh(self) -> float:
        """The most energy that the planner takes from the store in one local day."""
        if isinstance(self.planner, milp_silva.SilvaMilpPlanner):
            return self.planner.daily_drain_kwh
        return np.inf


class ModelCache:
    """Reads and fits each table once."""

    def __init__(self, inputs: Inputs, carbon_kg_per_kwh: Floats) -> None:
        self.inputs, self.carbon_kg_per_kwh = inputs, carbon_kg_per_kwh
        self._made: dict[Hashable, Any] = {}
        self._remarks: dict[str, list[str]] = {}

    @property
    def notes(self) -> list[str]:
        return [
            f"{keys[0]}{f' (and {len(keys) - 1} more)' * (len(keys) > 1)}: {remark}"
            for remark, keys in self._remarks.items()
        ]

    def remark(self, key: str, *remarks: str) -> None:
        for remark in remarks:
            if key not in (keys := self._remarks.setdefault(remark, [])):
                keys.append(key)

    def note_euro_default(self, key: str, value: float, default: float) -> None:
        """Say so if a cost was left at its default, which is in euros, under another currency."""
        currency = self.inputs.currency
        if value == default and currency.upper() not in ("EUR", "€"):
            self.remark(
                key, f"its default of {default:g} is a sum in EUR, and is not converted; state it in {currency}"
            )

    def once(self, identity: Hashable, make: Callable[[], _Made]) -> _Made:
        if identity not in self._made:
            try:
                self._made[identity] = make()
            except InvalidInput as invalid:
                self._made[identity] = invalid
        if isinstance(self._made[identity], InvalidInput):
            raise self._made[identity]
        made: _Made = self._made[identity]
        return made

    def battery_models(self, key: str, battery: SizedStorage) -> BatteryModels:
        fitter, issues = _BatteryBuilder(self, key, battery), self.inputs.issues
        for name in "min_soc", "final_soc":
            if (getattr(battery, name) or 0) > battery.max_soc:
                issues.add(f"{key}.{name}", f"is above max_soc, {battery.max_soc:g}; lower it")
        (planner, *site_constraints), given = fitter.planner(), battery.planner
        build = BatteryPlantSpec(
            store=fitter.store(battery.plant),
            life=fitter.life,
            fades=battery.fade,
            segments=fitter.segments(),
            wear_model=fitter.booked_wear(),
        )
        for name in _OPTIONAL:
            if name not in fitter.read and getattr(battery, name) != SizedStorage.model_fields[name].default:
                models = f"the {kinds.label(given.kind)} planner nor the {battery.plant} plant"
                self.remark(key, f"{name} has no effect, as neither {models} reads it")
        if isinstance(battery, ProducerBattery) and planner.family != "convex" and given.kind != "silva":
            cure = "a producer takes silva, or a convex one such as aaslid's energy model or a loss model's hull"
            issues.add(f"{key}.planner", f"is not convex; {cure}")
        is_standard = given.kind in ("linear", "lossless") and planner.family == "convex"
        return BatteryModels(planner, tuple(site_constraints), build, is_standard)

    def steps(self, key: str, duration: Duration) -> int:
        count, left_s = divmod(seconds(duration), step_s := self.inputs.clock.step_s)
        if left_s and not self.inputs.issues.under("time"):
            self.inputs.issues.add(key, f"must be a whole number of steps of {step_s / 60:g} min")
        return max(count, 1)


class _BatteryBuilder:
    """One battery's models. A table that is refused gives way to a stand-in, so that the checks go on."""

    def __init__(self, model_cache: ModelCache, key: str, battery: SizedStorage) -> None:
        self._model_cache, self._inputs, self._key, self._battery = model_cache, model_cache.inputs, key, battery
        self.read: set[str] = set()

    def _under(self, name: str) -> str:
        return f"{self._key}.{name}".lstrip(".")

    def _get(self, name: str) -> Any:
        self.read.add(name)
        return getattr(self._battery, name)

    def _fitted(
        self, name: str, read: Callable[[Any], tuple[_Made, list[str]]], modelled: Callable[[], _Made]
    ) -> _Made:
        given = self._get(name)
        if given is None or given.file is None:
            self._model_cache.remark(self._under(name), f"the default {name} is modelled, not measured")
        with self._inputs.issues.catching(self._under(name), once=True):
            if given is not None:
                model, remarks = self._model_cache.once(given, lambda: read(given))
                self._model_cache.remark(self._under(name), *remarks)
                return model
        return modelled()

    @cached_property
    def cell(self) -> CellModel:
        return self._fitted("cell", read_cell, modelled_cell)

    @cached_property
    def converter(self) -> ConverterModel:
        return self._fitted("converter", read_converter, modelled_converter)

    @cached_property
    def _cycle_table(self) -> tuple[Floats, Floats] | None:
        with self._inputs.issues.catching(f"{self._key}.cycle_life", once=True):
            if given := self._battery.cycle_life:
                return self._model_cache.once(given, lambda: read_cycle_life(given.file))
        return None

    @cached_property
    def life(self) -> Life:
        battery = self._battery
        if not (table := self._cycle_table):
            return Life(battery.cycle_factor, battery.cycle_exponent, battery.end_of_life)
        life = fit_life(*table, battery.end_of_life)
        error = np.abs(life_lost(table[0], life.factor, life.exponent) * table[1] - 1).max()
        law = f"{life.factor:.3g}·depth^{life.exponent:.3g} of its life a cycle fits the table within {error:.1%}"
        beyond = f"it is extrapolated outside depths from {table[0].min():.0%} to {table[0].max():.0%}"
        self._model_cache.remark(f"{self._key}.cycle_life", f"{law}; {beyond}")
        return life

    def segments(self) -> Segments | None:
        if not isinstance(battery := self._battery, ProducerBattery):
            return None
        if self.life.exponent < 1 and battery.replacement_per_kwh:
            cure = "a bid needs one of at least 1; set cycle_factor and cycle_exponent instead"
            self._inputs.issues.add(
                f"{self._key}.cycle_life", f"fits an exponent of {self.life.exponent:.3g}, but {cure}"
            )
        count = battery.segments if battery.replacement_per_kwh else 1
        return Segments.of(battery.capacity_kwh, battery.replacement_per_kwh, *self.life[:2], count)

    @cached_property
    def _wear_model(self) -> TenfenWear:
        """Tenfen's eq. 1, which planner and plant share. Either table may state the battery's price."""
        given = self._battery.wear_model or batteries.WearModel()
        planner = self._battery.planner
        price_key = self._under("wear_model.price_per_kwh")
        price_per_kwh = TENFEN_PRICE_PER_KWH
        if isinstance(planner, batteries.TenfenPlanner):
            price_per_kwh = planner.price_per_kwh
        if given.price_per_kwh is None:
            self._model_cache.note_euro_default(price_key, price_per_kwh, TENFEN_PRICE_PER_KWH)
        elif price_per_kwh in (TENFEN_PRICE_PER_KWH, given.price_per_kwh):
            price_per_kwh = given.price_per_kwh
        else:
            self._inputs.issues.add(
                price_key, f"differs from the planner's {price_per_kwh:g}; leave one of the two out"
            )
        return TenfenWear(price_per_kwh=price_per_kwh, **given.model_dump(exclude={"kind", "price_per_kwh"}))

    def booked_wear(self) -> TenfenWear | None:
        given = self._battery.wear_model
        kind = given.kind if given else self._battery.planner.kind
        return self._wear_model if kind == "tenfen" else None

    @property
    def _full_power_kw(self) -> float:
        return min(self._battery.power_kw, self._battery.inverter_kva or np.inf)

    @property
    def _efficiencies(self) -> tuple[float, float]:
        return self._battery.charge_efficiency, self._battery.discharge_efficiency

    @property
    def _taper(self) -> Taper:
        return Taper(self._get("taper_soc"), self._get("charge_share"))

    def _losses(self, kind: LossKind) -> Losses:
        quadratic = self._get("quadratic_loss") if kind == "quadratic" else 0
        self_discharge_per_h = self._get("self_discharge_per_h") if kind == "self-discharging" else 0
        return Losses.of(kind, self._efficiencies, quadratic, self_discharge_per_h)

    def store(self, kind: Plant) -> BatteryDynamics:
        battery = self._battery
        if kind == "inverter":
            inverter = InverterStore(self.converter, self._taper)
            return self._model_cache.once((battery.converter, inverter.taper), lambda: inverter)
        if kind == "cell":
            cells = CellStore(self.cell, self.converter, self._get("dc_coupled"))
            return self._model_cache.once((battery.cell, battery.converter, cells.dc_coupled), lambda: cells)
        return LossStore(self._losses(kind))

    def planner(self) -> tuple[Planner, *tuple[SiteConstraint, ...]]:
        """The planner, and what it adds to its site's problem."""
        match given := self._battery.planner:
            case batteries.OwnPlanner():
                with self._inputs.issues.catching(f"{self._key}.planner"):
                    return (self._own(given),)
                given = batteries.LossPlanner()
            case batteries.SilvaPlanner():
                return self._silva(given), *self._duties(given)
            case batteries.TenfenPlanner():
                return self._tenfen(given)
            case batteries.AaslidPlanner():
                return self._aaslid(given)
            case batteries.AbugchemPlanner():
                levels, dynamics = np.array(given.levels), self.store(given.dynamics)
                finite = dp_abugchem.FinitePlanner(
                    levels=levels, switch_cost=given.switch_cost, states=self._states(given), dynamics=dynamics
                )
                return finite, dp_abugchem.CarbonWeight(given.carbon_per_kg * self._model_cache.carbon_kg_per_kwh)
        if given.kind == "quadratic" and given.form != "hull":
            extra("pyscipopt")
        how = loss_models.LossFormulation(given.form, given.segments)
        return (
            loss_models.LossModelPlanner(limit_s=seconds(given.time_limit), losses=self._losses(given.kind), how=how),
        )

    def _states(self, given: batteries.AbugchemPlanner) -> int:
        """Into how many states the dynamic programme cuts the capacity."""
        battery, clock = self._battery, self._inputs.clock
        sizes = [abs(level) for level in given.levels if level]
        if not sizes:
            return given.states
        full_move = self._full_power_kw * clock.hours * battery.charge_efficiency / battery.capacity_kwh
        states = dp_abugchem.state_count(given.states, min(sizes) * full_move, len(given.levels), clock.horizon)
        full_move_states = full_move * (states - 1)
        limit = f"moves the battery by less than one of the {states:,} states that fit in memory"
        cure = "lengthen time.step, shorten time.horizon, or use fewer and larger levels"
        if max(sizes) * full_move_states < 1:
            self._inputs.issues.add(self._under("planner.levels"), f"a step at any level {limit}; {cure}")
        elif min(sizes) * full_move_states < 1:
            doubt = f"a step at the smallest level {limit}, so the plan may not be the cheapest"
            self._model_cache.remark(self._under("planner.levels"), f"{doubt}; {cure}")
        return states

    def _own(self, given: batteries.OwnPlanner) -> Planner:
        plugin_spec = kinds.plugin_spec("planners", given.kind, given.parameters, self._key)
        planner = PluginPlanner(label=plugin_spec.label, own=plugin_spec.make(), limit_s=seconds(given.time_limit))
        try:
            if planner.family == "smooth":
                extra("casadi")
        except PluginError as error:
            raise InvalidInput(str(error)) from None
        return planner

    def _silva(self, given: batteries.SilvaPlanner) -> Planner:
        battery, (gain, drain), bounds = self._battery, self._efficiencies, None
        charging: tuple[milp_silva.Segment, ...] = (milp_silva.Segment(0, 1, gain),)
        discharging: tuple[milp_silva.Segment, ...] = (milp_silva.Segment(0, 1, 1 / drain),)
        if given.model == "enhanced":
            charging, discharging = (milp_silva.fit_segments(self.converter, sign) for sign in (1, -1))
            error = max(milp_silva.segments_error(self.converter, *pair) for pair in ((1, charging), (-1, discharging)))
            self._model_cache.remark(
                f"{self._key}.planner", f"its two segments fit the converter's losses within {error:.2%} of the rating"
            )
            cell, rate = self.cell, battery.power_kw / battery.capacity_kwh
            bounds = self._model_cache.once(
                (battery.cell, round(rate, 4)),
                lambda: (milp_silva.fit_bound(cell, rate, -1), milp_silva.fit_bound(cell, rate, 1)),
            )
        depth = np.linspace(0.1, 1, 10)
        depth, lost = (
            (table[0], 1 / table[1]) if (table := self._cycle_table) else (depth, life_lost(depth, *self.life[:2]))
        )
        slope = milp_silva.wear_slope(depth, lost, battery.end_of_life)
        cap_kwh = battery.capacity_kwh * milp_silva.daily_wear(battery.end_of_life, given.lifetime_years)
        return milp_silva.SilvaMilpPlanner(
            limit_s=seconds(given.time_limit),
            charging=charging,
            discharging=discharging,
            bounds=bounds,
            wear_slope=slope,
            daily_wear_kwh=cap_kwh if given.wear_cap and slope else np.inf,
        )

    def _duties(self, given: batteries.SilvaPlanner) -> list[SiteConstraint]:
        key, series = f"{self._key}.planner", self._inputs.series
        site_constraints: list[SiteConstraint] = []
        if given.objective == "deviation":
            if given.schedule is None and not isinstance(self._battery, ProducerBattery):
                self._inputs.issues.add(f"{key}.schedule", "is missing; give the net power that the site should draw")
            schedule_kw = None if given.schedule is None else series(f"{key}.schedule", given.schedule, "power")
            site_constraints.append(milp_silva.Deviation(schedule_kw, given.deviation_per_kwh))
        elif given.schedule is not None:
            self._model_cache.remark(key, 'its schedule has no effect unless its objective is "deviation"')
        if given.tan_phi is not None:
            generation = float(np.tan(np.arccos(given.generation_power_factor)))
            site_constraints.append(
                milp_silva.ReactiveDuty(series(f"{key}.tan_phi", given.tan_phi, "profile"), generation)
            )
        return site_constraints

    def _tenfen(self, given: batteries.TenfenPlanner) -> tuple[Planner, *tuple[SiteConstraint, ...]]:
        if given.wear == "quadratic":
            extra("pyscipopt")
        planner = milp_tenfen.TenfenMilpPlanner(
            limit_s=seconds(given.time_limit),
            efficiencies=self._efficiencies,
            taper=self._taper,
            tapers=given.taper or given.switch_only,
            switch_only=given.switch_only,
            wear=given.wear,
            wear_model=self._wear_model,
            cycles=given.cycles,
            segments=(given.soc_segments, given.charge_segments),
            pulse_per_kw=given.pulse_per_kw,
        )
        excess, errors = milp_tenfen.Excess(given.excess_per_kwh), (given.load_error, given.generation_error)
        if given.reserve is None:
            return planner, excess
        return planner, excess, milp_tenfen.Reserve(seconds(given.reserve) / 3600, *errors, self._efficiencies[1])

    def _cell_losses(self) -> Losses:
        """The losses which, with those of the converter, give the battery's efficiencies at full power."""
        power = self._full_power_kw / (self._battery.inverter_kva or self._battery.power_kw)
        of_converter = np.array(nlp_aaslid.converter_efficiencies(self.converter, power))
        of_cells = np.divide(self._efficiencies, np.maximum(of_converter, self._efficiencies))
        if (of_converter < self._efficiencies).any():
            excess = f"the converter alone is only {of_converter[0]:.1%} efficient at full power"
            self._model_cache.remark(
                self._key, f"{excess}, so the energy model plans with less than the efficiencies given"
            )
        return Losses.of("linear", (of_cells[0], of_cells[1]), 0, 0)

    def _aaslid(self, given: batteries.AaslidPlanner) -> tuple[Planner, *tuple[SiteConstraint, ...]]:
        key, clock, steps = f"{self._key}.planner", self._inputs.clock, self._model_cache.steps
        shared: dict[str, Any] = {"cell": self.cell, "converter": self.converter, "dc_coupled": self._get("dc_coupled")}
        shared |= {"limit_s": seconds(given.time_limit), "end_per_kwh": given.end_value_per_kwh or 0}
        planner: Planner
        if given.model == "charge":
            extra("casadi")
            if given.fine:
                shared |= {
                    "fine_steps": steps(f"{key}.fine", given.fine),
                    "merged_steps": steps(f"{key}.coarse_step", given.coarse_step),
                }
            planner = nlp_aaslid.ChargePlanner(rule=given.rule, **shared)
        else:
            planner = nlp_aaslid.EnergyPlanner(losses=self._cell_losses(), **shared)
            if given.fine:
                self._model_cache.remark(key, "`fine` has no effect on the energy model, which plans in control steps")
        if given.hold is None:
            return (planner,)
        local = clock.times(-clock.history - 1, clock.data_end).tz_convert(clock.zone).tz_localize(None)
        blocks = local.floor(f"{steps(f'{key}.hold', given.hold) * clock.step_s}s")
        return planner, nlp_aaslid.HeldExchange(np.asarray((blocks[1:] != blocks[:-1]) | (local[1:] <= local[:-1])))
