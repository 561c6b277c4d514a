"""The keys of prosumers, fleets, producers and substations."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from dercosim.agents.producer.strategy import Bidding, Operation, Selection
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
from dercosim.scenarios.keys.fleet_devices import FleetHeatPumps, FleetVehicles
from dercosim.scenarios.keys.sources import Values

Outcomes = Annotated[Whole, Field(ge=2, le=200)]
Days = Annotated[Whole, Field(ge=1, le=365)]


class PV(Table):
    """A PV or wind plant behind an inverter: its available power, and the inverter's limits."""

    power: Values
    """The generation in kW that the weather allows. The inverter clips it."""
    inverter_kva: NotNegative
    """The inverter's rating. With 0 the site has no generation."""
    min_power_factor: Fraction = 0.9
    """The inverter's lowest power factor. Its reactive power is at most kVA·sin(acos of this), so 1 allows none."""
    forecast: Values | None = None
    """The forecast of the generation in kW, which is used when `forecast.kind` is "series"."""


class Tier(Table):
    """A second tier of a prosumer's tariff: a fee on imports above a given power."""

    above_kw: NotNegative
    """The power above which imports pay the tier's fee as well."""
    fee: NotNegative
    """The fee per kWh on imports above `above_kw`."""


class Backup(Table):
    """A prosumer's back-up generator."""

    power_kw: Positive
    """The back-up generator's rated power."""
    cost_per_kwh: NotNegative
    """The cost of each kWh that the back-up generator produces."""


class Curtailable(Table):
    """The terms on which a planner may switch a prosumer's whole load off."""

    cost_per_kwh: NotNegative
    """The cost of each kWh of load that is switched off."""
    max_down: Duration
    """The longest time for which the load may stay off."""
    min_up: Duration
    """The shortest time for which the load must stay on after it was off."""
    allowed: Values = 1.0
    """A series in `pu` that says when the load may be off, which is only where it is 1."""


class Prosumer(Table):
    """An entry of `[[prosumers]]`: a site that has a load, may have PV and a battery, and pays the tariff."""

    name: Name
    """The prosumer's name, which must be unique among all sites."""
    feeder: Name | None = None
    """The name of the prosumer's feeder, if the grid lists several."""
    bus: Bus | None = None
    """The index or name of the prosumer's bus in the feeder."""
    load: Values = 0.0
    """The prosumer's load in kW."""
    load_forecast: Values | None = None
    """The forecast of the load in kW, which is used when `forecast.kind` is "series"."""
    power_factor: Share = 1.0
    """The lagging power factor of the load."""
    pv: PV | None = None
    """The prosumer's generation."""
    battery: Battery | None = None
    """The prosumer's battery."""
    curtailable: Curtailable | None = None
    """With this table, the planner may switch the whole load off."""
    backup: Backup | None = None
    """The prosumer's back-up generator."""
    behind: Name | None = None
    """The name of the prosumer whose bus, meter, limits and tier this one shares. The two are planned together, and
    billed at the one that is named.
    """
    import_limit_kw: NotNegative | None = None
    """The most active power that the site may import. With both limits 0 the site is an island."""
    export_limit_kw: NotNegative | None = None
    """The most active power that the site may export. With both limits 0 the site is an island."""
    unserved_per_kwh: NotNegative | None = None
    """The cost of load that the import limit leaves unserved, by default 50 times the run's mean import price. Planners
    take at least twice the highest price.
    """
    tier: Tier | None = None
    """A fee on imports above a given power."""
    outcomes: Outcomes | None = None
    """The number of outcomes of its load and generation for which the prosumer plans, with a common first step."""


class FleetPV(Table):
    """The `[fleet.pv]` table: which of a fleet's sites have PV, and how much."""

    share: Fraction = 1.0
    """The share of the fleet's sites that have PV. With the same seed, a larger share keeps the sites that a smaller
    one chose.
    """
    size_kw: Range | None = None
    """The size of each site's PV: one number, or a range such as [5, 12] from which sizes are drawn evenly. With 0 no
    site has PV. By default it is [5, 12].
    """
    export_share: Fraction | None = None
    """The most that each site with PV may export at its meter, as a share of the PV's size. By default there is no cap.
    """
    profile: Values | None = None
    """The generation in `pu` of each site's size. By default the SimBench grid's PV profiles are used, or else `PV1`.
    """
    min_power_factor: Fraction = 0.9
    """The lowest power factor of each PV inverter. Its reactive power is at most kVA·sin(acos of this), so 1 allows
    none.
    """


class Fleet(Table):
    """The `[fleet]` table: the rules that make a prosumer of every load of the grid."""

    load_profile: Values | None = None
    """A series in `pu` that scales each load. By default each load follows its SimBench profile, or else stays at its
    saved power.
    """
    pv: FleetPV | None = None
    """Which of the fleet's sites have PV, and how much."""
    battery: FleetBattery | None = None
    """Which of the fleet's sites have a battery, and how large it is."""
    vehicles: FleetVehicles | None = None
    """Which of the fleet's homes have a car, and when it comes and goes."""
    heat_pumps: FleetHeatPumps | None = None
    """Which of the fleet's homes have a heat pump, and what their buildings are like."""
    homes: Literal["residential", "all"] = "residential"
    """Which loads are homes, and may get a car or a heat pump. "residential" leaves out those whose SimBench profile is
    of a business, a charger, a heat pump or a whole grid.
    """
    import_limit_kw: NotNegative | None = None
    """The most active power that each site may import. A load that is not a home has no limit if its saved power is
    above this.
    """
    outcomes: Outcomes | None = None
    """The number of outcomes of its load and generation for which each site with a battery plans, with a common first
    step.
    """


class Producer(PV):
    """An entry of `[[producers]]`: a wind or PV plant that bids a day ahead, and may have a battery."""

    name: Name
    """The producer's name, which must be unique among all sites."""
    feeder: Name | None = None
    """The name of the producer's feeder, if the grid lists several."""
    bus: Bus | None = None
    """The index or name of the producer's bus in the feeder. Without a bus the producer trades, but is not on the
    feeder.
    """
    export_limit_kw: Positive | None = None
    """The most active power that the producer may export, by default `inverter_kva`. It limits imports too."""
    bidding: Bidding = "deterministic"
    """How the bid is made: "forecast" bids the forecast as it is, "deterministic" optimises for the forecast, and
    "stochastic" optimises over many outcomes.
    """
    price_forecast: Values | None = None
    """The day-ahead price per kWh that the producer's bids expect. By default they go by the prices of past days."""
    selection: Selection = "errors"
    """How a stochastic bid chooses its outcomes: the forecast plus past days' "errors", the past days "nearest" to the
    forecast, or the most "recent" days.
    """
    past_days: Days = 10
    """The number of past days from which outcomes of the generation are drawn."""
    curves: Days = 15
    """The number of curves of generation that the selection "nearest" takes, the forecast included."""
    price_days: Days = 10
    """The number of past days of day-ahead prices in the scenario tree of the selections "nearest" and "recent"."""
    imbalance_days: Days = 10
    """The number of past days of imbalance prices in the scenario tree of the selections "nearest" and "recent", and in
    stochastic operation.
    """
    reduce_to: Days | None = None
    """The number of curves of generation that are kept by scenario reduction. By default all are kept."""
    warm_up: bool = False
    """Whether the producer bids from what history there is. Otherwise too short a history is an error."""
    operation: Operation = "mpc"
    """How the battery is run: "mpc" takes part in the coordination, "schedule" follows the bid's plan, and "stochastic"
    has its own stochastic MPC.
    """
    min_price: Number = 0.0
    """The price per kWh below which the producer sells nothing on a market that clears."""
    no_bid: tuple[dt.date, ...] = ()
    """The dates for which the producer makes no bid."""
    battery: ProducerBattery | None = None
    """The producer's battery."""


class FlywheelLog(Table):
    """A flywheel's measured log, from which its parameters are identified."""

    file: Path
    """The path of a table of the flywheel's time, power and state of charge."""


class Substation(Table):
    """An entry of `[[substations]]`: a flywheel that keeps the flow through a transformer within limits."""

    name: Name
    """The substation's name, which must be unique among all sites."""
    feeder: Name | None = None
    """The name of the substation's feeder, if the grid lists several."""
    bus: Bus | None = None
    """The index or name of the flywheel's bus, by default the only transformer's low side. The flywheel guards the
    branches that feed this bus.
    """
    mode: Literal["follower", "site"] = "follower"
    """The flywheel's role: a "follower" takes the coordinated flow as its forecast, and a "site" takes part in the
    coordination.
    """
    import_limit_kw: Positive | None = None
    """The most that the transformer may import. By default a follower keeps to the rating, and a site has no limit."""
    export_limit_kw: NotNegative | None = None
    """The most that the transformer may export. By default a follower keeps to the rating, and a site has no limit."""
    capacity_kwh: Positive
    """The most energy that the flywheel stores."""
    power_kw: Positive
    """The flywheel's rated power."""
    initial_soc: Fraction = 0.0
    """The flywheel's state of charge as the run starts."""
    preset: Literal["commercial", "prototype"] = "commercial"
    """The flywheel's losses, from Tziovani's thesis: "commercial" loses 0.075 of the power and 0.2 of the energy an
    hour, and "prototype" what the thesis's prototype does. A log, a data sheet and single coefficients overrule the
    preset in turn.
    """
    round_trip: Share | None = None
    """The flywheel's round-trip efficiency without standby losses, from a data sheet."""
    standby_per_h: NotNegative | None = None
    """The rate at which the flywheel runs down, from a data sheet."""
    log: FlywheelLog | None = None
    """A measured log from which the flywheel's parameters are identified."""
    charge_loss: Loss | None = None
    """The share of the power that the flywheel loses while it charges."""
    discharge_loss: Loss | None = None
    """The share of the power that the flywheel loses while it discharges."""
    charge_standby_per_h: NotNegative | None = None
    """The share of its stored energy that the flywheel loses in an hour while it charges."""
    discharge_standby_per_h: NotNegative | None = None
    """The share of its stored energy that the flywheel loses in an hour while it discharges or rests."""
    objective: Objective = "lexicographic"
    """What the MPC minimises first: "lexicographic" takes the peak of the transformer's violation and then its energy,
    and "peak" and "energy" take only that one.
    """
    secondary: bool = True
    """Whether the flywheel's secondary controller acts."""
    reserve_soc: Fraction = 0.15
    """The state of charge that the flywheel has built up as a reserve when the load reaches the import limit."""
    reserve_from: Loss = 0.7
    """The share of the import limit from which the flywheel builds up its reserve."""
    horizon: Duration = dt.timedelta(hours=6)
    """How far the flywheel's MPC looks ahead."""
