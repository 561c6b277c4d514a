"""Other mosaik simulators that a scenario attaches to its sites."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, get_args

import mosaik
from mosaik.exceptions import ScenarioError, SimulationError
from mosaik.starters import CmdStarter, PythonStarter

from dercosim.agents.plugins.guard import blame_plugin
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys import plugins as plugin_keys
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import InvalidInput, IssueCollector, suggest
from dercosim.simulators.substation import FlywheelSimulator

_START_S = 60


class Ports(NamedTuple):
    """The sites' entities, by name."""

    sites: Mapping[str, Any]
    orders: Mapping[str, Any]


def check_outside(scenario: Scenario, sites: Sequence[Site], flywheels: Sequence[str], issues: IssueCollector) -> None:
    named, (_, shown) = {site.name: site for site in sites}, FlywheelSimulator.site_outputs
    for simulator in scenario.simulators:
        key = f"simulators.{simulator.name}"
        if simulator.python:
            with issues.catching(f"{key}.python"):
                kinds.find("simulators", simulator.python)
        for k, each in enumerate(simulator.connections):
            if each.site in flywheels:
                if each.quantity not in shown:
                    issues.add(f"{key}.connections.{k}.quantity", f"a flywheel lacks it; use {' or '.join(shown)}")
            elif each.site not in named:
                issues.add(f"{key}.connections.{k}.site", f"names no site; {suggest(each.site, [*named, *flywheels])}")
            elif each.quantity == "available_kw" and not named[each.site].pv_kva:
                issues.add(f"{key}.connections.{k}.site", "has no inverter to take it; give it a `pv`")


def attach_outside(world: mosaik.World, simulators: Sequence[plugin_keys.Simulator], ports: Ports) -> None:
    issues = IssueCollector("scenario")
    for simulator in simulators:
        with issues.catching(f"simulators.{simulator.name}"):
            try:
                _attach(world, simulator, ports)
            except (ScenarioError, SimulationError) as error:
                raise InvalidInput(
                    f"{' '.join(str(error).split())}; check its keys against the simulator's own"
                ) from None
        issues.raise_any()


def _attach(world: mosaik.World, simulator: plugin_keys.Simulator, ports: Ports) -> None:
    # By default mosaik splits a command by the other system's rules.
    options: dict[str, Any] = {
        "cwd": str(simulator.folder or "."),
        "connect_timeout": _START_S,
        "posix": os.name != "nt",
    }
    starter: Any = CmdStarter(simulator.cmd or "", **options)
    if simulator.python:
        starter = PythonStarter(kinds.find("simulators", simulator.python))
    with blame_plugin(f"the simulator {simulator.name}", "starting it", 0):
        factory = world.start(starter, sim_id=simulator.name, **simulator.parameters)
    if simulator.model not in (models := factory._async_model_factory.models):
        raise InvalidInput(f"it has no model {simulator.model!r}; {suggest(simulator.model, models)}")
    with blame_plugin(f"the simulator {simulator.name}", f"creating {simulator.model}", 0):
        root = getattr(factory, simulator.model)(**simulator.model_parameters)
    entities = {entity.eid: entity for entity in _family(root)}
    for each in simulator.connections:
        if (theirs := entities.get(each.entity or root.eid)) is None:
            raise InvalidInput(f"it has no entity {each.entity!r}; {suggest(each.entity, entities)}")
        ours = (ports.orders if each.quantity.startswith("order") else ports.sites)[each.site]
        ends: Any = ours, theirs, (each.quantity, each.attribute)
        if each.quantity in get_args(plugin_keys.Fed):
            ends = theirs, ours, (each.attribute, each.quantity)
        delay: dict[str, Any] = {"time_shifted": True, "initial_data": {ends[2][0]: None}} if each.delayed else {}
        world.connect(*ends, transform=partial(_scaled, each.scale), **delay)


def _scaled(scale: float, value: Any) -> Any:
    return scale * value if isinstance(value, int | float) else value


def _family(entity: Any) -> Iterator[Any]:
    yield entity
    for child in entity.children:
        yield from _family(child)
