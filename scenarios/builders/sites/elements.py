"""A feeder's own loads, static generators and storage, as sites."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dercosim.models.network.feeder import NOWHERE
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.grids import FeederInstance
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.element_profiles import ElementProfiles
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.sites import Fleet
from dercosim.scenarios.readers.feeders.net_profiles import SUFFIXES
from dercosim.scenarios.readers.text import some


def name_prefix(instance: FeederInstance) -> str:
    """What the names of a feeder's elements begin with: the feeder's name, if the grid lists its feeders."""
    return "" if instance.key == "grid" else f"{instance.name}/"


def profile_name(instance: FeederInstance, element: Any) -> str:
    """The profile that an element follows, or "" if it stays at its saved power."""
    name = getattr(element, "profile", None)
    return name if instance.file.has_profiles and isinstance(name, str) else ""


def element_sites(inputs: Inputs, instance: FeederInstance, table_name: str, profile: Floats | None) -> Iterator[Site]:
    """A background site for each element in service of the net's table "load", "sgen" or "storage".

    Its load is its saved power, times `profile` or else the profiles that it names.
    """
    file = instance.file
    table = file.net[table_name]
    kw_per_mw = -1e3 if table_name == "sgen" else 1e3
    node_by_bus = dict(zip(file.feeder.bus_index.tolist(), file.feeder.bus_node.tolist(), strict=True))
    profiles = ElementProfiles(inputs, instance)
    element: Any
    for element in table[table.in_service.astype(bool)].itertuples():
        if profile is not None:
            p_profile = q_profile = profile
        elif name := profile_name(instance, element):
            p_suffix, q_suffix = SUFFIXES[table_name]
            p_profile = profiles[name + p_suffix]
            q_profile = profiles[name + q_suffix]
        else:
            p_profile = q_profile = inputs.zero + 1
        p_kw = kw_per_mw * element.scaling * element.p_mw
        q_kvar = kw_per_mw * element.scaling * element.q_mvar
        if element.bus not in node_by_bus or not np.isfinite(p_kw + q_kvar):
            message = f"{file.label}: {table_name} {element.Index} lacks its bus or power; correct it"
            inputs.issues.add(f"{instance.key}.source", message)
        elif node_by_bus[element.bus] != NOWHERE:
            yield Site(
                name=f"{name_prefix(instance)}{table_name}{element.Index}",
                kind=SiteKind.BACKGROUND,
                bus=int(element.bus),
                node=instance.first_node + node_by_bus[element.bus],
                load_kw=p_kw * p_profile,
                load_kvar=q_kvar * q_profile,
                available_kw=inputs.zero,
            )


def saved_power_notes(fleet: Fleet | None, instances: Sequence[FeederInstance]) -> Iterator[str]:
    """A note for each feeder with elements that take part in the run, but have no profile."""
    for instance in instances:
        steady_elements = []
        has_profile_names = False
        for table_name in _tables_on_own_profiles(fleet, instance):
            table = instance.file.net[table_name]
            has_power = (table.scaling != 0) & ((table.p_mw != 0) | (table.q_mvar != 0))
            active = table[table.in_service.astype(bool) & has_power]
            indices = [element.Index for element in active.itertuples() if not profile_name(instance, element)]
            if indices:
                steady_elements.append(f"{table_name} {some(indices, 4)}")
                if "profile" in active and active.profile[indices].notna().any():
                    has_profile_names = True
        if steady_elements:
            reason = "the net lacks the profiles that they name" if has_profile_names else "they have no profile"
            prefix = f"{instance.name}: " if len(instances) > 1 else ""
            yield f"{prefix}these stay at their saved power all day, as {reason}: {'; '.join(steady_elements)}"


def _tables_on_own_profiles(fleet: Fleet | None, instance: FeederInstance) -> list[str]:
    """The net's tables whose elements take part in the run, and are not scaled by the fleet's `load_profile`."""
    has_loads = fleet.load_profile is None if fleet else instance.keys.background
    table_names = ["load"] if has_loads else []
    if instance.keys.background:
        table_names += ["sgen", "storage"]
    return table_names
