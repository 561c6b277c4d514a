"""A back-test of five ways to trade a wind or PV plant with a battery, day by day (Tziovani 2023, 6.6)."""

import datetime as dt
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field

from dercosim.agents.forecast.forecasters import noise
from dercosim.agents.producer.strategy import Selection
from dercosim.models.battery.ageing import Life, Rainflow
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.batteries import ProducerBattery, require_size
from dercosim.scenarios.keys.fields import Duration, Positive, Share, Table, Whole
from dercosim.scenarios.keys.market import Market
from dercosim.scenarios.keys.scenario import Forecast
from dercosim.scenarios.keys.sites import Days, Producer
from dercosim.scenarios.keys.sources import PriceValues, Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import validate
from dercosim.studies.case_result import CaseResult, run_case
from dercosim.studies.findings import Findings
from dercosim.studies.site_experiment import SiteExperiment, TimedKeys


class _ThesisPlant(NamedTuple):
    """A plant of section 6.6, with the SimBench profile that stands in for its generation."""

    profile: str
    limit_share: float  # its export limit, as a share of its rating
    battery_size: int  # both in kWh and in kW


DEFAULTS = {"time": {"start": dt.datetime(2016, 5, 1), "zone": "Europe/Berlin", "duration": "28d", "step": "1h"}}
_PLANTS = {
    "wind": _ThesisPlant(profile="WP4", limit_share=0.875, battery_size=10_000),
    "pv": _ThesisPlant(profile="PV3", limit_share=0.6, battery_size=5000),
}
_BATTERY = {"min_soc": 0.15, "max_soc": 0.95, "initial_soc": 0.2, "replacement_per_kwh": 100}
_OUTCOME_KEYS = "curves", "price_days", "imbalance_days", "reduce_to"  # a producer's, with its defaults
# The producer's keys that set each strategy apart. The first is the base against which the others gain.
_STRATEGIES: dict[str, dict[str, Any]] = {
    "base": {"bidding": "forecast", "battery": None},
    "deterministic": {},
    "stochastic": {"bidding": "stochastic"},
    "real_time": {"bidding": "stochastic", "operation": "stochastic"},
    "ideal": {},
}
_TOTALS = "profit", "imbalance_cost", "curtailed_kwh", "wear_cost", "stock_cost", "net_profit"


class Keys(TimedKeys):
    """The keys of the study `bidding`."""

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


class _BatteryKeys(Table):
    """The key `battery` alone, which can be checked only once `plant` has given its default size."""

    battery: Annotated[ProducerBattery, AfterValidator(require_size)]


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Trade the plant under each strategy, and table each local day's profit and its parts."""
    experiment = SiteExperiment(keys, issues, once=True)
    battery = _battery(keys, issues)
    weather_error, price_error, system_error = noise(experiment.clock, keys.seed, ["weather", "price", "system"], 6)
    values = _producer_values(keys, experiment, weather_error)
    market = _market(keys, experiment, price_error, system_error)
    series = {key: experiment.series(by_step) for key, by_step in values.items()}
    default_price = _BATTERY["replacement_per_kwh"]
    experiment.model_cache.note_euro_default("battery.replacement_per_kwh", battery.replacement_per_kwh, default_price)
    experiment.check(battery)

    results = _run_strategies(keys, experiment, _producer_keys(keys, battery, series), market)
    columns: dict[str, Floats] = {}
    for result in results.values():
        columns |= _step_columns(result, battery)
    table = pd.DataFrame(columns).groupby(experiment.times.normalize()).sum().rename_axis("day").reset_index()

    strategies = [name for name in _STRATEGIES if f"{name}_profit" in table]
    figures: dict[str, float] = {}
    for name in strategies:
        table[f"{name}_net_profit"] = table[f"{name}_profit"] - table[f"{name}_stock_cost"]
        table[f"{name}_gain"] = (table[f"{name}_net_profit"] - table.base_profit).cumsum()
        figures |= {f"{name}_{total}": table[f"{name}_{total}"].sum() for total in _TOTALS}
    base_profit = abs(figures["base_profit"] or np.nan)
    for name in strategies[1:]:
        figures[f"{name}_gain_percent"] = 100 * table[f"{name}_gain"].iloc[-1] / base_profit

    notes = experiment.notes
    if keys.price is not None and (keys.surplus_price is None or keys.deficit_price is None):
        notes.append("an imbalance price that is not given lies 15% off the day-ahead price")
    for name, result in results.items():
        notes += result.failure_notes(name)
    panels = {
        f"Profit over the base\nso far, {keys.currency}": [f"{name}_gain" for name in strategies[1:]],
        f"Profit a day, {keys.currency}": [f"{name}_profit" for name in strategies[1:]],
    }
    return Findings(figures=figures, table=table, panels=panels, notes=notes)


def _battery(keys: Keys, issues: IssueCollector) -> ProducerBattery:
    """Return the battery that the thesis gives this plant, with the user's keys in place of its own."""
    size = _PLANTS[keys.plant].battery_size
    defaults = {"capacity_kwh": size, "power_kw": size} | _BATTERY
    return validate(_BatteryKeys, {"battery": defaults | keys.battery}, issues, {"battery": defaults}).battery


def _producer_values(keys: Keys, experiment: SiteExperiment, weather_error: Floats) -> dict[str, Floats]:
    """Return the producer's values for each step, by its keys. Synthetic generation comes with a synthetic forecast."""
    ratings_kw = {_PLANTS[keys.plant].profile: keys.rating_kw}
    values = {"power": experiment.power("generation", keys.generation, ratings_kw)}
    if keys.forecast is not None:
        values["forecast"] = experiment.inputs.series("forecast", keys.forecast, "power")
    elif keys.generation is None:
        values["forecast"] = values["power"] * np.maximum(1 + 0.25 * weather_error, 0)
    if keys.price_forecast is not None:
        values["price_forecast"] = experiment.price("price_forecast", keys.price_forecast)
    return values


def _market(keys: Keys, experiment: SiteExperiment, price_error: Floats, system_error: Floats) -> Market:
    """Return the market. Where the user gives no prices, they and their uncertainty are synthetic."""
    day_ahead = experiment.price("price", keys.price)
    prices = {"day_ahead": day_ahead}
    if keys.price is None:
        day_ahead = day_ahead * (1 + 0.15 * price_error)
        spread = 0.4 * np.abs(day_ahead) * system_error
        prices = {
            "day_ahead": day_ahead,
            "surplus_price": day_ahead + spread.clip(max=0),
            "deficit_price": day_ahead + spread.clip(min=0),
        }
    if keys.surplus_price is not None:
        prices["surplus_price"] = experiment.price("surplus_price", keys.surplus_price)
    if keys.deficit_price is not None:
        prices["deficit_price"] = experiment.price("deficit_price", keys.deficit_price)
    return Market.model_validate({key: experiment.series(values) for key, values in prices.items()})


def _producer_keys(keys: Keys, battery: ProducerBattery, series: dict[str, Any]) -> dict[str, Any]:
    """Return the producer's keys that all strategies share."""
    selection = keys.selection or ("errors" if "forecast" in series else "recent")
    limit_share = keys.limit_share or _PLANTS[keys.plant].limit_share
    outcome_keys = {key: getattr(keys, key) for key in _OUTCOME_KEYS if getattr(keys, key) is not None}
    return {
        **series,
        "inverter_kva": keys.rating_kw,
        "export_limit_kw": limit_share * keys.rating_kw,
        "battery": battery,
        "operation": "schedule",
        "warm_up": True,
        "selection": selection,
        "past_days": keys.past_days or (15 if selection == "recent" else 60),
        **outcome_keys,
    }


def _run_strategies(
    keys: Keys, experiment: SiteExperiment, producer_keys: dict[str, Any], market: Market
) -> dict[str, CaseResult]:
    """Run each strategy as a producer. Those with the same forecasts and replanning share one run."""

    def run_together(names: list[str], forecast: Forecast, replan: Duration) -> CaseResult:
        producers = [Producer.model_validate(producer_keys | {"name": name} | _STRATEGIES[name]) for name in names]
        time = keys.time.model_copy(update={"horizon": replan, "replan": replan})
        zero = experiment.inputs.zero
        setup = experiment.setup([], zero, zero, time=time, producers=producers, market=market, forecast=forecast)
        return run_case(setup, site_columns=("bill", "curtailed_kw", "energy_kwh"))

    # A schedule needs no coordination at each step. Every 12 hours finds each bid in time for its day.
    seldom = "12h" if 43_200 % experiment.clock.step_s == 0 else keys.time.step
    from_series = Forecast(kind="series", update=False)
    results = {"day-ahead": run_together(["base", "deterministic", "stochastic"], from_series, seldom)}
    if keys.real_time:
        results["real time"] = run_together(["real_time"], from_series, keys.time.step)
    results["ideal"] = run_together(["ideal"], Forecast(kind="perfect"), seldom)
    return results


def _step_columns(result: CaseResult, battery: ProducerBattery) -> dict[str, Floats]:
    """Return each producer's figures for each step. The stock cost of its battery falls in the last step."""
    clock = result.setup.clock
    market = result.tables.market
    bills = result.site_values("bill")
    curtailed_kw = result.site_values("curtailed_kw")
    energy_kwh = result.site_values("energy_kwh")
    columns = {}
    for row, site in enumerate(result.setup.sites):
        wear_cost = np.zeros(clock.steps)
        if site.battery_models:
            wear_cost = _rainflow_cost(clock, battery, site.battery_models.build.life, energy_kwh[row])
        stock_cost = np.zeros(clock.steps)
        stock_cost[-1] = result.tables.accounts.stock_cost.iloc[row]
        columns[f"{site.name}_profit"] = -bills[row] - wear_cost
        columns[f"{site.name}_imbalance_cost"] = market.imbalance_cost[market.participant == site.name].to_numpy()
        columns[f"{site.name}_curtailed_kwh"] = clock.hours * curtailed_kw[row]
        columns[f"{site.name}_wear_cost"] = wear_cost
        columns[f"{site.name}_stock_cost"] = stock_cost
    return columns


def _rainflow_cost(clock: Clock, battery: ProducerBattery, life: Life, energy_kwh: Floats) -> Floats:
    """Return the cost of the life that the battery used on each local day, in that day's last step.

    A run's own count of life is by 24 hours from its start, which need not be local days.
    """
    dates = clock.times(0, clock.steps).tz_convert(clock.zone).normalize()
    day_ends = np.append(np.flatnonzero(dates[1:] != dates[:-1]) + 1, clock.steps)
    counter = Rainflow(life, battery.initial_soc)
    life_used = []
    for socs in np.split(energy_kwh / battery.capacity_kwh, day_ends[:-1]):
        _, used_so_far = counter.extend(socs)
        life_used.append(used_so_far)
    cost = np.zeros(clock.steps)
    cost[day_ends - 1] = battery.replacement_per_kwh * battery.capacity_kwh * np.diff(life_used, prepend=0)
    return cost
