"""Flywheel substations from their keys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dercosim.agents.substation.control import FlywheelSubstation
from dercosim.models.flywheel.model import PRESETS, Flywheel
from dercosim.models.network.feeder import NOWHERE
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.keys import sites as keys
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.readers.datasheets.flywheels import identified


@dataclass(frozen=True)
class FlywheelSite:
    substation: FlywheelSubstation
    bus: int | None
    node: int


def place_all(model_cache: ModelCache, listed: Sequence[keys.Substation]) -> list[FlywheelSite]:
    """With those of the copies. Sites come first, so that the coordination's rows are the first of all rows."""
    own = [_place(model_cache, given) for given in listed]
    copies = [
        FlywheelSite(
            replace(p.substation, name=p.substation.name + part.suffix), p.bus, p.node - part.origin + part.first
        )
        for part in model_cache.inputs.grids.parts
        for p in own
        if part.suffix and replace(part, first=part.origin).holds(p.node)
    ]
    return sorted(own + copies, key=lambda placed: not placed.substation.is_site)


def _place(model_cache: ModelCache, given: keys.Substation) -> FlywheelSite:
    inputs = model_cache.inputs
    key, bus, part = f"substations.{given.name}.bus", given.bus, None
    with inputs.issues.catching(key):
        part = inputs.grids.part(given.feeder)
    if bus is None and (grid := part and part.file):
        trafos = grid.net.trafo[grid.net.trafo.in_service.astype(bool)]
        sides = {grid.feeder.bus_node[grid.net.bus.index.get_loc(side)]: int(side) for side in trafos.lv_bus}
        bus = next(iter(sides.values())) if len(sides) == 1 else None
    index, node = inputs.place(key, given.feeder, bus, optional=part is None)
    if node != NOWHERE and (not part or part.file.tree.parent[node - part.first] < 0):
        inputs.issues.add(key, "must be a bus of a [grid] that a transformer or line feeds, not its source")
    substation = FlywheelSubstation(
        name=given.name,
        flywheel=make_flywheel(model_cache, f"substations.{given.name}", given),
        initial_kwh=given.initial_soc * given.capacity_kwh,
        is_site=given.mode == "site",
        lowest_kw=None if given.export_limit_kw is None else -given.export_limit_kw,
        highest_kw=given.import_limit_kw,
        reserve_soc=given.reserve_soc,
        reserve_from=given.reserve_from,
        horizon_s=seconds(given.horizon),
        objective=given.objective,
        has_secondary=given.secondary,
    )
    return FlywheelSite(substation, index, node)


def make_flywheel(model_cache: ModelCache, key: str, given: keys.Substation) -> Flywheel:
    """The preset, overruled in turn by a log, a data sheet and single coefficients."""
    key, flywheel = f"{key}.log", Flywheel(given.capacity_kwh, given.power_kw, *PRESETS[given.preset])
    if log := given.log:
        with model_cache.inputs.issues.catching(key, once=True):
            flywheel, remarks = model_cache.once((log, flywheel), lambda: identified(log.file, flywheel))
            model_cache.remark(key, *remarks)
    if given.round_trip is not None:
        loss = (1 - given.round_trip) / (1 + given.round_trip)  # the round trip is (1 − b)/(1 + b)
        flywheel = replace(flywheel, charge_loss=loss, discharge_loss=loss)
    if given.standby_per_h is not None:
        flywheel = replace(
            flywheel, charge_standby_per_h=given.standby_per_h, discharge_standby_per_h=given.standby_per_h
        )
    names = "charge_loss", "discharge_loss", "charge_standby_per_h", "discharge_standby_per_h"
    return replace(flywheel, **{name: getattr(given, name) for name in names if getattr(given, name) is not None})
