"""All that stands behind one meter, as its planners see it over a horizon. Arrays have one entry a step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from dercosim.agents.contract import END_VALUE, Offer, Statement, usual_price
from dercosim.agents.optimisation.algebra.model import Algebra, Expr, Values
from dercosim.agents.plugin_api import Horizon
from dercosim.agents.site.general.device import MeterDevice
from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.agents.site.metering import PowerRange, one_way
from dercosim.models.numerics.arrays import Bools, Floats, Ints
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Conditions

# How a planner is solved. It states an LP or SOCP ("convex"), a MILP ("mixed") or an NLP ("smooth"); or by a method of
# its own it plans any powers ("own") or only a few levels ("finite").
Family = Literal["convex", "mixed", "smooth", "own", "finite"]
FAMILIES_WITH_PLAN: tuple[Family, ...] = "own", "finite"  # the families that have the method `plan`, and not `state`
ONE_SITE_FAMILIES: tuple[Family, ...] = "smooth", *FAMILIES_WITH_PLAN  # whose searches take a single asset

_TURN_DOWN_SHARE = 0.9  # of the lower of the prices of unserved load and of a missed target
_MISS_PRICE_FACTOR = 50  # times the highest price
_STANDBY_MARGIN = 1.1  # a converter loses a little more than its standby while it draws that


class BatteryState(NamedTuple):
    """A battery's parameters, and its state as a plan begins."""

    capacity_kwh: float
    power_kw: float
    kva: float
    min_kwh: float
    max_kwh: float
    final_kwh: float  # the target for the horizon's end
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float
    wear_per_kw2h: float
    energy_kwh: float  # before the first step
    last_kw: float = 0.0  # in the step before it
    drained_kwh: float = 0.0  # taken from the store since midnight
    charge_share: float = 1.0  # of `power_kw`
    discharge_share: float = 1.0
    output_limit_kw: float = np.inf  # the most that PV and battery deliver together, through a hybrid inverter
    intake_limit_kw: float = np.inf  # the most that they draw together, which is 0 under a ban on grid charging

    def range_kw(self, available_kw: Floats) -> tuple[Floats, Floats]:
        """Return the battery's lowest and highest power in each step, given the power that the site's PV offers."""
        lowest_kw = -min(self.discharge_share * self.power_kw, self.output_limit_kw)
        highest_kw = np.minimum(self.charge_share * self.power_kw, self.intake_limit_kw + available_kw)
        return np.full(len(available_kw), lowest_kw), highest_kw


@dataclass(frozen=True, kw_only=True)
class SiteHorizon(Horizon):
    """The steps ahead, as a planner's method `plan` sees them.

    Its series are the site's forecasts, `load_kw` and `available_kw`. The load includes what others behind the meter
    are expected to draw. The function `costs` takes rows of battery powers, and returns what each step then costs if
    all else at the site is used at its best. That cost includes the wear and the coordinator's proximal term.
    """

    costs: Callable[[Floats], Floats]
    miss_price: float  # of each kWh short of the end target
    end_value: float = 0.0  # of each kWh that is stored at the end


@dataclass
class Flows:
    """One asset's decisions, as expressions of a model."""

    pv_kw: Expr
    battery_kw: Expr
    served: Expr  # 0 where its load is switched off, else 1
    unserved_kw: Expr
    backup_kw: Expr
    p_kw: Expr  # net power
    pv_kvar: Expr  # this and the next are what a reactive duty requires in its steps, and 0 in the others
    battery_kvar: Expr
    has_reactive_duty: Bools
    path: Expr = None  # of the battery's state: before the first step, and after each
    device: Statement | None = None  # whose own cost is not in the model's


class Planner:
    """The way in which one battery is planned.

    A planner has either `state`, a model of the battery for a solver, or `plan`, a method of its own.
    """

    limit_s: float = 60.0  # of each solve

    @property
    def family(self) -> Family:
        """How the planner is solved. By default it is "own" if its class has the method `plan`, and else "convex"."""
        return "convex" if type(self).plan is Planner.plan else "own"

    def state(self, model: Algebra, premises: "Premises", name: str, battery: BatteryState, flows: Flows) -> Expr:
        """Tie the battery's power to its state, and return that state's path. `name` makes binaries' names unique."""
        raise NotImplementedError

    def plan(self, horizon: SiteHorizon, battery: BatteryState, target_kw: Floats, rho: Floats) -> Floats:
        """Return the battery's power in each step.

        The coordinator asks the planner to add hours·rho/2·(power − target)² to its cost. The power is clipped to what
        the battery can follow, unless it keeps within `range_kw` and a second row gives the energy after each step.
        """
        raise NotImplementedError

    def starts(self, premises: "Premises") -> Ints:
        """Return the control steps at which a smooth planner's own steps begin. Those may be longer."""
        return np.arange(premises.steps)

    def energy_kwh(self, battery: BatteryState, path: Floats) -> Floats:
        """Return the stored energy along a path of the state that `state` returned."""
        return path

    def standby_kw(self, battery: BatteryState) -> float:
        """Return the power that the planner's model of the converter draws while the battery rests."""
        return 0.0

    def fitted(self, battery: BatteryState, hours: float) -> Self:
        """Return the planner made ready for a battery of this size, and for steps of this length."""
        return self

    def narrowed(self, battery: BatteryState, hours: Floats, path_kwh: Floats, pv_kw: Floats) -> Self:
        """Return the planner after one step of successive convexification around a plan, if it relaxes its losses."""
        return self


@dataclass(frozen=True)
class SiteConstraint:
    """A constraint or a cost that a planner adds to the problem of its whole site, and not only of its battery.

    Its arrays are series that span the clock, until `during` cuts them to a horizon.
    """

    is_convex: ClassVar[bool] = True

    def during(self, steps: slice | Ints) -> Self:
        """Return the constraint with each of its series cut to these steps."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        series = {name: value[steps] for name, value in values.items() if isinstance(value, np.ndarray)}
        return replace(self, **series)

    def amend(self, premises: "Premises") -> "Premises":
        """Return the premises with any prices or contract that this constraint changes."""
        return premises

    def state(self, model: Algebra, premises: "Premises", flows: list[Flows]) -> None:
        """Add the constraint's variables, rows and costs to a model. `flows` has one entry an asset."""
        return


@dataclass(frozen=True)
class Asset:
    """One site of the scenario: a device, or any of a load, renewable generation, a battery and a back-up generator."""

    load_kw: Floats
    load_kvar: Floats
    available_kw: Floats
    pv_inverter: Inverters
    battery_inverter: Inverters
    storage: tuple[BatteryState, Planner] | None = None
    curtailable: SwitchableLoad | None = None
    backup_kw: float = 0.0
    backup_per_kwh: float = 0.0
    device: MeterDevice | None = None
    held_kw: Floats | None = None  # what devices or other sites are taken to draw, while a planner searches

    @property
    def other_kw(self) -> Floats:
        """The power that is held, or else what the asset's device would draw if it were left alone."""
        if self.held_kw is not None:
            return self.held_kw
        return self.device.offer.p_kw[0] if self.device else np.zeros_like(self.load_kw)

    @property
    def size_kw(self) -> float:
        """A bound on the size of the asset's net power, which for a device is rough."""
        other_kw = self.device.size_kw if self.device else np.abs(self.other_kw).max()
        return float(np.abs(self.load_kw).max() + self.available_kw.max() + self.power_kw + self.backup_kw + other_kw)

    @property
    def battery(self) -> BatteryState | None:
        """The asset's battery, if it has one."""
        return self.storage[0] if self.storage else None

    @property
    def power_kw(self) -> float:
        """The rated power of the asset's battery, or 0 without one."""
        return self.storage[0].power_kw if self.storage else 0.0

    @property
    def battery_range_kw(self) -> tuple[Floats, Floats]:
        """The lowest and the highest power of the asset's battery in each step, which are 0 without one."""
        zero = np.zeros(len(self.load_kw))
        return self.battery.range_kw(self.available_kw) if self.battery else (zero, zero)

    def pv_range_kw(self, battery_kw: Values) -> tuple[Floats, Floats]:
        """Return the least and the most power of PV that keep the limits on PV and battery together."""
        intake_limit_kw = self.battery.intake_limit_kw if self.battery else np.inf
        output_limit_kw = self.battery.output_limit_kw if self.battery else np.inf
        least_kw = np.clip(battery_kw - intake_limit_kw, 0, self.available_kw)
        return least_kw, np.clip(battery_kw + output_limit_kw, 0, self.available_kw)

    @property
    def own_idle_kw(self) -> Floats:
        """The load less all the PV power that the inverters let out beside an idle battery."""
        _, most_pv_kw = self.pv_range_kw(0.0)
        return self.load_kw - most_pv_kw


@dataclass(frozen=True)
class Premises:
    """The assets behind one meter, with that meter's prices and limits over a horizon.

    Net power above the contract costs `buy` per kWh, and net power below it earns `sell`.
    """

    times: pd.DatetimeIndex  # local
    hours: Floats
    assets: tuple[Asset, ...]
    buy: Floats
    sell: Floats
    contract_kw: Floats
    has_contract: Bools
    site_constraints: tuple[SiteConstraint, ...] = ()
    import_kw: float = np.inf  # the connection's limits
    export_kw: float = np.inf
    unserved_per_kwh: float = 0.0
    tier_kw: float = 0.0  # above which each kWh also costs `tier_fee`
    tier_fee: float = 0.0
    peak_fee_per_kw: float = 0.0
    paid_peak_kw: float = 0.0  # in the period in which the horizon begins
    new_periods: tuple[int, ...] = ()  # the steps, after the first, with which a period of the peak fee begins
    peak_level_kw: Floats | None = None  # for costs step by step: the peak that each step's period is expected to have
    errors_kw: Floats | None = None  # of the forecast net power, one row an outcome; one plan pays their mean bill
    first: int = 0  # the step of the run with which the horizon begins
    last_kw: float = np.nan  # net power in the step before
    # By how much the site's own limits and targets may be missed, by kind. Without an entry, only the price holds them.
    most_missed_kwh: Mapping[str, float] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """The number of steps in the horizon."""
        return len(self.hours)

    @property
    def days(self) -> Ints:
        """The local day of each step, counted from 0 for that of the first step."""
        dates = self.times.tz_localize(None).normalize()
        return np.asarray((dates - dates[0]).days)

    @property
    def periods(self) -> Ints:
        """The period of the peak fee in which each step lies, counted from 0."""
        return np.searchsorted(self.new_periods, np.arange(self.steps), side="right")

    @property
    def paid_peaks_kw(self) -> Floats:
        """The peak that each period has paid for as the horizon begins."""
        return np.append(self.paid_peak_kw, np.zeros(len(self.new_periods)))

    def peaks_kw(self, net_kw: Floats) -> Floats:
        """Return the peak for which each period pays under this net power."""
        peaks_kw = self.paid_peaks_kw
        np.maximum.at(peaks_kw, self.periods, net_kw)
        return peaks_kw

    def bill(self, net_kw: Floats) -> float:
        """Return the meter's bill for a net power, with its fees."""
        above_kw = net_kw - self.contract_kw
        per_hour = np.where(above_kw > 0, self.buy, self.sell) * above_kw
        per_hour += self.tier_fee * np.maximum(net_kw - self.tier_kw, 0)
        peak_fees = self.peak_fee_per_kw * (self.peaks_kw(net_kw) - self.paid_peaks_kw)
        return float(self.hours @ per_hour + peak_fees.sum())

    @property
    def has_devices(self) -> bool:
        """Whether any asset is a device that states its own problem."""
        return any(asset.device for asset in self.assets)

    @property
    def planners(self) -> list[Planner]:
        """The planners of the assets that have a battery."""
        return [asset.storage[1] for asset in self.assets if asset.storage]

    @property
    def family(self) -> Family:
        """How the premises are solved: as the first planner that is not convex, or as "mixed" if anything switches."""
        for planner in self.planners:
            if planner.family != "convex":
                return planner.family
        has_switchable_load = any(asset.curtailable for asset in self.assets)
        has_convex_constraints = all(constraint.is_convex for constraint in self.site_constraints)
        return "convex" if has_convex_constraints and not has_switchable_load else "mixed"

    @property
    def limit_s(self) -> float:
        """The time limit of each solve, which is the longest of the planners' limits."""
        return max((planner.limit_s for planner in self.planners), default=60.0)

    @property
    def idle_kw(self) -> Floats:
        """Each asset's net power if its devices were left alone, in the shape (assets, steps)."""
        return np.array([asset.own_idle_kw + asset.other_kw for asset in self.assets])

    @property
    def size_kw(self) -> float:
        """A bound on the size of the net power, by which variables and constraints are scaled."""
        return sum(asset.size_kw for asset in self.assets) or 1.0

    @property
    def usual_price(self) -> float:
        """The size of the horizon's prices, by which penalties are scaled."""
        return usual_price(self.buy, self.sell)

    @property
    def highest_price(self) -> float:
        """The largest size that the price of buying or of selling has in any step."""
        return float(max(np.abs(self.buy).max(), np.abs(self.sell).max()))

    @property
    def highest_wear_per_kwh(self) -> float:
        """The largest cost of wear among the batteries."""
        return max((asset.battery.wear_per_kwh for asset in self.assets if asset.battery), default=0)

    @property
    def end_value(self) -> float:
        """The value of each kWh that is stored at the horizon's end."""
        return END_VALUE * self.usual_price

    @property
    def shortage_kw(self) -> Floats:
        """The load that neither the connection nor the renewables can supply. No other load may go unserved."""
        storages = (asset.storage for asset in self.assets if asset.storage)
        standby_kw = sum(planner.standby_kw(battery) for battery, planner in storages)
        needed_kw = sum(asset.own_idle_kw for asset in self.assets) + _STANDBY_MARGIN * standby_kw
        return np.asarray(np.maximum(needed_kw - self.import_kw, 0))

    @property
    def surplus_kw(self) -> Floats:
        """The power that negative loads feed in beyond the export limit. No curtailment can stop it."""
        load_kw = sum(asset.load_kw for asset in self.assets)
        return np.asarray(np.maximum(-load_kw - self.export_kw, 0))

    @property
    def power_range(self) -> PowerRange:
        """The bounds on net power above the contract."""
        lowest_kw = np.zeros(self.steps)
        highest_kw = np.zeros(self.steps)
        for asset in self.assets:
            least_load_kw = np.minimum(asset.load_kw, 0) if asset.curtailable else asset.load_kw
            lowest_battery_kw, highest_battery_kw = asset.battery_range_kw
            _, most_pv_kw = asset.pv_range_kw(lowest_battery_kw)
            least_pv_kw, _ = asset.pv_range_kw(highest_battery_kw)
            lowest_kw = lowest_kw + least_load_kw - most_pv_kw + lowest_battery_kw - asset.backup_kw
            highest_kw = highest_kw + asset.load_kw - least_pv_kw + highest_battery_kw
            other = asset.device.power_range if asset.device else PowerRange(asset.other_kw, asset.other_kw)
            lowest_kw = lowest_kw + other.lowest_kw
            highest_kw = highest_kw + other.highest_kw
        lowest_kw = np.maximum(lowest_kw - self.shortage_kw, -self.export_kw)
        highest_kw = np.minimum(highest_kw, self.import_kw)
        return PowerRange(lowest_kw=lowest_kw - self.contract_kw, highest_kw=highest_kw - self.contract_kw)

    @property
    def typical_step_cost(self) -> float:
        """A typical cost of one step, or a little less, by which the objective is scaled."""
        return 0.1 * self.usual_price * self.size_kw * float(self.hours.mean())

    @property
    def unserved_price(self) -> Floats:
        """The price at which a plan counts each kWh of unserved load.

        It is more than buying costs, and a little dearer now than later, when the shortage may not come true.
        """
        last_price = max(self.unserved_per_kwh, 2 * (self.buy.max() + self.tier_fee + self._peak_fee_per_kwh))
        return last_price * np.linspace(1.001, 1, self.steps)

    @property
    def _peak_fee_per_kwh(self) -> float:
        """The most that one kWh can add to the peak fee."""
        return self.peak_fee_per_kw / float(self.hours.min())

    @property
    def turn_down_price(self) -> float:
        """The price of each kWh by which held power gives way to the meter's limits, as it does before any load."""
        return _TURN_DOWN_SHARE * min(float(self.unserved_price[-1]), self.miss_price)

    @property
    def miss_price(self) -> float:
        """The price of each kWh by which a target is missed. Targets are soft, so one out of reach fails no solve."""
        highest_price = max(self.highest_price, self.usual_price) + self.tier_fee
        price = _MISS_PRICE_FACTOR * (highest_price + self.highest_wear_per_kwh) + 2 * self._peak_fee_per_kwh
        if self.shortage_kw.any():
            price = max(price, 2 * self.unserved_price[0])
        return float(price)

    def offer(self) -> Offer:
        """Return the assets' idle powers, roughly how far they can move, and whether their plan is a heuristic's."""
        heuristic = np.full(len(self.assets), self.family != "convex")
        has_undecided_steps = self.power_range.undecided(self.buy, self.sell).any()
        flexible_kvar = [asset.pv_inverter.max_kvar + asset.battery_inverter.max_kvar for asset in self.assets]
        offer = Offer(
            p_kw=self.idle_kw,
            q_kvar=np.array([asset.load_kvar for asset in self.assets]),
            flexible_kw=np.array([[self._flexible_kw(asset)] for asset in self.assets]),
            flexible_kvar=np.vstack(flexible_kvar),
            convex=heuristic | ~has_undecided_steps,
            heuristic=heuristic,
        )
        for row, asset in enumerate(self.assets):
            if asset.device:
                own = asset.device.offer
                flags = {"convex": own.convex & offer.convex[row], "heuristic": own.heuristic | heuristic[row]}
                offer.put(np.array([row]), replace(own, **flags))
        return offer

    def _flexible_kw(self, asset: Asset) -> float:
        """Return the ratings of an asset's battery and generator, plus half of the peaks that it can curtail."""
        curtailable_kw = asset.available_kw.max()
        if asset.curtailable is not None or self.shortage_kw.any():
            curtailable_kw = curtailable_kw + asset.load_kw.max()
        return max(float(asset.power_kw + asset.backup_kw + curtailable_kw / 2), 0)

    def under(self, conditions: Conditions) -> Self:
        """Return the premises with other loads and weather, which have one row an asset."""
        series = zip(self.assets, conditions.load_kw, conditions.load_kvar, conditions.available_kw, strict=True)
        assets = tuple(
            replace(asset, load_kw=load_kw, load_kvar=load_kvar, available_kw=available_kw)
            for asset, load_kw, load_kvar, available_kw in series
        )
        return replace(self, assets=assets)

    def with_meter_directions(self, exports: Bools) -> Self:
        """Return the premises with a convex bill, which is the true one if the meter exports in just these steps."""
        power_range = self.power_range
        exports = np.where(power_range.undecided(self.buy, self.sell), exports, power_range.only_exports)
        buy, sell = one_way(self.buy, self.sell, exports)
        return replace(self, buy=buy, sell=sell)

    def with_merged_steps(self, starts: Ints) -> Self:
        """Return the premises on longer steps, each of which begins at one of `starts` and has its steps' means."""
        merged_hours = np.add.reduceat(self.hours, starts)

        def means(series: Floats) -> Floats:
            return np.asarray(np.add.reduceat(self.hours * series, starts) / merged_hours)

        assets = tuple(
            replace(
                asset,
                load_kw=means(asset.load_kw),
                load_kvar=means(asset.load_kvar),
                available_kw=means(asset.available_kw),
                held_kw=None if asset.held_kw is None else means(asset.held_kw),
            )
            for asset in self.assets
        )
        return replace(
            self,
            times=self.times[starts],
            hours=merged_hours,
            assets=assets,
            buy=means(self.buy),
            sell=means(self.sell),
            contract_kw=means(self.contract_kw),
            has_contract=self.has_contract[starts],
            new_periods=tuple(np.searchsorted(starts, self.new_periods).tolist()),
            errors_kw=None if self.errors_kw is None else np.array([means(error_kw) for error_kw in self.errors_kw]),
            site_constraints=tuple(constraint.during(starts) for constraint in self.site_constraints),
        )
