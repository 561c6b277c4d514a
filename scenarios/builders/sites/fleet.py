"""Sites that a feeder brings: its own elements, a fleet on its loads, and those of its copies."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dercosim.models.network.feeder import NOWHERE
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.grids import FeederInstance
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.builders.sites.element_profiles import ElementProfiles
from dercosim.scenarios.builders.sites.site import Site, generation, with_battery
from dercosim.scenarios.keys.batteries import Battery
from dercosim.scenarios.keys.sites import Fleet
from dercosim.scenarios.readers.feeders.net_profiles import SUFFIXES
from dercosim.scenarios.readers.text import some


def _prefix(part: FeederInstance) -> str:
    return "" if part.key == "grid" else f"{part.name}/"


def elements(inputs: Inputs, part: FeederInstance, kind: str, profile: Floats | None) -> Iterator[Site]:
    """The feeder's own loads, generators or storage: as saved, times `profile` or else the profiles that they name."""
    grid, prefix = part.file, _prefix(part)
    table, kw_per_mw = grid.net[kind], -1e3 if kind == "sgen" else 1e3
    nodes = dict(zip(grid.feeder.bus_index.tolist(), grid.feeder.bus_node.tolist(), strict=True))
    profiles = ElementProfiles(inputs, part)
    element: Any
    for element in table[table.in_service.astype(bool)].itertuples():
        shapes = [inputs.zero + 1 if profile is None else profile] * 2
        if profile is None and (name := _profile_name(part, element)):
            shapes = [profiles[name + suffix] for suffix in SUFFIXES[kind]]
        p_kw, q_kvar = (kw_per_mw * element.scaling * size for size in (element.p_mw, element.q_mvar))
        if element.bus not in nodes or not np.isfinite(p_kw + q_kvar):
            inputs.issues.add(
                f"{part.key}.source", f"{grid.label}: {kind} {element.Index} lacks its bus or power; correct it"
            )
        elif (node := nodes[element.bus]) != NOWHERE:
            name, node = f"{prefix}{kind}{element.Index}", part.first + node
            yield Site(
                name, SiteKind.BACKGROUND, int(element.bus), node, p_kw * shapes[0], q_kvar * shapes[1], inputs.zero
            )


def _profile_name(part: FeederInstance, element: Any) -> str:
    """The profile that an element follows, or "" if it stays at its saved power."""
    name = getattr(element, "profile", None)
    return name if part.file.has_profiles and isinstance(name, str) else ""


def saved_power_notes(fleet: Fleet | None, parts: Sequence[FeederInstance]) -> Iterator[str]:
    """A note for each feeder with elements that take part in the run, but have no profile."""
    for part in parts:
        kinds = ["load", "sgen", "storage"] if part.keys.background else []
        if fleet:
            kinds = kinds[1:] if fleet.load_profile is not None else ["load", *kinds[1:]]
        steady = []
        names_profiles = False
        for kind in kinds:
            table = part.file.net[kind]
            has_power = (table.scaling != 0) & ((table.p_mw != 0) | (table.q_mvar != 0))
            active = table[table.in_service.astype(bool) & has_power]
            if indices := [element.Index for element in active.itertuples() if not _profile_name(part, element)]:
                steady.append(f"{kind} {some(indices, 4)}")
                names_profiles |= "profile" in active and bool(active.profile[indices].notna().any())
        if steady:
            reason = "the net lacks the profiles that they name" if names_profiles else "they have no profile"
            prefix = f"{part.name}: " if len(parts) > 1 else ""
            yield f"{prefix}these stay at their saved power all day, as {reason}: {'; '.join(steady)}"


def make_fleet(fleet: Fleet, seed: int, model_cache: ModelCache, part: FeederInstance) -> list[Site]:
    """Each rule has its own random stream, so a larger share adds sites and changes none that it had."""
    inputs, grid = model_cache.inputs, part.file
    profile = None if fleet.load_profile is None else inputs.series("fleet.load_profile", fleet.load_profile, "profile")
    sites = [replace(site, kind=SiteKind.PROSUMER) for site in elements(inputs, part, "load", profile)]
    if not sites:
        inputs.issues.add("fleet", f"{grid.label} has no loads to make prosumers of; add some, or list [[prosumers]]")

    def draws(rule: str) -> Floats:
        return np.random.default_rng([seed, zlib.crc32((_prefix(part) + rule).encode())]).random(len(sites))

    def chosen(rule: str, rows: np.ndarray, share: float) -> np.ndarray:
        return rows[np.argsort(draws(rule)[rows])][: round(share * len(rows))]

    def sizes(rule: str, extremes: tuple[float, float]) -> list[float]:
        return [round(float(extremes[0] + draw * (extremes[1] - extremes[0])), 6) for draw in draws(rule)]

    owners = np.arange(len(sites))
    if pv := fleet.pv:
        owners, sizes_kw = chosen("pv", owners, pv.share), sizes("pv size", pv.size_kw)
        if pv.profile is None:
            names = sorted({_profile_name(part, generator) for generator in grid.net.sgen.itertuples()})
            profiles = ElementProfiles(inputs, part)
            skies = [profiles[name] for name in names if name.startswith("PV")]
            skies = skies or [inputs.reader.simbench(grid.simbench_scenario or 0)["PV1"]]
        else:
            skies = [inputs.series("fleet.pv.profile", pv.profile, "profile")]
        skies = [generation(inputs, "fleet.pv.profile", sky, 1) for sky in skies]
        picks = (draws("pv profile") * len(skies)).astype(int)
        for row in (row for row in owners if sizes_kw[row]):
            available_kw, kva = sizes_kw[row] * skies[picks[row]], sizes_kw[row]
            sites[row] = replace(sites[row], available_kw=available_kw, pv_kva=kva, pv_power_factor=pv.min_power_factor)
    if rule := fleet.battery:
        common = {key: value for key, value in rule if key not in ("share", "capacity_kwh", "hours")}
        sizes_kwh = sizes("battery size", rule.capacity_kwh)
        for row in chosen("battery", owners, rule.share):
            battery = Battery(capacity_kwh=sizes_kwh[row], power_kw=sizes_kwh[row] / rule.hours, **common)
            sites[row] = with_battery(
                replace(sites[row], outcomes=fleet.outcomes), model_cache, "fleet.battery", battery
            )
            if fleet.outcomes and not replace(sites[row], outcomes=None).is_standard:
                inputs.issues.add("fleet.outcomes", "needs the default planner; leave one of the two out")
    return sites


def copy_sites(sites: Sequence[Site], parts: Sequence[FeederInstance], seed: int, variation: float) -> list[Site]:
    """The sites of the feeders' copies. Each has its load, and its generation, scaled by a draw of its own."""
    copies = []
    for part in (part for part in parts if part.suffix):
        original = replace(part, first=part.origin)
        own = [site for site in sites if original.holds(site.node)]
        rng = np.random.default_rng([seed, zlib.crc32(f"{part.name} {own and own[0].kind}".encode())])
        for site, (load, size) in zip(own, rng.uniform(1 - variation, 1 + variation, (len(own), 2)), strict=True):
            place: dict[str, Any] = {"name": site.name + part.suffix, "node": site.node - part.origin + part.first}
            if site.agent:
                place["agent"] = replace(site.agent[0], label=site.agent[0].label + part.suffix), site.agent[1]
            copies.append(_scaled(replace(site, **place), load, size))
    return copies


def _scaled(site: Site, load: float, size: float) -> Site:
    forecast, pv_forecast_kw = site.load_forecast, site.pv_forecast_kw
    return replace(
        site,
        load_kw=load * site.load_kw,
        load_kvar=load * site.load_kvar,
        load_forecast=forecast and (load * forecast[0], load * forecast[1]),
        available_kw=size * site.available_kw if site.pv_kva else site.available_kw,
        pv_kva=size * site.pv_kva,
        pv_forecast_kw=None if pv_forecast_kw is None else size * pv_forecast_kw,
    )
