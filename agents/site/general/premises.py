"""All that stands behind one meter, as its planners see it over a horizon. Arrays have one entry a step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from dercosim.agents.contract import END_VALUE, Offer, usual_price
from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.plugin_api import Horizon
from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.agents.site.metering import PowerRange, one_way
from dercosim.models.numerics.arrays import Bools, Floats, Ints
from dercosim.models.site.inverter import Inverters

# Those that state an LP or SOCP, a MILP, or an NLP; and those that plan any powers, or only a few levels.
Family = Literal["convex", "mixed", "smooth", "own", "finite"]
PLANNING: tuple[Family, ...] = "own", "finite"

_MISS_PRICE = 50  # times the highest price
_STANDBY_ROOM = 1.1  # a converter loses a little more than its standby while it draws that


class BatteryState(NamedTuple):
    """A battery as a plan begins."""

    capacity_kwh: float
    power_kw: float
    kva: float
    min_kwh: float
    max_kwh: float
    final_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float
    wear_per_kw2h: float
    energy_kwh: float  # before the first step
    last_kw: float = 0.0  # in the step before it
    drained_kwh: float = 0.0  # taken from the store since midnight


@dataclass(frozen=True, kw_only=True)
class SiteHorizon(Horizon):
    """Its series are the site's forecasts, `load_kw` and `available_kw`."""

    # From rows of battery powers to what each step then costs, with wear and the pull, if all else is used at its best.
    costs: Callable[[Floats], Floats]
    miss_price: float  # of each kWh short of the end target
    end_value: float = 0.0  # of each kWh that is stored at the end


@dataclass
class Flows:
    """One asset's decisions in a model."""

    pv_kw: Expr
    battery_kw: Expr
    served: Expr  # 0 where its load is switched off, else 1
    unserved_kw: Expr
    backup_kw: Expr
    p_kw: Expr
    pv_kvar: Expr  # which a clause dictates in some steps; 0 in the others
    battery_kvar: Expr
    dictated: Bools
    path: Expr = None  # of the battery's state: before the first step, and after each


class Planner:
    """It has either `state`, a model of the battery for a solver, or `plan`, a method of its own."""

    limit_s: float = 60.0  # of each solve

    @property
    def family(self) -> Family:
        return "convex" if type(self).plan is Planner.plan else "own"

    def state(self, model: Algebra, premises: "Premises", name: str, battery: BatteryState, flows: Flows) -> Expr:
        """Tie the battery's power to its state, and return that state's path. `name` makes binaries' names unique."""
        raise NotImplementedError

    def plan(self, horizon: SiteHorizon, battery: BatteryState, target_kw: Floats, rho: Floats) -> Floats:
        """The battery's power in each step. The coordinator asks it to add hours·rho/2·(power − target)² to its cost.

        It is cut to what the battery can follow, unless a second row gives the energy after each step.
        """
        raise NotImplementedError

    def starts(self, premises: "Premises") -> Ints:
        """The control steps at which a smooth planner's own begin."""
        return np.arange(premises.steps)

    def energy_kwh(self, battery: BatteryState, path: Floats) -> Floats:
        """The energy along a path of its state."""
        return path

    def standby_kw(self, battery: BatteryState) -> float:
        """What its model of the converter draws while the battery rests."""
        return 0.0

    def fitted(self, battery: BatteryState, hours: float) -> Self:
        """The planner made ready for a battery of this size."""
        return self

    def narrowed(self, battery: BatteryState, hours: Floats, path_kwh: Floats, pv_kw: Floats) -> Self:
        """One step of successive convexification around a plan, if this planner relaxes its losses."""
        return self


@dataclass(frozen=True)
class SiteConstraint:
    """What a planner adds to the problem of its whole site. Its arrays are series that span the clock."""

    is_convex: ClassVar[bool] = True

    def during(self, steps: slice | Ints) -> Self:
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{name: part[steps] for name, part in parts.items() if isinstance(part, np.ndarray)})

    def amended(self, premises: "Premises") -> "Premises":
        return premises

    def state(self, model: Algebra, premises: "Premises", flows: list[Flows]) -> None:
        return


@dataclass(frozen=True)
class Asset:
    """One site of the scenario: any of a load, renewable generation, a battery and a back-up generator."""

    load_kw: Floats
    load_kvar: Floats
    available_kw: Floats
    pv_inverter: Inverters
    battery_inverter: Inverters
    storage: tuple[BatteryState, Planner] | None = None
    curtailable: SwitchableLoad | None = None
    backup_kw: float = 0.0
    backup_per_kwh: float = 0.0

    @property
    def power_kw(self) -> float:
        return self.storage[0].power_kw if self.storage else 0.0


@dataclass(frozen=True)
class Premises:
    """Net power above the contract costs `buy` per kWh, and net power below it earns `sell`."""

    times: pd.DatetimeIndex  # local
    hours: Floats
    assets: tuple[Asset, ...]
    buy: Floats
    sell: Floats
    contract_kw: Floats
    has_contract: Bools
    site_constraints: tuple[SiteConstraint, ...] = ()
    import_kw: float = np.inf
    export_kw: float = np.inf
    unserved_per_kwh: float = 0.0
    tier_kw: float = 0.0
    tier_fee: float = 0.0
    first: int = 0  # step
    last_kw: float = np.nan  # net power in the step before
    # By how much its own limits and targets may be missed, by kind. Without an entry, only the price holds them.
    most_missed_kwh: Mapping[str, float] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(self.hours)

    @property
    def days(self) -> Ints:
        """Local days after that of the first step."""
        dates = self.times.tz_localize(None).normalize()
        return np.asarray((dates - dates[0]).days)

    @property
    def planners(self) -> list[Planner]:
        return [asset.storage[1] for asset in self.assets if asset.storage]

    @property
    def family(self) -> Family:
        if families := [planner.family for planner in self.planners if planner.family != "convex"]:
            return families[0]
        switched = any(asset.curtailable for asset in self.assets) or not all(
            c.is_convex for c in self.site_constraints
        )
        return "mixed" if switched else "convex"

    @property
    def limit_s(self) -> float:
        return max((planner.limit_s for planner in self.planners), default=60.0)

    @property
    def idle_kw(self) -> Floats:
        """Each asset's net power if its devices were left alone."""
        return np.array([asset.load_kw - asset.available_kw for asset in self.assets])

    @property
    def size_kw(self) -> float:
        """More than net power can be."""
        sizes = (np.abs(a.load_kw).max() + a.available_kw.max() + a.power_kw + a.backup_kw for a in self.assets)
        return float(sum(sizes)) or 1.0

    @property
    def usual_price(self) -> float:
        return usual_price(self.buy, self.sell)

    @property
    def end_value(self) -> float:
        """The value of each kWh that is stored at the horizon's end."""
        return END_VALUE * self.usual_price

    @property
    def shortage_kw(self) -> Floats:
        """The load that neither the connection nor the renewables can supply. No other may go unserved."""
        batteries = (asset.storage for asset in self.assets if asset.storage)
        standby_kw = sum(planner.standby_kw(battery) for battery, planner in batteries)
        return np.asarray(np.maximum(self.idle_kw.sum(axis=0) + _STANDBY_ROOM * standby_kw - self.import_kw, 0))

    @property
    def surplus_kw(self) -> Floats:
        """What negative loads feed in beyond the export limit. No curtailment can stop it."""
        return np.asarray(np.maximum(-sum(asset.load_kw for asset in self.assets) - self.export_kw, 0))

    @property
    def power_range(self) -> PowerRange:
        """Bounds on net power above the contract."""
        lowest_kw = highest_kw = np.zeros(self.steps)
        for asset in self.assets:
            least_load_kw = np.minimum(asset.load_kw, 0) if asset.curtailable else asset.load_kw
            lowest_kw = lowest_kw + least_load_kw - asset.available_kw - asset.power_kw - asset.backup_kw
            highest_kw = highest_kw + asset.load_kw + asset.power_kw
        lowest_kw = np.maximum(lowest_kw - self.shortage_kw, -self.export_kw)
        highest_kw = np.minimum(highest_kw, self.import_kw)
        return PowerRange(lowest_kw - self.contract_kw, highest_kw - self.contract_kw)

    @property
    def unit(self) -> float:
        """A typical cost of one step, or a little less."""
        return 0.1 * self.usual_price * self.size_kw * float(self.hours.mean())

    @property
    def unserved_price(self) -> Floats:
        """More than buying costs, and a little dearer now than later, when the shortage may not come true."""
        least = max(self.unserved_per_kwh, 2 * (self.buy.max() + self.tier_fee))
        return least * np.linspace(1.001, 1, self.steps)

    @property
    def miss_price(self) -> float:
        """Of each kWh by which a target is missed. Such a target is soft, so that one out of reach ends nothing."""
        highest = max(np.abs(self.buy).max(), np.abs(self.sell).max(), self.usual_price) + self.tier_fee
        wear = max((asset.storage[0].wear_per_kwh for asset in self.assets if asset.storage), default=0)
        unserved = 2 * self.unserved_price[0] if self.shortage_kw.any() else 0
        return float(max(_MISS_PRICE * (highest + wear), unserved))

    def offer(self) -> Offer:
        def flexible_kw(asset: Asset) -> float:
            sheds = asset.curtailable is not None or self.shortage_kw.any()
            return float(
                asset.power_kw + asset.backup_kw + (asset.available_kw.max() + sheds * asset.load_kw.max()) / 2
            )

        kw = np.array([[max(flexible_kw(asset), 0)] for asset in self.assets])
        kvar = np.vstack([asset.pv_inverter.max_kvar + asset.battery_inverter.max_kvar for asset in self.assets])
        heuristic = np.full(len(kw), self.family != "convex")
        convex = heuristic | ~self.power_range.undecided(self.buy, self.sell).any()
        return Offer(self.idle_kw, np.array([asset.load_kvar for asset in self.assets]), kw, kvar, convex, heuristic)

    def one_way(self, exports: Bools) -> Self:
        """With a convex bill, which is the true one if the meter exports in these steps and imports in the others."""
        reach = self.power_range
        exports = np.where(reach.undecided(self.buy, self.sell), exports, reach.only_exports)
        buy, sell = one_way(self.buy, self.sell, exports)
        return replace(self, buy=buy, sell=sell)

    def merged(self, starts: Ints) -> Self:
        """With longer steps, each of which begins at one of these."""
        hours = np.add.reduceat(self.hours, starts)

        def means(record: object, *names: str) -> dict[str, Expr]:
            return {name: np.add.reduceat(self.hours * getattr(record, name), starts) / hours for name in names}

        assets = tuple(replace(asset, **means(asset, "load_kw", "load_kvar", "available_kw")) for asset in self.assets)
        site_constraints, prices = (
            tuple(c.during(starts) for c in self.site_constraints),
            means(self, "buy", "sell", "contract_kw"),
        )
        prices["has_contract"] = self.has_contract[starts]
        return replace(
            self, times=self.times[starts], hours=hours, assets=assets, site_constraints=site_constraints, **prices
        )
