"""The keys of prosumers, fleets, producers and substations."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from dercosim.agents.producer.bidder import Bidding, Operation, Selection
from dercosim.agents.substation.mpc import Objective
from dercosim.scenarios.keys.batteries import Battery, FleetBattery, ProducerBattery
from dercosim.scenarios.keys.fields import (
    Bus,
    Duration,
    Fraction,
    Loss,
    Name,
    NotNegative,
    Number,
    Positive,
    Range,
    Share,
    Table,
    Whole,
)
from dercosim.scenarios.keys.sources import Values

Outcomes = Annotated[Whole, Field(ge=2, le=200)]
Days = Annotated[Whole, Field(ge=1, le=365)]


class PV(Table):
    power: Values
    """In kW: what the weather allows. The inverter clips it."""
    inverter_kva: NotNegative
    """The inverter's rating. With 0 the site has no generation."""
    min_power_factor: Fraction = 0.9
    """Reactive power is at most kVA·sin(acos of this); 1 allows none."""
    forecast: Values | None = None
    """In kW, for `forecast.kind` "series"."""


class Tier(Table):
    above_kw: NotNegative
    """Imports above this power pay the fee as well."""
    fee: NotNegative
    """Per kWh."""


class Backup(Table):
    power_kw: Positive
    """The generator's rating."""
    cost_per_kwh: NotNegative
    """Of its output."""


class Curtailable(Table):
    cost_per_kwh: NotNegative
    """Of the load while it is off."""
    max_down: Duration
    """For how long it may be off."""
    min_up: Duration
    """For how long it must then be on."""
    allowed: Values = 1.0
    """In `pu`. The load may be off only where it is 1."""


class Prosumer(Table):
    name: Name
    """Unique among all sites."""
    feeder: Name | None = None
    """Its feeder's name, if the grid lists several."""
    bus: Bus | None = None
    """Its index or name in the feeder."""
    load: Values = 0.0
    """In kW."""
    load_forecast: Values | None = None
    """In kW, for `forecast.kind` "series"."""
    power_factor: Share = 1.0
    """Of the load, lagging."""
    pv: PV | None = None
    """Its generation."""
    battery: Battery | None = None
    """Its storage."""
    curtailable: Curtailable | None = None
    """With it, the planner may switch the whole load off."""
    backup: Backup | None = None
    """A generator."""
    behind: Name | None = None
    """The prosumer whose bus, meter, limits and tier it shares. They are planned together, and billed at that one."""
    import_limit_kw: NotNegative | None = None
    """On active power. With both limits 0 the site is an island."""
    export_limit_kw: NotNegative | None = None
    """On active power."""
    unserved_per_kwh: NotNegative | None = None
    """The cost of load that the import limit leaves unserved; by default 50 times the run's mean import price.
    Planners take at least twice the highest price.
    """
    tier: Tier | None = None
    """A fee on high imports."""
    outcomes: Outcomes | None = None
    """It plans for so many outcomes of its load and generation, with a common first step."""


class FleetPV(Table):
    share: Fraction = 1.0
    """Of the sites. With the same seed, a larger share keeps those that a smaller one chose."""
    size_kw: Range
    """One number, or a range such as [5, 12] from which sizes are drawn evenly. With 0 no site has PV."""
    profile: Values | None = None
    """In `pu`; by default the SimBench grid's PV profiles, else `PV1`."""
    min_power_factor: Fraction = 0.9
    """As for one site's PV."""


class Fleet(Table):
    load_profile: Values | None = None
    """In `pu`: scales each load. By default SimBench's own, else 1."""
    pv: FleetPV | None = None
    """Who has PV, and how much."""
    battery: FleetBattery | None = None
    """Who has a battery, and how large."""
    outcomes: Outcomes | None = None
    """As for a prosumer, at each site that has a battery."""


class Producer(PV):
    name: Name
    """Unique among all sites."""
    feeder: Name | None = None
    """Its feeder's name, if the grid lists several."""
    bus: Bus | None = None
    """Without one it trades, but is not on the feeder."""
    export_limit_kw: Positive | None = None
    """By default `inverter_kva`. It limits import too."""
    bidding: Bidding = "deterministic"
    """ "forecast" bids the forecast as it is."""
    price_forecast: Values | None = None
    """The day-ahead price per kWh that its bids expect. By default they go by the prices of past days."""
    selection: Selection = "errors"
    """Of a stochastic bid's outcomes."""
    past_days: Days = 10
    """From which it draws generation."""
    curves: Days = 15
    """How many "nearest" takes, the forecast included."""
    price_days: Days = 10
    """Of day-ahead prices in the tree of "nearest" and "recent"."""
    imbalance_days: Days = 10
    """Of imbalance prices in that tree, and in stochastic operation."""
    reduce_to: Days | None = None
    """Keeps only so many curves of generation."""
    warm_up: bool = False
    """Bids from what history there is, rather than refusing too little."""
    operation: Operation = "mpc"
    """Its battery takes part in the coordination, follows the bid's plan, or has its own stochastic MPC."""
    min_price: Number = 0.0
    """Per kWh, below which it sells nothing on a market that clears."""
    no_bid: tuple[dt.date, ...] = ()
    """Dates without a bid."""
    battery: ProducerBattery | None = None
    """Its storage."""


class FlywheelLog(Table):
    file: Path
    """Of time, power and state of charge."""


class Substation(Table):
    name: Name
    """Unique among all sites."""
    feeder: Name | None = None
    """Its feeder's name, if the grid lists several."""
    bus: Bus | None = None
    """It guards the branches that feed this bus; by default the only transformer's low side."""
    mode: Literal["follower", "site"] = "follower"
    """A "site" takes part in the coordination."""
    import_limit_kw: Positive | None = None
    """On the transformer's flow. By default a follower keeps to the rating, and a site has none."""
    export_limit_kw: NotNegative | None = None
    """Likewise."""
    capacity_kwh: Positive
    """Of the flywheel."""
    power_kw: Positive
    """Of the flywheel."""
    initial_soc: Fraction = 0.0
    """As the run starts."""
    preset: Literal["commercial", "prototype"] = "commercial"
    """The thesis's losses of 0.075 and 0.2 an hour, or its prototype's. A log, a data sheet and single coefficients
    overrule it in turn.
    """
    round_trip: Share | None = None
    """From a data sheet: the efficiency without standby."""
    standby_per_h: NotNegative | None = None
    """From a data sheet: the rate at which it runs down."""
    log: FlywheelLog | None = None
    """From which its parameters are identified."""
    charge_loss: Loss | None = None
    """A share of the power."""
    discharge_loss: Loss | None = None
    """A share of the power."""
    charge_standby_per_h: NotNegative | None = None
    """A share of the stored energy."""
    discharge_standby_per_h: NotNegative | None = None
    """A share of the stored energy."""
    objective: Objective = "lexicographic"
    """Or only the violation's peak, or only its energy."""
    secondary: bool = True
    """Whether the secondary controller acts."""
    reserve_soc: Fraction = 0.15
    """The reserve that it has built when the load reaches the import limit."""
    reserve_from: Loss = 0.7
    """The share of that limit from which it builds it."""
    horizon: Duration = dt.timedelta(hours=6)
    """Of its MPC."""
