"""A scenario with its files read and checked: everything that a run needs."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dercosim.models.arrays import Floats, Ints
from dercosim.models.clock import Clock
from dercosim.models.feeder import NOWHERE, Feeder
from dercosim.models.tree import Tree
from dercosim.scenarios.errors import Faults
from dercosim.scenarios.inputs import Inputs
from dercosim.scenarios.kits import Workshop
from dercosim.scenarios.market import MarketInputs, read_market
from dercosim.scenarios.schema import Scenario
from dercosim.scenarios.sites import Site, make_sites
from dercosim.scenarios.substations import Placed, place
from dercosim.scenarios.timing import flywheel_steps_s, make_clock

_MOST_SITE_STEPS = 50_000_000


@dataclass(frozen=True)
class Setup:
    """Rows of sites run through `sites`, then `substations`."""

    scenario: Scenario
    clock: Clock
    feeder: Feeder
    tree: Tree
    sites: list[Site]
    substations: list[Placed]
    market: MarketInputs
    carbon_kg_per_kwh: Floats
    mpc_step_s: int
    secondary_step_s: int
    notes: list[str]
    readings: Callable[[], Iterator[tuple[str, dict[str, str]]]]  # how each file was read

    @property
    def names(self) -> list[str]:
        return [site.name for site in self.sites] + [placed.substation.name for placed in self.substations]

    @property
    def kinds(self) -> np.ndarray:
        return np.array([site.kind for site in self.sites] + ["substation"] * len(self.substations))

    @property
    def nodes(self) -> Ints:
        return np.array([site.node for site in self.sites] + [placed.node for placed in self.substations])

    @property
    def prosumers(self) -> list[Site]:
        return [site for site in self.sites if site.kind == "prosumer"]

    @property
    def band_pu(self) -> tuple[float, float]:
        grid = self.scenario.grid
        return (grid.v_min, grid.v_max) if grid else (0.0, 2.0)

    @property
    def margins(self) -> tuple[float, float]:
        """In voltage and in loading."""
        coordinator = self.scenario.coordinator
        keeps = self.scenario.forecast.kind != "perfect" and coordinator.kind in ("admm", "central")
        return (coordinator.margin_pu, coordinator.margin_loading) if keeps else (0.0, 0.0)


def prepare(scenario: Scenario, faults: Faults, *, once: bool) -> Setup:
    """Raises InputError with these faults and all others. With `once`, one coordination plans the whole run."""
    has_series = any(p.load_forecast is not None for p in scenario.prosumers) or any(
        pv and pv.forecast is not None for pv in (*(p.pv for p in scenario.prosumers), *scenario.producers)
    )
    kind = scenario.forecast.kind or ("series" if has_series else "perfect")
    scenario = scenario.model_copy(update={"forecast": scenario.forecast.model_copy(update={"kind": kind})})
    if scenario.grid and scenario.grid.v_min >= scenario.grid.v_max:
        faults.add("grid.v_min", f"must be below v_max, {scenario.grid.v_max:g}")

    if scenario.execution.address and scenario.execution.backend == "local":
        faults.add("execution.address", 'a cluster is not used with backend = "local"; remove one of the two')

    clock = make_clock(scenario, faults, once=once)
    inputs = Inputs(scenario, clock, faults)
    _check_size(scenario, inputs)
    carbon = inputs.series("market.carbon_kg_per_kwh", scenario.market.carbon_kg_per_kwh, "carbon")
    market, sites = read_market(scenario, inputs), make_sites(scenario, shop := Workshop(inputs, carbon))
    substations = [place(shop, substation) for substation in scenario.substations]
    # Flywheels that are sites come first, so that the coordination's rows are the first of all rows.
    substations.sort(key=lambda placed: not placed.substation.is_site)
    steps_s = (
        flywheel_steps_s(scenario.time, faults) if substations and not faults.under("time") else (clock.step_s,) * 2
    )
    _check_roster(sites, substations, faults)
    faults.raise_any()

    clock = replace(clock, reach=inputs.reach, steps=min(clock.horizon, inputs.reach) if once else clock.steps)
    feeder = inputs.grid.feeder if inputs.grid else Feeder.copper_plate()
    notes = [*inputs.notes, *shop.notes, *_notes(scenario, clock, sites, has_series)]
    tree = inputs.grid.tree if inputs.grid else Tree.of(feeder)
    return Setup(scenario, clock, feeder, tree, sites, substations, market, carbon, *steps_s, notes, inputs.readings)


def _check_size(scenario: Scenario, inputs: Inputs) -> None:
    count = len(scenario.prosumers) + len(scenario.producers) + (len(inputs.grid.net.bus) if inputs.grid else 0)
    if count * len(inputs.zero) > _MOST_SITE_STEPS:
        size = f"{count:,} sites and buses over {len(inputs.zero):,} steps"
        inputs.faults.add("time.duration", f"{size} pass the limit of {_MOST_SITE_STEPS:,} in all; shorten the run")
        inputs.faults.raise_any()


def _check_roster(sites: list[Site], substations: list[Placed], faults: Faults) -> None:
    named = [(f"{site.kind}s", site.name) for site in sites] + [("substations", p.substation.name) for p in substations]
    counts = Counter(name for _, name in named)
    for table, name in named:
        if counts[name] > 1 and table != "backgrounds":
            faults.add(f"{table}.{name}.name", f"{counts.pop(name)} sites have this name; give each its own")
    taken: dict[int, str] = {}
    for placed in substations:
        name = placed.substation.name
        if placed.node != NOWHERE and taken.setdefault(placed.node, name) != name:
            faults.add(f"substations.{name}.bus", f"{taken[placed.node]} is there already; make the two one flywheel")
    if not sites and not any(faults.under(key) for key in ("prosumers", "producers", "fleet", "grid")):
        faults.add("prosumers", "the scenario has no sites; add [[prosumers]], [[producers]] or a [fleet]")


def _notes(scenario: Scenario, clock: Clock, sites: list[Site], has_series: bool) -> Iterator[str]:
    kind = scenario.forecast.kind
    if isinstance(scenario.market.day_ahead, str):
        yield "prices are stylised: a synthetic daily curve, not market data"
    if has_series and kind != "series":
        yield f'the sites\' own forecast series are not used, as forecast.kind is "{kind}"; "series" uses them'
    if kind == "perfect" and any(producer.bidding == "stochastic" for producer in scenario.producers):
        yield "with perfect forecasts nothing is uncertain, so stochastic bids are the deterministic ones"
    if kind in ("persistence", "series"):
        yesterday = clock.span(-clock.day_steps, 0)
        loads = (site.load_kw for site in sites if site.load_forecast is None)
        generation = (site.available_kw for site in sites if site.pv_forecast_kw is None)
        if any(np.isnan(series[yesterday]).any() for series in (*loads, *generation)):
            yield "some series lack the day before the start, so on the first day persistence holds their last reading"
