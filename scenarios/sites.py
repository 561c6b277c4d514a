"""The sites of a scenario: listed prosumers, the fleet, the feeder's own loads, and producers."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dercosim.agents.planning.loads import Curtailable
from dercosim.models.arrays import Floats
from dercosim.models.feeder import NOWHERE
from dercosim.scenarios.batteries import Battery, SizedStorage
from dercosim.scenarios.errors import suggest
from dercosim.scenarios.inputs import Inputs
from dercosim.scenarios.kits import Kit, Workshop
from dercosim.scenarios.readers.feeders import FeederFile
from dercosim.scenarios.schema import PV, Fleet, Producer, Prosumer, Scenario
from dercosim.scenarios.timing import history_needed

_SIMBENCH_SUFFIXES = {"load": ("_pload", "_qload"), "sgen": ("", ""), "storage": ("_storage", "_storage")}
_OVERSIZED = 2  # no plant is built this much larger than its inverter
_STANDBY = 0.01  # a plant may draw this share of its rating at night; more means that the sign is wrong


class Terms(NamedTuple):
    """One site's row of Connections."""

    behind: bool = False
    import_kw: float = np.inf
    export_kw: float = np.inf
    unserved_per_kwh: float = 0.0
    tier_kw: float = 0.0
    tier_fee: float = 0.0
    backup_kw: float = 0.0
    backup_per_kwh: float = 0.0
    shed_per_kwh: float = 0.0

    @property
    def is_island(self) -> bool:
        return self.import_kw == self.export_kw == 0


@dataclass(frozen=True)
class Site:
    """Series span the clock. A forecast is None unless the user gave one."""

    name: str
    kind: str
    bus: int | None
    node: int
    load_kw: Floats
    load_kvar: Floats
    available_kw: Floats
    pv_kva: float = 0.0
    pv_power_factor: float = 1.0
    battery: SizedStorage | None = None
    kit: Kit | None = None
    terms: Terms = field(default_factory=Terms)
    curtailable: Curtailable | None = None
    load_forecast: tuple[Floats, Floats] | None = None  # kW and kvar
    pv_forecast_kw: Floats | None = None

    @property
    def is_standard(self) -> bool:
        """The standard problem, which has a fast kernel, describes it."""
        terms = self.terms
        limited = self.kind == "prosumer" and min(terms.import_kw, terms.export_kw) < np.inf
        special = limited or terms.behind or terms.tier_fee or terms.backup_kw or self.curtailable
        return not special and (self.kit is None or self.kit.is_standard)

    @property
    def is_active_only(self) -> bool:
        """Reactive power has nowhere to go on an island, and is not modelled for a converter that PV shares."""
        battery = self.battery
        shared = battery and battery.dc_coupled and (battery.plant == "cell" or battery.planner.kind == "aaslid")
        return self.terms.is_island or bool(shared)


def make_sites(scenario: Scenario, shop: Workshop) -> list[Site]:
    """Producers come last."""
    inputs, sites = shop.inputs, _prosumers(scenario, shop)
    if scenario.fleet and not scenario.grid and not inputs.faults.under("grid"):
        inputs.faults.add("fleet", "makes prosumers of a feeder's loads; add a [grid]")
    if inputs.grid and scenario.grid:
        if scenario.fleet:
            sites += _fleet(scenario.fleet, scenario.seed, shop, inputs.grid)
        if scenario.grid.background:
            for kind in ("sgen", "storage") if scenario.fleet else ("load", "sgen", "storage"):
                sites += _elements(inputs, inputs.grid, kind, None)
    return sites + [_producer(scenario, shop, producer) for producer in scenario.producers]


def _prosumers(scenario: Scenario, shop: Workshop) -> list[Site]:
    """Those that stand behind another's meter follow it."""
    faults, own = shop.inputs.faults, [given for given in scenario.prosumers if given.behind is None]
    followers: dict[str, list[Prosumer]] = {given.name: [] for given in own}
    for given in scenario.prosumers:
        if given.behind in followers:
            followers[given.behind].append(given)
        elif given.behind and not faults.under(f"prosumers.{given.behind}"):
            cure = f"must name a prosumer that has its own meter; {suggest(given.behind, followers)}"
            faults.add(f"prosumers.{given.name}.behind", cure)
    sites = []
    for host in own:
        sites += (group := [_prosumer(scenario, shop, given, host) for given in (host, *followers[host.name])])
        for site in group:
            if site.kit and site.kit.planner.family in ("smooth", "finite") and (len(group) > 1 or site.curtailable):
                cure = "plans one site with no curtailable load; for more, choose silva, tenfen or a loss model"
                faults.add(f"prosumers.{site.name}.battery.planner", cure)
    return sites


def _prosumer(scenario: Scenario, shop: Workshop, prosumer: Prosumer, host: Prosumer) -> Site:
    inputs, key, terms = shop.inputs, f"prosumers.{prosumer.name}", _terms(prosumer, host)
    if terms.behind:
        for name in "bus", "import_limit_kw", "export_limit_kw", "unserved_per_kwh", "tier":
            if getattr(prosumer, name) not in (Prosumer.model_fields[name].default, getattr(host, name)):
                inputs.faults.add(f"{key}.{name}", f"belongs to the meter that it shares; set it on {host.name}")
    tangent = np.tan(np.arccos(prosumer.power_factor)) * (not terms.is_island)
    load_kw = inputs.series(f"{key}.load", prosumer.load, "power")
    bus, node = inputs.place(f"prosumers.{host.name}.bus", host.bus)
    site = Site(prosumer.name, "prosumer", bus, node, load_kw, tangent * load_kw, inputs.zero, terms=terms)
    if prosumer.load_forecast is not None and scenario.forecast.kind == "series":
        forecast_kw = inputs.series(f"{key}.load_forecast", prosumer.load_forecast, "power")
        site = replace(site, load_forecast=(forecast_kw, tangent * forecast_kw))
    if prosumer.pv:
        site = _with_pv(site, scenario, inputs, f"{key}.pv", prosumer.pv, history=0)
    if load := prosumer.curtailable:
        times = (shop.steps(f"{key}.curtailable.{name}", getattr(load, name)) for name in ("max_down", "min_up"))
        allowed = inputs.series(f"{key}.curtailable.allowed", load.allowed, "profile") > 1 - 1e-9
        site = replace(site, curtailable=Curtailable(load.cost_per_kwh, next(times), next(times), allowed))
    return _with_battery(site, shop, f"{key}.battery", prosumer.battery)


def _terms(prosumer: Prosumer, host: Prosumer) -> Terms:
    limits_kw = [np.inf if limit_kw is None else limit_kw for limit_kw in (host.import_limit_kw, host.export_limit_kw)]
    terms = Terms(prosumer is not host, limits_kw[0], limits_kw[1], host.unserved_per_kwh)
    if host.tier:
        terms = terms._replace(tier_kw=host.tier.above_kw, tier_fee=host.tier.fee)
    if prosumer.backup:
        terms = terms._replace(backup_kw=prosumer.backup.power_kw, backup_per_kwh=prosumer.backup.cost_per_kwh)
    return terms._replace(shed_per_kwh=prosumer.curtailable.cost_per_kwh) if prosumer.curtailable else terms


def _producer(scenario: Scenario, shop: Workshop, producer: Producer) -> Site:
    inputs, key, zero = shop.inputs, f"producers.{producer.name}", shop.inputs.zero
    site = Site(producer.name, "producer", *inputs.place(f"{key}.bus", producer.bus, optional=True), zero, zero, zero)
    history = min(history_needed(scenario, inputs.clock, producer)[0], inputs.clock.history)
    site = _with_pv(site, scenario, inputs, key, producer, history)
    limit_kw = producer.export_limit_kw or producer.inverter_kva
    site = replace(site, terms=Terms(import_kw=limit_kw, export_kw=limit_kw))
    site = _with_battery(site, shop, f"{key}.battery", producer.battery)
    if producer.operation != "mpc" and not site.is_standard:
        inputs.faults.add(
            f"{key}.operation", 'runs the battery by the bid\'s own model; leave its planner out, or set "mpc"'
        )
    return site


def _with_battery(site: Site, shop: Workshop, key: str, battery: SizedStorage | None) -> Site:
    return replace(site, battery=battery, kit=shop.kit(key, battery)) if battery else site


def _with_pv(site: Site, scenario: Scenario, inputs: Inputs, key: str, pv: PV, history: int) -> Site:
    power_kw = inputs.series(f"{key}.power", pv.power, "power", history)
    available_kw = _generation(inputs, f"{key}.power", power_kw, pv.inverter_kva)
    site = replace(site, available_kw=available_kw, pv_kva=pv.inverter_kva, pv_power_factor=pv.min_power_factor)
    if pv.forecast is None or scenario.forecast.kind != "series":
        return site
    forecast_kw = inputs.series(f"{key}.forecast", pv.forecast, "power", history)
    return replace(site, pv_forecast_kw=_generation(inputs, f"{key}.forecast", forecast_kw, pv.inverter_kva))


def _generation(inputs: Inputs, key: str, power: Floats, rating: float) -> Floats:
    """The inverter clips what it cannot pass."""
    if (negative := np.flatnonzero(power < -_STANDBY * rating)).size:
        when = inputs.clock.local(int(negative[0]) - inputs.clock.history)
        inputs.faults.add(key, f"is negative at {when}; generation is positive here, so try `scale = -1`")
    if (power > _OVERSIZED * rating).any():
        inputs.clipped.append(key)
    return np.clip(power, 0, rating)


def _elements(inputs: Inputs, grid: FeederFile, kind: str, profile: Floats | None) -> Iterator[Site]:
    """The feeder's own loads, generators or storage: as saved, times `profile` or else SimBench's own."""
    table, kw_per_mw = grid.net[kind], -1e3 if kind == "sgen" else 1e3
    nodes = dict(zip(grid.feeder.bus_index.tolist(), grid.feeder.bus_node.tolist(), strict=True))
    element: Any
    for element in table[table.in_service.astype(bool)].itertuples():
        shapes = [inputs.zero + 1 if profile is None else profile] * 2
        if profile is None and grid.simbench_scenario is not None:
            profiles = inputs.reader.simbench(grid.simbench_scenario)
            shapes = [profiles[element.profile + suffix] for suffix in _SIMBENCH_SUFFIXES[kind]]
        p_kw, q_kvar = (kw_per_mw * element.scaling * size for size in (element.p_mw, element.q_mvar))
        if element.bus not in nodes or not np.isfinite(p_kw + q_kvar):
            inputs.faults.add("grid.source", f"{grid.label}: {kind} {element.Index} lacks its bus or power; correct it")
        elif (node := nodes[element.bus]) != NOWHERE:
            name = f"{kind}{element.Index}"
            yield Site(name, "background", int(element.bus), node, p_kw * shapes[0], q_kvar * shapes[1], inputs.zero)


def _fleet(fleet: Fleet, seed: int, shop: Workshop, grid: FeederFile) -> list[Site]:
    """Each rule has its own random stream, so a larger share adds sites and changes none that it had."""
    inputs = shop.inputs
    profile = None if fleet.load_profile is None else inputs.series("fleet.load_profile", fleet.load_profile, "profile")
    sites = [replace(site, kind="prosumer") for site in _elements(inputs, grid, "load", profile)]
    if not sites:
        inputs.faults.add("fleet", f"{grid.label} has no loads to make prosumers of; add some, or list [[prosumers]]")

    def draws(rule: str) -> Floats:
        return np.random.default_rng([seed, zlib.crc32(rule.encode())]).random(len(sites))

    def chosen(rule: str, rows: np.ndarray, share: float) -> np.ndarray:
        return rows[np.argsort(draws(rule)[rows])][: round(share * len(rows))]

    def sizes(rule: str, extremes: tuple[float, float]) -> list[float]:
        return [round(float(extremes[0] + draw * (extremes[1] - extremes[0])), 6) for draw in draws(rule)]

    owners = np.arange(len(sites))
    if pv := fleet.pv:
        owners, sizes_kw = chosen("pv", owners, pv.share), sizes("pv size", pv.size_kw)
        if pv.profile is None:
            names = set(grid.net.sgen.get("profile", ())) if grid.simbench_scenario is not None else set()
            profiles = inputs.reader.simbench(grid.simbench_scenario or 0)
            skies = [profiles[name] for name in sorted(n for n in names if n.startswith("PV")) or ["PV1"]]
        else:
            skies = [inputs.series("fleet.pv.profile", pv.profile, "profile")]
        skies = [_generation(inputs, "fleet.pv.profile", sky, 1) for sky in skies]
        picks = (draws("pv profile") * len(skies)).astype(int)
        for row in owners:
            available_kw, kva = sizes_kw[row] * skies[picks[row]], sizes_kw[row]
            sites[row] = replace(sites[row], available_kw=available_kw, pv_kva=kva, pv_power_factor=pv.min_power_factor)
    if rule := fleet.battery:
        common = {key: value for key, value in rule if key not in ("share", "capacity_kwh", "hours")}
        sizes_kwh = sizes("battery size", rule.capacity_kwh)
        for row in chosen("battery", owners, rule.share):
            battery = Battery(capacity_kwh=sizes_kwh[row], power_kw=sizes_kwh[row] / rule.hours, **common)
            sites[row] = _with_battery(sites[row], shop, "fleet.battery", battery)
    return sites
