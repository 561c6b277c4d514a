"""The series of `[[agents]]`. A heat pump or a tank lists those that it takes, and they are checked against that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dercosim.agents.devices.heating_keys import SeriesKey
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.inputs import Inputs, SharedValues
from dercosim.scenarios.keys.plugins import Agent
from dercosim.scenarios.keys.sources import PriceValues, Series
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.series.temperatures import parse_temperature_unit
from dercosim.scenarios.readers.series.units import Quantity


def read_plug_in_series(inputs: Inputs, key: str, agent: Agent) -> dict[str, Floats]:
    """The series of a user's own agent. Each is a power, unless its `unit` says otherwise."""
    return {
        name: inputs.series(f"{key}.series.{name}", source, _plug_in_quantity(source))
        for name, source in agent.series.items()
    }


def _plug_in_quantity(source: PriceValues) -> Quantity:
    unit = source.unit if isinstance(source, Series) else None
    if isinstance(source, str) or parse_temperature_unit(unit or ""):
        return "temperature"
    return "profile" if unit == "pu" else "power"


def read_device_series(
    inputs: Inputs, key: str, agent: Agent, series_keys: Mapping[str, SeriesKey], ready: Mapping[str, Floats]
) -> dict[str, Floats]:
    """The series of a built-in device, with the defaults of those that were left out. `ready` are read already."""
    issues = inputs.issues
    unknown = [name for name in agent.series if name not in series_keys]
    for name in unknown:
        issues.add(f"{key}.series.{name}", f"is no series of this kind of agent; {suggest(name, series_keys)}")
    series = dict(ready)
    for name, series_key in series_keys.items():
        if name in ready:
            continue
        source = agent.series.get(name, series_key.default)
        if source is None:
            if series_key.is_required and not unknown:
                issues.add(f"{key}.series.{name}", f"is missing; give it. {series_key.description}")
        elif name in agent.parameters:
            issues.add(f"{key}.series.{name}", f"is also given as parameters.{name}; keep one of them")
        else:
            series[name] = read_checked(inputs, f"{key}.series.{name}", source, series_key)
    return series


def read_checked(inputs: Inputs, key: str, source: PriceValues, series_key: SeriesKey) -> Floats:
    """One series of a built-in device. Devices with the same source get the same array."""
    if isinstance(source, str) and source != series_key.default:
        inputs.issues.add(key, "has no stylised values; give a number, a daily shape or a file")
        return inputs.zero
    if series_key.quantity == "profile" and isinstance(source, Series) and source.file and source.unit is None:
        source = source.model_copy(update={"unit": "pu"})
    shared = inputs.shared_series(key, source, series_key.quantity)
    if shared is None:
        return inputs.zero
    with inputs.issues.catching(key, once=isinstance(source, Series)):
        _check_range(shared, source, series_key)
    return shared.values


def _check_range(shared: SharedValues, source: PriceValues, series_key: SeriesKey) -> None:
    """Raise InvalidInput if a series has a value that its quantity cannot have."""
    for value in shared.highest, shared.lowest:
        if series_key.plausible and (fault := series_key.plausible.fault(value)):
            if isinstance(source, Series):
                cure = "check `unit`, which may be degC, K or degF, and empty any cells that mark missing values"
                raise InvalidInput(f"{source.file}: {fault}; {cure}")
            raise InvalidInput(f"{fault}; give it in °C")
        if value < series_key.lowest:
            raise InvalidInput(f"falls to {value:g}, but must be at least {series_key.lowest:g}; correct it")
        if value > series_key.highest:
            raise InvalidInput(f"rises to {value:g}, but must be at most {series_key.highest:g}; correct it")


def check_band(inputs: Inputs, parameters: Any, series: Mapping[str, Floats]) -> None:
    """Raise InvalidInput if a device's band is upside down, or a temperature that it is to reach lies outside it."""
    clock = inputs.clock
    min_c = series.get("min_c", parameters.min_c)
    max_c = series.get("max_c", parameters.max_c)
    is_upside_down = np.greater(min_c, max_c)
    if is_upside_down.any():
        position = int(is_upside_down.argmax())
        low_c, high_c = (np.broadcast_to(bound_c, inputs.zero.shape)[position] for bound_c in (min_c, max_c))
        when = f" at {clock.time(position - clock.history).tz_convert(clock.zone):%H:%M}" if is_upside_down.ndim else ""
        raise InvalidInput(f"min_c is {low_c:g}{when}, which is above max_c of {high_c:g}; set both")
    lowest_c = np.fmin.reduce(min_c, axis=None)
    highest_c = np.fmax.reduce(max_c, axis=None)
    for name in "setpoint_c", "final_c":
        value_c = getattr(parameters, name)
        if value_c is not None and not lowest_c <= value_c <= highest_c:
            band = f"the band from min_c to max_c, {lowest_c:g} to {highest_c:g} °C"
            raise InvalidInput(f"parameters.{name}: {value_c:g} lies outside {band}; change one of them")


def note_warm_weather(inputs: Inputs, key: str, min_c: Floats | float, outdoor_c: Floats) -> None:
    """Note a run in which it is on average warmer outside than a building must be, as a winter in Fahrenheit seems."""
    run = inputs.clock.span(0, inputs.clock.steps)
    mean_c = outdoor_c[run].mean()
    if mean_c >= np.broadcast_to(min_c, outdoor_c.shape)[run].mean():
        note = f"its mean of {mean_c:.1f} °C is no colder than min_c, so little or no heat is needed"
        inputs.note(f"{key}.series.outdoor_c", f"{note}; if it is in Fahrenheit, convert it or set its `unit`")
