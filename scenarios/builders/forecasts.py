"""The forecasts of a set-up's sites, and the past with which their meter histories begin."""

import numpy as np
import pandas as pd

from dercosim.agents.forecast.forecasters import Persistence, SeriesForecast, noise
from dercosim.agents.forecast.history import MeterHistory, SiteForecasts
from dercosim.agents.plugins.guard import PluginInstance, PluginSpec
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.plant import Conditions
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.fields import seconds

_QUANTITIES = ("load_kw", "load_kvar", "available_kw")


def make_forecasts(setup: Setup, rows: slice, actual: Conditions, memory: int) -> SiteForecasts:
    """The forecasts of the sites in some rows, whose series are `actual`. Their histories remember `memory` steps."""
    clock = setup.clock
    sites = pd.Index(setup.names[rows])
    forecasters = _forecasters(setup, rows, actual)
    shown = _shown_steps(setup)
    histories = {}
    for quantity in _QUANTITIES:
        values = getattr(actual, quantity)
        past = values[:, clock.span(-memory, 0)]
        opening = values[:, clock.span(0, 1)].copy()
        histories[quantity] = MeterHistory(clock, forecasters[quantity], shown, quantity, sites, past, opening)
    return SiteForecasts(**histories)


def _shown_steps(setup: Setup) -> int:
    """How many past steps a forecaster is shown."""
    settings = setup.scenario.forecast
    if "forecast" in setup.plugin_specs:
        return max(seconds(settings.memory) // setup.clock.step_s, 1)
    return 1 if settings.kind == "perfect" else setup.clock.day_steps


def _forecasters(setup: Setup, rows: slice, actual: Conditions) -> dict[str, PluginInstance]:
    """A forecaster for each quantity."""
    settings = setup.scenario.forecast
    parameters = {"update": settings.update and settings.kind != "perfect"}
    if users_spec := setup.plugin_specs.get("forecast"):
        return {quantity: PluginInstance(users_spec) for quantity in _QUANTITIES}
    if settings.kind == "persistence":
        spec = PluginSpec("persistence", Persistence, parameters)
        return {quantity: PluginInstance(spec) for quantity in _QUANTITIES}
    if settings.kind == "perfect":
        series = actual
    elif settings.kind == "series":
        series = _stated_series(setup, rows, actual)
    else:
        series = _noisy_series(setup, rows, actual)
    spec = PluginSpec(str(settings.kind), SeriesForecast, parameters)
    sites = pd.Index(setup.names[rows])
    times = setup.clock.times(-setup.clock.history, setup.clock.data_end)
    return {
        quantity: PluginInstance(spec, pd.DataFrame(getattr(series, quantity), sites, times, copy=False))
        for quantity in _QUANTITIES
    }


def _stated_series(setup: Setup, rows: slice, actual: Conditions) -> Conditions:
    """The forecasts that the scenario states, in the shape of `actual` and with NaN where it states none."""
    series = {quantity: np.full_like(getattr(actual, quantity), np.nan) for quantity in _QUANTITIES}
    steps = actual.load_kw.shape[1]
    for row, site in enumerate(setup.sites[rows]):
        load_kw, load_kvar = site.load_forecast or (None, None)
        stated = {"load_kw": load_kw, "load_kvar": load_kvar, "available_kw": site.pv_forecast_kw}
        for quantity, values in stated.items():
            if values is not None:
                series[quantity][row] = values[:steps]
    return Conditions(**series)


def _noisy_series(setup: Setup, rows: slice, actual: Conditions) -> Conditions:
    """The actual series with relative errors, which are correlated in time and seeded by the sites' names."""
    settings = setup.scenario.forecast
    correlation_h = seconds(settings.correlation) / 3600
    sites = setup.sites[rows]

    def errors(streams: list[str]) -> Floats:
        return settings.error * noise(setup.clock, setup.scenario.seed, streams, correlation_h)

    load_error = errors([f"load of {site.name}" for site in sites])
    # Sites share their weather, so half of the variance of their generation's error is common.
    generation_error = (errors([f"generation of {site.name}" for site in sites]) + errors(["weather"])) / np.sqrt(2)
    load_factor = np.maximum(1 + load_error, 0)
    return Conditions(
        load_kw=actual.load_kw * load_factor,
        load_kvar=actual.load_kvar * load_factor,
        available_kw=actual.available_kw * np.maximum(1 + generation_error, 0),
    )
