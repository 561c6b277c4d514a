"""The standard sites of a scenario: listed prosumers, the fleet, the feeder's own loads, and producers."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dercosim.models.arrays import Floats
from dercosim.models.feeder import NOWHERE
from dercosim.models.inverter import Inverters
from dercosim.models.plant import Devices
from dercosim.models.storage import Batteries
from dercosim.scenarios.errors import Faults
from dercosim.scenarios.inputs import Inputs
from dercosim.scenarios.readers.feeders import FeederFile
from dercosim.scenarios.schema import PV, Battery, Fleet, Producer, Prosumer, Scenario, SizedStorage, Storage
from dercosim.scenarios.timing import history_needed

_SIMBENCH_SUFFIXES = {"load": ("_pload", "_qload"), "sgen": ("", ""), "storage": ("_storage", "_storage")}
_OVERSIZED = 2  # no plant is built this much larger than its inverter
_STANDBY = 0.01  # a plant may draw this share of its rating at night; more means that the sign is wrong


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
    limit_kw: float = np.inf
    load_forecast: tuple[Floats, Floats] | None = None  # kW and kvar
    pv_forecast_kw: Floats | None = None


def make_sites(scenario: Scenario, inputs: Inputs) -> list[Site]:
    """Producers come last."""
    sites = [_prosumer(scenario, inputs, prosumer) for prosumer in scenario.prosumers]
    if scenario.fleet and not scenario.grid and not inputs.faults.under("grid"):
        inputs.faults.add("fleet", "makes prosumers of a feeder's loads; add a [grid]")
    if inputs.grid and scenario.grid:
        if scenario.fleet:
            sites += _fleet(scenario.fleet, scenario.seed, inputs, inputs.grid)
        if scenario.grid.background:
            for kind in ("sgen", "storage") if scenario.fleet else ("load", "sgen", "storage"):
                sites += _elements(inputs, inputs.grid, kind, None)
    return sites + [_producer(scenario, inputs, producer) for producer in scenario.producers]


def _prosumer(scenario: Scenario, inputs: Inputs, prosumer: Prosumer) -> Site:
    key, tangent = f"prosumers.{prosumer.name}", np.tan(np.arccos(prosumer.power_factor))
    load_kw = inputs.series(f"{key}.load", prosumer.load, "power")
    bus, node = inputs.place(f"{key}.bus", prosumer.bus)
    site = Site(prosumer.name, "prosumer", bus, node, load_kw, tangent * load_kw, inputs.zero)
    if prosumer.load_forecast is not None and scenario.forecast.kind == "series":
        forecast_kw = inputs.series(f"{key}.load_forecast", prosumer.load_forecast, "power")
        site = replace(site, load_forecast=(forecast_kw, tangent * forecast_kw))
    if prosumer.pv:
        site = _with_pv(site, scenario, inputs, f"{key}.pv", prosumer.pv, history=0)
    _check_range(inputs.faults, f"{key}.battery", prosumer.battery)
    return replace(site, battery=prosumer.battery)


def _producer(scenario: Scenario, inputs: Inputs, producer: Producer) -> Site:
    key, zero = f"producers.{producer.name}", inputs.zero
    site = Site(producer.name, "producer", *inputs.place(f"{key}.bus", producer.bus, optional=True), zero, zero, zero)
    history = min(history_needed(scenario, inputs.clock, producer)[0], inputs.clock.history)
    site = _with_pv(site, scenario, inputs, key, producer, history)
    _check_range(inputs.faults, f"{key}.battery", producer.battery)
    return replace(site, battery=producer.battery, limit_kw=producer.export_limit_kw or producer.inverter_kva)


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


def _check_range(faults: Faults, key: str, battery: Storage | None) -> None:
    for name in "min_soc", "final_soc":
        if battery and (getattr(battery, name) or 0) > battery.max_soc:
            faults.add(f"{key}.{name}", f"is above max_soc, {battery.max_soc:g}; lower it")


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


def _fleet(fleet: Fleet, seed: int, inputs: Inputs, grid: FeederFile) -> list[Site]:
    """Each rule has its own random stream, so a larger share adds sites and changes none that it had."""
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
        _check_range(inputs.faults, "fleet.battery", rule)
        common, sizes_kwh = (
            rule.model_dump(exclude={"share", "capacity_kwh", "hours"}),
            sizes("battery size", rule.capacity_kwh),
        )
        for row in chosen("battery", owners, rule.share):
            battery = Battery(capacity_kwh=sizes_kwh[row], power_kw=sizes_kwh[row] / rule.hours, **common)
            sites[row] = replace(sites[row], battery=battery)
    return sites


def make_devices(sites: Sequence[Site]) -> Devices:
    def column(name: str, absent: float | Floats = 0.0) -> Floats:
        """`absent` stands for a site without a battery, and for a battery without that key."""
        values = np.array([[getattr(site.battery, name, None)] for site in sites], dtype=np.float64)
        return np.where(np.isnan(values), absent, values)

    capacity_kwh, kva = column("capacity_kwh"), column("inverter_kva", column("power_kw"))
    min_soc, max_soc, initial_soc = column("min_soc"), column("max_soc"), column("initial_soc")
    battery = Batteries(
        capacity_kwh=capacity_kwh,
        power_kw=np.minimum(column("power_kw"), kva),
        min_kwh=capacity_kwh * min_soc,
        max_kwh=capacity_kwh * max_soc,
        initial_kwh=capacity_kwh * initial_soc,
        final_kwh=capacity_kwh * column("final_soc", np.minimum(initial_soc, max_soc)),
        charge_efficiency=column("charge_efficiency", 1),
        discharge_efficiency=column("discharge_efficiency", 1),
        wear_per_kwh=column("wear_per_kwh"),
        wear_per_kw2h=column("wear_per_kw2h"),
    )
    pv_kva, pv_power_factor = np.array([[site.pv_kva, site.pv_power_factor] for site in sites]).T[..., None].copy()
    return Devices(
        Inverters.rated(pv_kva, pv_power_factor), Inverters.rated(kva, column("min_power_factor", 1)), battery
    )
