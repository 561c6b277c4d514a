"""What the studies of a feeder share: a scenario, and the ways in which they vary it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from dercosim.agents.forecast.forecasters import noise
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.prepare import Setup, prepare
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.fields import Table
from dercosim.scenarios.loading.document import open_scenario
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.settings import dotted_settings

_CLOUD_H = 0.5


class FeederKeys(Table):
    """The key that every study of a feeder takes."""

    scenario: dict[str, Any] = Field(default_factory=dict)  # its `file`, and keys that override that file's

    def setup(self, issues: IssueCollector, *, once: bool = True, forecast: str = "perfect") -> Setup:
        """Prepare the scenario with this kind of forecast, under ADMM unless it asks for the central programme."""
        issues.raise_any()
        settings = dotted_settings(self.scenario) | {"forecast.kind": forecast}
        file = str(settings.pop("file", "industrial"))
        scenario, scenario_issues = open_scenario(file, settings)
        if scenario.grid is None:
            scenario_issues.add("grid", "is missing, and this study is of a feeder; add it")
        # With an optimiser as its coordinator, the scenario is checked for the radial feeder that they need.
        if scenario.coordinator.kind not in ("admm", "central"):
            coordinator = scenario.coordinator.model_copy(update={"kind": "admm"})
            scenario = scenario.model_copy(update={"coordinator": coordinator})
        return prepare(scenario, scenario_issues, once=once)


def with_keys(setup: Setup, table: str, **keys: Any) -> Setup:
    """Return the set-up with other keys in one of its scenario's tables. No file's reading may depend on them."""
    changed = getattr(setup.scenario, table).model_copy(update=keys)
    return replace(setup, scenario=setup.scenario.model_copy(update={table: changed}))


def with_coordinator(setup: Setup, **keys: Any) -> Setup:
    """Return the set-up with other keys for its coordinator."""
    return with_keys(setup, "coordinator", **keys)


def with_sites(setup: Setup, change: Callable[[Site], Site]) -> Setup:
    """Return the set-up with a change made to each of its sites."""
    return replace(setup, sites=[change(site) for site in setup.sites])


def with_load_share(setup: Setup, share: float, *, is_working_day: bool) -> Setup:
    """Return the set-up with every prosumer's load scaled. On a day without work, a load stays at its lowest."""

    def scale_load(site: Site) -> Site:
        if site.kind != SiteKind.PROSUMER:
            return site
        lowest_step = np.nanargmin(site.load_kw)
        steps = slice(None) if is_working_day else np.full(len(site.load_kw), lowest_step)
        return replace(site, load_kw=share * site.load_kw[steps], load_kvar=share * site.load_kvar[steps])

    return with_sites(setup, scale_load)


def with_clouds(setup: Setup, sky: str) -> Setup:
    """Return the set-up with all generation under the same synthetic clouds, which the name `sky` seeds."""
    clouds = noise(setup.clock, setup.scenario.seed, [sky], _CLOUD_H).ravel()
    sunshine_share: Floats = np.clip(0.7 + 0.3 * clouds, 0.15, 1)
    return with_sites(setup, lambda site: replace(site, available_kw=site.available_kw * sunshine_share))
