"""The largest share of cars, heat pumps or PV that a feeder can host, under each coordinator."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import pandas as pd
from pydantic import Field

from dercosim.scenarios.builders.prepare import Setup, prepare
from dercosim.scenarios.builders.sites.device_batches import vehicle_batch
from dercosim.scenarios.keys.fields import Fraction, Name, Share, Table, Whole, seconds
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.document import open_scenario
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.kinds import label
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.findings import Findings, SpreadPanel
from dercosim.studies.grid.hosting_trial import Hosted, Trial, hosted_count, run_trial
from dercosim.studies.settings import dotted_settings

DEFAULTS: Document = {}

_WORDS = {"vehicles": "homes with a car", "heat_pumps": "homes with a heat pump", "pv": "sites with PV"}
_NO_LIMIT = "no limit"


class Keys(Table):
    """The keys of the study `hosting-capacity`."""

    scenario: dict[str, Any] = Field(default_factory=dict)  # its `file`, and keys that override that file's
    device: Hosted = "vehicles"
    kinds: Annotated[tuple[Name, ...], Field(min_length=1)] = ("none", "local", "admm")
    seeds: Annotated[Whole, Field(ge=1, le=1000)] = 5  # they count on from the scenario's own
    resolution: Share = 0.02
    max_curtailment: Fraction = 0.05
    closed_loop: bool = False


class Bracket(NamedTuple):
    """The trials on either side of a hosting capacity."""

    passed: Trial | None  # None if even a share of 0 fails
    failed: Trial | None  # None if a share of 1 passes


@dataclass(frozen=True)
class _Variants:
    """The study's scenario at any share and seed, and under any coordinator."""

    file: str
    settings: dict[str, Any]
    device: Hosted
    once: bool

    def opened(self, settings: dict[str, Any]) -> tuple[Scenario, IssueCollector]:
        return open_scenario(self.file, self.settings | settings)

    def setup(self, kind: str, seed: int, share: float) -> Setup:
        settings = {"coordinator.kind": kind, "seed": seed, f"fleet.{self.device}.share": share}
        return prepare(*self.opened(settings), once=self.once)


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Search for the hosting capacity under each coordinator and seed, and table its spread over the seeds."""
    issues.raise_any()
    variants = _variants(keys, issues)
    first_seed = _checked_scenario(variants).seed
    kinds = list(dict.fromkeys(keys.kinds))
    # Each coordinator's input is checked before any is run.
    for kind in kinds:
        full = variants.setup(kind, first_seed, share=1)
    listed_count = hosted_count(variants.setup(kinds[0], first_seed, share=0), keys.device)
    candidates = hosted_count(full, keys.device) - listed_count
    if not candidates:
        cure = "check fleet.pv.size_kw" if keys.device == "pv" else 'set scenario.fleet.homes to "all"'
        issues.add("device", f"even a share of 1 gives no {_WORDS[keys.device]}; {cure}")
        issues.raise_any()

    rows = []
    notes = [*full.notes, *_scope_notes(full, once=variants.once), *_cut_visit_notes(full)]
    for kind in kinds:
        for seed in range(first_seed, first_seed + keys.seeds):
            bracket = _search_case(keys, variants, kind, seed, candidates)
            rows.append({"coordinator": label(kind), "seed": seed} | _search_row(bracket, listed_count, candidates))
            notes += [doubt for trial in bracket if trial for doubt in trial.doubts]

    searches = pd.DataFrame(rows)
    figures = {
        "device": keys.device,
        "candidates": candidates,
        "seeds": keys.seeds,
        "max_curtailment": keys.max_curtailment,
        "searches": rows,
    }
    points = pd.DataFrame({"case": searches.coordinator, "value": 100 * searches.share, "mark": searches.limit})
    panels = {f"Hosted share of {_WORDS[keys.device]}, %": SpreadPanel(points=points, mark_label="Ended by")}
    return Findings(figures=figures, table=_spread(searches), panels=panels, notes=[*notes, *_end_notes(searches)])


def search(trial_at: Callable[[int], Trial], most: int, widest_gap: int) -> Bracket:
    """Bisect the whole numbers from 0 to `most`, until one passes and another at most `widest_gap` above it fails."""
    low, passed = 0, trial_at(0)
    if passed.limits:
        return Bracket(passed=None, failed=passed)
    high, failed = most, trial_at(most)
    if not failed.limits:
        return Bracket(passed=failed, failed=None)
    while high - low > widest_gap:
        middle = (low + high) // 2
        trial = trial_at(middle)
        if trial.limits:
            high, failed = middle, trial
        else:
            low, passed = middle, trial
    return Bracket(passed=passed, failed=failed)


def _variants(keys: Keys, issues: IssueCollector) -> _Variants:
    settings = dotted_settings(keys.scenario)
    for key, cure in (f"fleet.{keys.device}.share", "leave it out"), ("coordinator.kind", "set `kinds`"):
        if key in settings:
            issues.add(f"scenario.{key}", f"is what the study varies; {cure}")
    issues.raise_any()
    file = str(settings.pop("file", "congested" if keys.device == "pv" else "winter"))
    if not keys.closed_loop:
        settings = {"forecast.kind": "perfect"} | settings  # a whole day is planned at once only with foresight
    return _Variants(file=file, settings=settings, device=keys.device, once=not keys.closed_loop)


def _checked_scenario(variants: _Variants) -> Scenario:
    """Return the scenario as the user gave it, or raise InputError if it has no hosting capacity to search for."""
    scenario, issues = variants.opened({})
    issues.raise_any()
    grid = scenario.grid
    fleet = scenario.fleet
    if grid is None:
        issues.add("grid", "is missing, and this study is of a feeder; add it")
    elif fleet is None and not all([feeder.background for feeder in grid.feeders] or [grid.background]):
        issues.add("fleet", "is missing, and would bring back the loads that `background` leaves out; add it if meant")
    if variants.once and fleet and fleet.vehicles and not fleet.vehicles.announced:
        issues.add("fleet.vehicles.announced", "is false, so one plan cannot know the visits; set closed_loop=true")
    issues.raise_any()
    return scenario


def _search_case(keys: Keys, variants: _Variants, kind: str, seed: int, candidates: int) -> Bracket:
    """Search under one coordinator and seed, over the number of sites that have the device."""

    def trial_at(count: int) -> Trial:
        share = count / candidates
        case = f"{label(kind)}, seed {seed}, {share:.0%}"
        return run_trial(variants.setup(kind, seed, share), keys.device, keys.max_curtailment, case)

    return search(trial_at, candidates, widest_gap=max(math.floor(keys.resolution * candidates), 1))


def _search_row(bracket: Bracket, listed_count: int, candidates: int) -> dict[str, Any]:
    """Return the shares that passed and failed as they came out in whole sites, and the figures of the failure."""
    passed, failed = bracket
    row: dict[str, Any] = {
        "share": (passed.count - listed_count) / candidates if passed else math.nan,
        "failing_share": (failed.count - listed_count) / candidates if failed else math.nan,
        "limit": " and ".join(failed.limits) if failed else _NO_LIMIT,
    }
    return row | (failed.figures if failed else {})


def _spread(searches: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each coordinator. A seed at which even 0 fails counts as a share of 0."""
    rows = []
    for coordinator, own in searches.groupby("coordinator", sort=False):
        shares = own.share.fillna(0)
        rows.append(
            {
                "coordinator": coordinator,
                "median_share": shares.median(),
                "lowest_share": shares.min(),
                "highest_share": shares.max(),
                "failing_at_0": int(own.share.isna().sum()),
                "passing_at_1": int(own.failing_share.isna().sum()),
                "limit": _tally(own.limit.tolist()),
            }
        )
    return pd.DataFrame(rows)


def _tally(limits: Sequence[str]) -> str:
    """Return the limits that ended some searches, with how often each did if they differ."""
    counts = Counter(limits)
    if len(counts) == 1:
        return limits[0]
    return ", ".join(f"{limit} ({count})" for limit, count in counts.most_common())


def _end_notes(searches: pd.DataFrame) -> Iterator[str]:
    """Yield a note for each coordinator under which a search found no share that passes, or none that fails."""
    for coordinator, own in searches.groupby("coordinator", sort=False):
        hopeless = own[own.share.isna()]
        if len(hopeless):
            seeds = f"{len(hopeless)} of {len(own)} seeds"
            yield f"{coordinator}: even a share of 0 fails with {seeds}, on {_tally(hopeless.limit.tolist())}"
        if unlimited := own.failing_share.isna().sum():
            yield f"{coordinator}: a share of 100% passes with {unlimited} of {len(own)} seeds"


def _scope_notes(setup: Setup, *, once: bool) -> Iterator[str]:
    """Yield a note on the time for which the shares were tested."""
    clock = setup.clock
    note = f"the shares hold for the time from {clock.local(0)} to {clock.local(clock.steps)}"
    if once and seconds(setup.scenario.time.duration) > clock.steps * clock.step_s:
        note += ", which is one horizon; closed_loop=true tests all of time.duration"
    yield note


def _cut_visit_notes(setup: Setup) -> Iterator[str]:
    """Yield a note on the cars that have only parts of visits in the time that is tested."""
    cars = vehicle_batch(setup.clock, setup.sites)
    if cars and (count := (~cars.has_whole_stay()).sum()):
        yield (
            f"{count} of {len(cars.rows)} cars have no whole visit in that time, so only a part of their charging is "
            "tested and the shares may be too high; set scenario.time.start to a time when they are away, such as noon"
        )
