"""Flywheel substations from their keys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dercosim.agents.substation.control import FlywheelSubstation
from dercosim.models.flywheel.model import PRESETS, Flywheel
from dercosim.models.network.feeder import NOWHERE
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.sites import Substation
from dercosim.scenarios.readers.datasheets.flywheels import identify_flywheel
from dercosim.scenarios.readers.feeders.feeder_file import FeederFile


@dataclass(frozen=True, kw_only=True)
class FlywheelSite:
    """A flywheel substation, with the index of its bus in its feeder and its node in the whole grid."""

    substation: FlywheelSubstation
    bus: int | None
    node: int


def make_substations(model_cache: ModelCache, tables: Sequence[Substation]) -> list[FlywheelSite]:
    """The scenario's substations and those of the feeders' copies, in the order of rows that Setup describes."""
    originals = [_make_substation(model_cache, table) for table in tables]
    sites = list(originals)
    for instance in model_cache.inputs.grids.copies:
        for site in originals:
            if instance.original_holds(site.node):
                substation = replace(site.substation, name=site.substation.name + instance.suffix)
                sites.append(replace(site, substation=substation, node=instance.copy_of(site.node)))
    coordinated = [site for site in sites if site.substation.is_site]
    followers = [site for site in sites if not site.substation.is_site]
    return coordinated + followers


def _make_substation(model_cache: ModelCache, table: Substation) -> FlywheelSite:
    """One entry of [[substations]], placed on the grid."""
    bus, node = _locate(model_cache.inputs, table)
    substation = FlywheelSubstation(
        name=table.name,
        flywheel=make_flywheel(model_cache, f"substations.{table.name}", table),
        initial_kwh=table.initial_soc * table.capacity_kwh,
        is_site=table.mode == "site",
        lowest_kw=None if table.export_limit_kw is None else -table.export_limit_kw,
        highest_kw=table.import_limit_kw,
        reserve_soc=table.reserve_soc,
        reserve_from=table.reserve_from,
        horizon_s=seconds(table.horizon),
        objective=table.objective,
        has_secondary=table.secondary,
    )
    return FlywheelSite(substation=substation, bus=bus, node=node)


def _locate(inputs: Inputs, table: Substation) -> tuple[int | None, int]:
    """The index and the node of a substation's bus, which some branch must feed."""
    key = f"substations.{table.name}.bus"
    instance = None
    with inputs.issues.catching(key):
        instance = inputs.grids.find(table.feeder)
    bus = table.bus
    if bus is None and instance:
        bus = _only_low_side(instance.file)
    index, node = inputs.locate(key, table.feeder, bus, optional=instance is None)
    if node != NOWHERE and (not instance or instance.file.tree.parent[node - instance.first_node] < 0):
        inputs.issues.add(key, "must be a bus of a [grid] that a transformer or line feeds, not its source")
    return index, node


def _only_low_side(file: FeederFile) -> int | None:
    """The bus on the low side of a feeder's transformers, or None unless all those in service feed one node."""
    transformers = file.net.trafo[file.net.trafo.in_service.astype(bool)]
    bus_by_node = {file.feeder.bus_node[file.net.bus.index.get_loc(bus)]: int(bus) for bus in transformers.lv_bus}
    buses = list(bus_by_node.values())
    return buses[0] if len(buses) == 1 else None


def make_flywheel(model_cache: ModelCache, key: str, table: Substation) -> Flywheel:
    """A substation's flywheel: its preset, overruled in turn by a log, a data sheet and single coefficients."""
    charge_loss, discharge_loss, charge_standby_per_h, discharge_standby_per_h = PRESETS[table.preset]
    preset = Flywheel(
        capacity_kwh=table.capacity_kwh,
        power_kw=table.power_kw,
        charge_loss=charge_loss,
        discharge_loss=discharge_loss,
        charge_standby_per_h=charge_standby_per_h,
        discharge_standby_per_h=discharge_standby_per_h,
    )
    flywheel = preset
    if log := table.log:
        with model_cache.inputs.issues.catching(f"{key}.log", once=True):
            flywheel, notes = model_cache.once((log, preset), lambda: identify_flywheel(log.file, preset))
            model_cache.note(f"{key}.log", *notes)
    if table.round_trip is not None:
        loss = (1 - table.round_trip) / (1 + table.round_trip)  # the round trip is (1 − b)/(1 + b)
        flywheel = replace(flywheel, charge_loss=loss, discharge_loss=loss)
    if table.standby_per_h is not None:
        flywheel = replace(
            flywheel, charge_standby_per_h=table.standby_per_h, discharge_standby_per_h=table.standby_per_h
        )
    names = "charge_loss", "discharge_loss", "charge_standby_per_h", "discharge_standby_per_h"
    coefficients = {name: getattr(table, name) for name in names if getattr(table, name) is not None}
    return replace(flywheel, **coefficients)
