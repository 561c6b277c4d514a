"""What the studies of a feeder share: a scenario, and the ways in which they vary it."""

from collections.abc import Callable, Iterator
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
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.trial import Trial

_CLOUD_H = 0.5


class FeederKeys(Table):
    scenario: dict[str, Any] = Field(default_factory=dict)  # its `file`, and keys that override that file's

    def setup(self, issues: IssueCollector, *, once: bool = True, forecast: str = "perfect") -> Setup:
        issues.raise_any()
        settings = dict(dotted(self.scenario)) | {"forecast.kind": forecast}
        scenario, issues = open_scenario(str(settings.pop("file", "industrial")), settings)
        if scenario.grid is None:
            issues.add("grid", "is missing, and this study is of a feeder; add it")
        # The optimisers need a radial feeder, which this has checked.
        if scenario.coordinator.kind not in ("admm", "central"):
            scenario = scenario.model_copy(
                update={"coordinator": scenario.coordinator.model_copy(update={"kind": "admm"})}
            )
        return prepare(scenario, issues, once=once)


def dotted(table: Document) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if type(value) is dict and value:
            yield from ((f"{key}.{inner}", part) for inner, part in dotted(value))
        else:
            yield key, value


def keyed(setup: Setup, table: str, **keys: Any) -> Setup:
    """With other keys in a table that no file depends on."""
    changed = getattr(setup.scenario, table).model_copy(update=keys)
    return replace(setup, scenario=setup.scenario.model_copy(update={table: changed}))


def coordinated(setup: Setup, **keys: Any) -> Trial:
    return Trial(keyed(setup, "coordinator", **keys))


def varied(setup: Setup, change: Callable[[Site], Site]) -> Setup:
    return replace(setup, sites=[change(site) for site in setup.sites])


def loaded(setup: Setup, share: float, *, working: bool) -> Setup:
    """Every load scaled. On a day without work it stays at its base."""

    def change(site: Site) -> Site:
        if site.kind != SiteKind.PROSUMER:
            return site
        base = np.full(len(site.load_kw), np.nanargmin(site.load_kw))
        steps = slice(None) if working else base
        return replace(site, load_kw=share * site.load_kw[steps], load_kvar=share * site.load_kvar[steps])

    return varied(setup, change)


def clouds(setup: Setup, name: str) -> Floats:
    """A synthetic share of the sunshine that gets through."""
    return np.clip(0.7 + 0.3 * noise(setup.clock, setup.scenario.seed, [name], _CLOUD_H).ravel(), 0.15, 1)


def clouded(setup: Setup, name: str) -> Setup:
    return varied(setup, lambda site: replace(site, available_kw=site.available_kw * clouds(setup, name)))
