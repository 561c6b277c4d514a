"""A back-test of five ways to trade a wind or PV plant with a battery, day by day (Tziovani 2023, 6.6)."""

import datetime as dt
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field

from dercosim.agents.forecast.forecasters import noise
from dercosim.agents.producer.bidder import Selection
from dercosim.models.battery.ageing import Rainflow
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.batteries import ProducerBattery, require_size
from dercosim.scenarios.keys.fields import Duration, Positive, Share, Table, Whole
from dercosim.scenarios.keys.market import Market
from dercosim.scenarios.keys.scenario import Forecast
from dercosim.scenarios.keys.sites import Days, Producer
from dercosim.scenarios.keys.sources import PriceValues, Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import validated
from dercosim.studies.common import Findings
from dercosim.studies.site_experiment import SiteExperiment, Timed
from dercosim.studies.trial import Trial

DEFAULTS = {"time": {"start": dt.datetime(2016, 5, 1), "zone": "Europe/Berlin", "duration": "28d", "step": "1h"}}
# Section 6.6: each plant's profile, its limit as a share of its rating, and its battery's size in kWh and kW.
_PLANTS = {"wind": ("WP4", 0.875, 10_000), "pv": ("PV3", 0.6, 5000)}
_BATTERY = {"min_soc": 0.15, "max_soc": 0.95, "initial_soc": 0.2, "replacement_per_kwh": 100}
_OUTCOME_KEYS = "curves", "price_days", "imbalance_days", "reduce_to"  # a producer's, with its defaults
_STRATEGIES: dict[str, dict[str, Any]] = {
    "base": {"bidding": "forecast", "battery": None},
    "deterministic": {},
    "stochastic": {"bidding": "stochastic"},
    "real_time": {"bidding": "stochastic", "operation": "stochastic"},
    "ideal": {},
}


class Keys(Timed):
    plant: Literal["wind", "pv"] = "wind"
    rating_kw: Positive = 10_800
    limit_share: Share | None = None
    battery: dict[str, Any] = Field(default_factory=dict)
    generation: Values | None = None
    forecast: Values | None = None
    price: PriceValues | None = None
    surplus_price: Values | None = None
    deficit_price: Values | None = None
    price_forecast: Values | None = None
    selection: Selection | None = None
    past_days: Days | None = None
    curves: Days | None = None
    price_days: Days | None = None
    imbalance_days: Days | None = None
    reduce_to: Days | None = None
    real_time: bool = True
    seed: Annotated[Whole, Field(ge=0)] = 0


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    experiment, (profile, limit_share, size) = SiteExperiment(keys, issues, once=True), _PLANTS[keys.plant]
    sized = {"battery": {"capacity_kwh": size, "power_kw": size} | _BATTERY}
    battery = validated(_Sized, {"battery": sized["battery"] | keys.battery}, issues, sized).battery
    series, market, notes = _inputs(keys, experiment, profile)
    default_price = _BATTERY["replacement_per_kwh"]
    experiment.model_cache.note_euro_default("battery.replacement_per_kwh", battery.replacement_per_kwh, default_price)
    experiment.ready(battery)
    selection = keys.selection or ("errors" if "forecast" in series else "recent")
    shared = series | {
        "inverter_kva": keys.rating_kw,
        "export_limit_kw": (keys.limit_share or limit_share) * keys.rating_kw,
    }
    shared |= {"battery": battery, "operation": "schedule", "warm_up": True, "selection": selection}
    shared |= {"past_days": keys.past_days or (15 if selection == "recent" else 60)}
    shared |= {key: getattr(keys, key) for key in _OUTCOME_KEYS if getattr(keys, key) is not None}

    def trial(names: list[str], forecast: Forecast, replan: Duration) -> Trial:
        producers = [Producer.model_validate(shared | {"name": name} | _STRATEGIES[name]) for name in names]
        time, zero = keys.time.model_copy(update={"horizon": replan, "replan": replan}), experiment.inputs.zero
        return experiment.trial([], zero, zero, time=time, producers=producers, market=market, forecast=forecast)

    # A schedule needs no coordination at each step. Every 12 hours finds each bid in time for its day.
    seldom, given = (
        "12h" if 43_200 % experiment.clock.step_s == 0 else keys.time.step,
        Forecast(kind="series", update=False),
    )
    trials = {"day-ahead": trial(["base", "deterministic", "stochastic"], given, seldom)}
    if keys.real_time:
        trials["real time"] = trial(["real_time"], given, keys.time.step)
    trials["ideal"] = trial(["ideal"], Forecast(kind="perfect"), seldom)
    days = pd.DataFrame(dict(column for each in trials.values() for column in _by_step(each, battery)))
    table = days.groupby(experiment.times.normalize()).sum().rename_axis("day").reset_index()
    names, figures = [name for name in _STRATEGIES if f"{name}_profit" in table], dict[str, float]()
    for name in names:
        table[f"{name}_net_profit"] = table[f"{name}_profit"] - table[f"{name}_stock_cost"]
        table[f"{name}_gain"] = (table[f"{name}_net_profit"] - table.base_profit).cumsum()
        figures |= {
            f"{name}_{part}": table[f"{name}_{part}"].sum()
            for part in ("profit", "imbalance_cost", "curtailed_kwh", "wear_cost", "stock_cost", "net_profit")
        }
    figures |= {
        f"{name}_gain_percent": 100 * table[f"{name}_gain"].iloc[-1] / abs(figures["base_profit"] or np.nan)
        for name in names[1:]
    }
    panels = {
        f"Profit over the base\nso far, {keys.currency}": [f"{name}_gain" for name in names[1:]],
        f"Profit a day, {keys.currency}": [f"{name}_profit" for name in names[1:]],
    }
    notes += [doubt for name, each in trials.items() for doubt in each.doubts(name)]
    return Findings(figures, table, panels, [*experiment.notes, *notes])


class _Sized(Table):
    battery: Annotated[ProducerBattery, AfterValidator(require_size)]


def _inputs(keys: Keys, experiment: SiteExperiment, profile: str) -> tuple[dict[str, Any], Market, list[str]]:
    """Where the user gives no generation or no prices, they and their uncertainty are synthetic."""
    errors, notes = noise(experiment.clock, keys.seed, ["weather", "price", "system"], 6), []
    series = {"power": experiment.power("generation", keys.generation, {profile: keys.rating_kw})}
    if keys.forecast is not None:
        series["forecast"] = experiment.inputs.series("forecast", keys.forecast, "power")
    elif keys.generation is None:
        series["forecast"] = series["power"] * np.maximum(1 + 0.25 * errors[0], 0)
    if keys.price_forecast is not None:
        series["price_forecast"] = experiment.price("price_forecast", keys.price_forecast)
    prices = {"day_ahead": experiment.price("price", keys.price)}
    if keys.price is None:
        day_ahead = prices["day_ahead"] * (1 + 0.15 * errors[1])
        off = 0.4 * np.abs(day_ahead) * errors[2]
        prices = {
            "day_ahead": day_ahead,
            "surplus_price": day_ahead + off.clip(max=0),
            "deficit_price": day_ahead + off.clip(min=0),
        }
    elif keys.surplus_price is None or keys.deficit_price is None:
        notes.append("an imbalance price that is not given lies 15% off the day-ahead price")
    prices |= {
        key: experiment.price(key, given)
        for key in ("surplus_price", "deficit_price")
        if (given := getattr(keys, key)) is not None
    }
    market = Market.model_validate({key: experiment.series(values) for key, values in prices.items()})
    return {key: experiment.series(values) for key, values in series.items()}, market, notes


def _by_step(trial: Trial, battery: ProducerBattery) -> Iterator[tuple[str, Floats]]:
    """Rainflow wear is booked as each local day ends, and the energy taken from the battery as the run ends."""
    clock, curtailed_kw, energy_kwh = trial.setup.clock, trial.measured("curtailed_kw"), trial.measured("energy_kwh")
    imbalance_cost = np.transpose([settlement.trades.imbalance_cost for settlement in trial.recording.settlements])
    dates = clock.times(0, clock.steps).tz_convert(clock.zone).normalize()
    ends = np.append(np.flatnonzero(dates[1:] != dates[:-1]) + 1, clock.steps)
    stock_costs = np.zeros_like(energy_kwh)
    stock_costs[:, -1] = trial.stock_costs()
    for row, site in enumerate(trial.setup.sites):
        wear_cost = np.zeros(clock.steps)
        if site.battery_models:
            counter = Rainflow(site.battery_models.build.life, battery.initial_soc)
            used = [counter.extend(socs)[1] for socs in np.split(energy_kwh[row] / battery.capacity_kwh, ends[:-1])]
            wear_cost[ends - 1] = battery.replacement_per_kwh * battery.capacity_kwh * np.diff(used, prepend=0)
        yield f"{site.name}_profit", -trial.bills[row] - wear_cost
        yield f"{site.name}_imbalance_cost", imbalance_cost[row]
        yield f"{site.name}_curtailed_kwh", clock.hours * curtailed_kw[row]
        yield f"{site.name}_wear_cost", wear_cost
        yield f"{site.name}_stock_cost", stock_costs[row]
