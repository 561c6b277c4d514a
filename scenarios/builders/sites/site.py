"""One site of a set-up, with its series read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dercosim.agents.plugins.guard import PluginSpec
from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.batteries import BatteryModels, ModelCache
from dercosim.scenarios.keys.batteries import SizedStorage, has_size
from dercosim.scenarios.keys.sites import Producer

_OVERSIZED = 2  # no plant is built this much larger than its inverter
_STANDBY = 0.01  # a plant may draw this share of its rating at night; more means that the sign is wrong


class MeterTerms(NamedTuple):
    """The limits and prices at one site's meter. They become that site's row of Connections."""

    behind: bool = False  # it shares the meter of the site before it
    import_kw: float = np.inf
    export_kw: float = np.inf
    unserved_per_kwh: float = 0.0  # NaN stands for the default until the prices are known
    tier_kw: float = 0.0
    tier_fee: float = 0.0
    peak_fee_per_kw: float = 0.0
    backup_kw: float = 0.0
    backup_per_kwh: float = 0.0
    shed_per_kwh: float = 0.0

    @property
    def is_island(self) -> bool:
        """Whether the meter passes no power either way."""
        return self.import_kw == self.export_kw == 0

    @property
    def has_fees(self) -> bool:
        """Whether the meter has a tier or a peak fee."""
        return bool(self.tier_fee or self.peak_fee_per_kw)


@dataclass(frozen=True)
class Site:
    """A prosumer, producer, user's agent or element of a feeder, with its place, series and equipment.

    Its series span the clock. A forecast is None unless the user gave one.
    """

    name: str
    kind: SiteKind
    bus: int | None
    node: int
    load_kw: Floats
    load_kvar: Floats
    available_kw: Floats
    pv_kva: float = 0.0
    pv_power_factor: float = 1.0
    battery: SizedStorage | None = None
    battery_models: BatteryModels | None = None
    terms: MeterTerms = field(default_factory=MeterTerms)
    curtailable: SwitchableLoad | None = None
    load_forecast: tuple[Floats, Floats] | None = None  # kW and kvar
    pv_forecast_kw: Floats | None = None
    price_forecast: Floats | None = None  # a producer's, of the day-ahead price
    outcomes: int | None = None  # the number of outcomes for which it plans
    producer: Producer | None = None
    agent: tuple[PluginSpec, Mapping[str, Floats]] | None = None  # a user's agent, with its series

    def with_default_unserved_price(self, unserved_per_kwh: float) -> "Site":
        """The site with this price of unserved load, unless it has its own."""
        if np.isnan(self.terms.unserved_per_kwh):
            return replace(self, terms=self.terms._replace(unserved_per_kwh=unserved_per_kwh))
        return self

    @property
    def has_standard_battery(self) -> bool:
        """Whether the site has no battery, or one that the site model and its kernel describe."""
        return self.battery_models is None or self.battery_models.is_standard

    @property
    def is_limited(self) -> bool:
        """Whether the site is a prosumer with a limit at its meter, which its load alone may pass."""
        return self.kind == SiteKind.PROSUMER and min(self.terms.import_kw, self.terms.export_kw) < np.inf


def with_battery(site: Site, model_cache: ModelCache, key: str, battery: SizedStorage | None) -> Site:
    """The site with this battery and its models, unless there is no battery or it has size 0."""
    if battery is None or not has_size(battery):
        return site
    return replace(site, battery=battery, battery_models=model_cache.battery_models(key, battery))


def clip_generation(inputs: Inputs, key: str, power: Floats, rating: float) -> Floats:
    """The generation that an inverter of this rating passes. A wrong sign is an issue, and a wrong scale a note."""
    negative = np.flatnonzero(power < -_STANDBY * rating)
    if negative.size:
        when = inputs.clock.local(int(negative[0]) - inputs.clock.history)
        inputs.issues.add(key, f"is negative at {when}; generation is positive here, so try `scale = -1`")
    if (power > _OVERSIZED * rating).any():
        inputs.clipped_keys.append(key)
    return np.clip(power, 0, rating)
