"""The keys of the market and its tariffs."""

import datetime as dt
from typing import Annotated, Literal, get_args

from pydantic import Field

from dercosim.agents.contract import LOWEST_LOSS_PRICE
from dercosim.agents.market.peaks import PeakPeriod
from dercosim.scenarios.keys.fields import (
    Duration,
    NotNegative,
    Number,
    Positive,
    Table,
    TimeOfDay,
    Whole,
)
from dercosim.scenarios.keys.sources import PriceValues, Values

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


class Period(Table):
    """A period of a time-of-use tariff: the local times in which the prosumers' prices or fees differ."""

    start: TimeOfDay = dt.time(0)
    """The local time of day at which the period begins. A period that passes midnight goes by the day on which it
    begins.
    """
    end: TimeOfDay = dt.time(0)
    """The local time of day at which the period ends. If it equals `start`, the period lasts a whole day."""
    days: tuple[Weekday, ...] = get_args(Weekday)
    """The days of the week on which the period applies, such as ["sat", "sun"]."""
    months: tuple[Annotated[Whole, Field(ge=1, le=12)], ...] = tuple(range(1, 13))
    """The months in which the period applies, such as [6, 7, 8]."""
    import_price: Number | None = None
    """The import price per kWh in the period, in place of the base price times `import_factor`."""
    export_price: Number | None = None
    """The export price per kWh in the period, in place of the base price times `export_factor`."""
    import_fee: Number | None = None
    """The fee per kWh imported in the period, in place of `market.import_fee`."""
    export_fee: Number | None = None
    """The fee per kWh exported in the period, in place of `market.export_fee`."""


class Generator(Table):
    """A thermal generator that the unit commitment of a clearing market can dispatch."""

    max_kw: Positive
    """The generator's rated power."""
    cost_per_kwh: Number
    """The cost of each kWh that the generator produces."""
    min_kw: NotNegative = 0.0
    """The generator's least power while it runs."""
    cost_per_h: NotNegative = 0.0
    """The fixed cost of each hour in which the generator runs."""
    cost_per_kw2h: NotNegative = 0.0
    """The generator's cost for an hour, for each kW² of the square of its power."""
    ramp_kw_per_h: Positive | None = None
    """The fastest change in the generator's power."""


class Clearing(Table):
    """The `[market.clearing]` table: a day-ahead market whose price is set by generators, demand and bids."""

    demand: Values
    """The market's demand in kW, without the scenario's sites. Unless forecasts are perfect, the series must start a
    day early.
    """
    generators: list[Generator] = Field(default_factory=list)
    """The generators that supply the market, by default the two of 50 MW in Table 3.1 of Tziovani's thesis."""
    price_floor: Number = -0.5
    """The lowest price per kWh, at which a surplus is dumped."""
    price_cap: Number = 4.0
    """The highest price per kWh, at which demand goes unmet."""
    time_limit: Duration = dt.timedelta(seconds=60)
    """The time limit for solving each day's unit commitment."""


class Market(Table):
    """The `[market]` table: the day-ahead and imbalance prices, the prosumers' tariff, and the market's timetable."""

    day_ahead: PriceValues | None = None
    """The day-ahead price per kWh, or "stylised" for a synthetic daily curve. Producers, flywheels and any tariff
    without prices of its own need it, unless the market clears.
    """
    clearing: Clearing | None = None
    """With this table, generators, demand and bids set the day-ahead price. It needs SCIP."""
    import_price: Values | None = None
    """The base price per kWh of the tariff for imports, by default `day_ahead`."""
    export_price: Values | None = None
    """The base price per kWh of the tariff for exports, such as a feed-in rate. By default it is `day_ahead`."""
    import_factor: Number = 1.0
    """A factor that multiplies the base price of imports."""
    export_factor: Number = 1.0
    """A factor that multiplies the base price of exports."""
    import_fee: Values = 0.0
    """A fee per kWh that is added to the price of imports, after `import_factor`."""
    export_fee: Values = 0.0
    """A fee per kWh that is taken off the price of exports, after `export_factor`."""
    periods: list[Period] = Field(default_factory=list)
    """The periods of a time-of-use tariff. Later periods overrule earlier ones. Periods, factors and fees are known in
    advance.
    """
    peak_fee_per_kw: NotNegative = 0.0
    """A fee per kW of a meter's highest mean import of a step in each `peak_period`. Every meter that pays the tariff
    pays it, and a period that the run touches is billed in full.
    """
    peak_period: PeakPeriod = "month"
    """The period of the local calendar in which a meter's peak is measured for `peak_fee_per_kw`."""
    surplus_price: Values | None = None
    """The price per kWh that producers earn for energy above their bid. It may not exceed `deficit_price`."""
    deficit_price: Values | None = None
    """The price per kWh that producers pay for energy that is short of their bid."""
    imbalance_spread: NotNegative = 0.15
    """The share of the day-ahead price's size by which `surplus_price` lies below it and `deficit_price` above it,
    where they are not given.
    """
    min_loss_price: Positive = LOWEST_LOSS_PRICE
    """Losses in the grid cost the import price, but at least this much per kWh, so that negative prices do not reward
    them. The default suits euros.
    """
    carbon_kg_per_kwh: Values = 0.331
    """The carbon intensity of imports, which is known ahead. The default is Spain's, from Abugchem et al. 2022."""
    gate_closure: TimeOfDay = dt.time(12)
    """The local time by which bids are due, on the day before delivery."""
    publication: TimeOfDay = dt.time(13)
    """The local time at which the next day's prices become known."""
    settlement: Literal["uniform", "locational"] = "uniform"
    """How the sites are billed. "locational" also bills each site its bus's `grid_price`, and runs `local` as well to
    show what each site gains.
    """
