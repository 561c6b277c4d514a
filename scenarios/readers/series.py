"""Any series of a scenario, in the product's units and on the run's steps."""

import re
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from dercosim.models.arrays import Floats
from dercosim.models.clock import Clock
from dercosim.scenarios.errors import Refusal
from dercosim.scenarios.readers.simbench import Profiles
from dercosim.scenarios.readers.tables import SeriesTable, read_table
from dercosim.scenarios.readers.timeline import Timeline, epoch_s
from dercosim.scenarios.sources import PriceValues, Series

Quantity = Literal["power", "price", "profile"]

_PREFIXES = {"": 1e-3, "k": 1.0, "K": 1.0, "M": 1e3}
# Synthetic, per MWh in each local hour: two peaks and a solar dip.
_STYLISED = [92, 86, 82, 80, 83, 94, 118, 141, 132, 104, 76, 55, 42, 38, 45, 63, 90, 128, 167, 186, 172, 143, 117, 101]


class SeriesReader:
    """Reads each file once. Steps that a series does not cover are NaN."""

    def __init__(self, clock: Clock, currency: str) -> None:
        self._clock, self._currency = clock, currency
        self._edges = epoch_s(clock.times(-clock.history, clock.reach + 1))
        self._tables: dict[tuple[Path, str], SeriesTable | Refusal] = {}
        self._profiles: dict[int, Profiles] = {}

    def read(self, source: PriceValues, quantity: Quantity) -> Floats:
        """A power in kW, a price per kWh, or a profile per unit."""
        if isinstance(source, Series):
            return source.scale * self._named(source, quantity)
        if isinstance(source, pd.Series):
            if not isinstance(source.index, pd.DatetimeIndex) or not pd.api.types.is_numeric_dtype(source):
                raise Refusal("a pandas series must hold numbers, with a DatetimeIndex of the intervals' starts")
            timeline = Timeline.of(source.index, self._clock.zone, "the pandas series")
            return timeline.means(source.to_numpy(dtype=np.float64, na_value=np.nan), self._edges)
        if isinstance(source, str):
            first, last = self._clock.times(-self._clock.history, self._clock.reach + 1)[[0, -1]]
            times = pd.date_range(first.floor("h"), last.ceil("h"), freq="15min")
            return self.read(
                pd.Series(np.take(_STYLISED, times.tz_convert(self._clock.zone).hour) / 1e3, times), quantity
            )
        return np.full(len(self._edges) - 1, source)

    def simbench(self, scenario: int = 0) -> Profiles:
        if scenario not in self._profiles:
            self._profiles[scenario] = Profiles(scenario, self._clock.start, self._clock.zone, self._edges)
        return self._profiles[scenario]

    def _named(self, source: Series, quantity: Quantity) -> Floats:
        if source.file is None:
            if quantity == "price" or source.column or source.unit or source.zone:
                raise Refusal("SimBench's profiles are powers per unit, and take no key but `scale`")
            self._check_scaled(source, quantity)
            return self.simbench()[str(source.simbench)]
        key = source.file, source.zone or self._clock.zone
        if key not in self._tables:
            try:
                self._tables[key] = read_table(*key)
            except Refusal as refusal:
                self._tables[key] = refusal
        if isinstance(table := self._tables[key], Refusal):
            raise table
        reasons: list[str] = []
        try:
            factor, per_interval = self._conversion(source, table.unit, quantity)
        except Refusal as refusal:
            reasons += refusal.args
        try:
            values = table.numbers(source.column)
        except Refusal as refusal:
            reasons += refusal.args
        if reasons:
            raise Refusal(*reasons)
        return factor * table.timeline.means(values, self._edges, per_interval=per_interval)

    def _conversion(self, source: Series, own_unit: str | None, quantity: Quantity) -> tuple[float, bool]:
        """The factor to the product's unit, and whether the values are energies per interval."""
        unit = (source.unit or own_unit or "").replace(" ", "").replace("€", "EUR")
        if own_unit and unit.casefold() != own_unit.casefold():
            raise Refusal(f"{source.file} is in {own_unit}, not {source.unit}; leave `unit` out")
        if quantity == "price" and (match := re.fullmatch(r"(.+)/([kKM])[Ww]h", unit)):
            if match[1].casefold() != self._currency.casefold():
                raise Refusal(f"the unit {unit} is not in the scenario's {self._currency}; change `unit` or `currency`")
            return 1 / _PREFIXES[match[2]], False
        if quantity == "power" and (match := re.fullmatch(r"([kKM]?)[Ww](h?)", unit)):
            return _PREFIXES[match[1]], bool(match[2])
        if quantity != "price" and unit == "pu":
            self._check_scaled(source, quantity)
            return 1.0, False
        choices = {
            "power": "W, kW, MW, energy per interval in Wh, kWh or MWh, or pu with a `scale` in kW",
            "price": f"{self._currency}/kWh or {self._currency}/MWh",
            "profile": "pu",
        }
        fault = f"{source.unit!r} is not a unit of a {quantity}" if unit else f"the unit of {source.file} is not stated"
        raise Refusal(f"{fault}; set `unit` to {choices[quantity]}")

    @staticmethod
    def _check_scaled(source: Series, quantity: Quantity) -> None:
        if quantity == "power" and "scale" not in source.model_fields_set:
            raise Refusal("this series is per unit; set `scale` to its rated power in kW")
