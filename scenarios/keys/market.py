"""The keys of the market and its tariffs."""

import datetime as dt
from typing import Annotated, Literal, get_args

from pydantic import Field

from dercosim.agents.contract import LOWEST_LOSS_PRICE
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
    """Local times in which the prosumers' tariff differs."""

    start: TimeOfDay = dt.time(0)
    """By the local clock. A period that passes midnight goes by the day on which it begins."""
    end: TimeOfDay = dt.time(0)
    """By the local clock."""
    days: tuple[Weekday, ...] = get_args(Weekday)
    """Such as ["sat", "sun"]."""
    months: tuple[Annotated[Whole, Field(ge=1, le=12)], ...] = tuple(range(1, 13))
    """Such as [6, 7, 8]."""
    import_price: Number | None = None
    """Per kWh, in place of the base times its factor."""
    export_price: Number | None = None
    """Per kWh, in place of the base times its factor."""
    import_fee: Number | None = None
    """Per kWh, in place of the market's."""
    export_fee: Number | None = None
    """Per kWh, in place of the market's."""


class Generator(Table):
    max_kw: Positive
    """Its rating."""
    cost_per_kwh: Number
    """Of its output."""
    min_kw: NotNegative = 0.0
    """Its least power while it runs."""
    cost_per_h: NotNegative = 0.0
    """While it runs."""
    cost_per_kw2h: NotNegative = 0.0
    """Of the square of its power."""
    ramp_kw_per_h: Positive | None = None
    """The fastest change in its power."""


class Clearing(Table):
    demand: Values
    """In kW: all demand but the scenario's sites. Unless forecasts are perfect, it must start a day early."""
    generators: list[Generator] = Field(default_factory=list)
    """By default the two of 50 MW in Table 3.1 of Tziovani's thesis."""
    price_floor: Number = -0.5
    """Per kWh, at which a surplus is dumped."""
    price_cap: Number = 4.0
    """Per kWh, at which demand goes unmet."""
    time_limit: Duration = dt.timedelta(seconds=60)
    """Of each day's unit commitment."""


class Market(Table):
    day_ahead: PriceValues | None = None
    """The day-ahead price per kWh, or "stylised" for a synthetic daily curve. Producers, flywheels and any tariff
    without prices of its own need it, unless the market clears.
    """
    clearing: Clearing | None = None
    """Has generators, demand and bids set the price. It needs SCIP."""
    import_price: Values | None = None
    """Per kWh: the base of the tariff, by default `day_ahead`."""
    export_price: Values | None = None
    """Per kWh: the base of the tariff, such as a feed-in rate; by default `day_ahead`."""
    import_factor: Number = 1.0
    """Multiplies the base."""
    export_factor: Number = 1.0
    """Multiplies the base."""
    import_fee: Values = 0.0
    """Per kWh, then added."""
    export_fee: Values = 0.0
    """Per kWh, then taken off."""
    periods: list[Period] = Field(default_factory=list)
    """A tariff by time of use. Later periods overrule earlier ones. Periods, factors and fees are known in advance."""
    surplus_price: Values | None = None
    """Per kWh, that producers earn above their bid. It may not exceed the next."""
    deficit_price: Values | None = None
    """Per kWh, that producers pay below their bid."""
    imbalance_spread: NotNegative = 0.15
    """Where those two are not given, they lie this share of its size below and above `day_ahead`."""
    min_loss_price: Positive = LOWEST_LOSS_PRICE
    """Losses in the grid cost the import price, but at least this much per kWh, so that negative prices do not reward
    them. The default suits euros.
    """
    carbon_kg_per_kwh: Values = 0.331
    """Of imports, known ahead. The default is Spain's, from Abugchem et al. 2022."""
    gate_closure: TimeOfDay = dt.time(12)
    """Local time, on the day before delivery."""
    publication: TimeOfDay = dt.time(13)
    """When the next day's prices become known."""
    settlement: Literal["uniform", "locational"] = "uniform"
    """ "locational" bills each site its bus's `grid_price` too, and runs `local` as well to show what each gains."""
