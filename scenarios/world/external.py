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
    """The entities to which other simulators can connect, by the names of their sites."""

    sites: Mapping[str, Any]
    orders: Mapping[str, Any]


def check_simulators(
    scenario: Scenario, sites: Sequence[Site], flywheels: Sequence[str], issues: IssueCollector
) -> None:
    """Check that the scenario's simulators can be found, and that each connection names a site that can take it."""
    sites_by_name = {site.name: site for site in sites}
    flywheel_quantities = FlywheelSimulator.site_outputs
    for simulator in scenario.simulators:
        if simulator.python:
            with issues.catching(f"simulators.{simulator.name}.python"):
                kinds.find("simulators", simulator.python)
        for index, connection in enumerate(simulator.connections):
            key = f"simulators.{simulator.name}.connections.{index}"
            if connection.site in flywheels:
                if connection.quantity not in flywheel_quantities:
                    issues.add(f"{key}.quantity", f"a flywheel lacks it; use {' or '.join(flywheel_quantities)}")
            elif connection.site not in sites_by_name:
                issues.add(f"{key}.site", f"names no site; {suggest(connection.site, [*sites_by_name, *flywheels])}")
            elif connection.quantity == "available_kw" and not sites_by_name[connection.site].pv_kva:
                issues.add(f"{key}.site", "has no inverter to take it; give it a `pv`")


def attach_simulators(world: mosaik.World, simulators: Sequence[plugin_keys.Simulator], ports: Ports) -> None:
    """Start the scenario's simulators and connect them. One that does not fit is bad input."""
    issues = IssueCollector("scenario")
    for simulator in simulators:
        with issues.catching(f"simulators.{simulator.name}"):
            try:
                _attach(world, simulator, ports)
            except (ScenarioError, SimulationError) as error:
                message = " ".join(str(error).split())
                raise InvalidInput(f"{message}; check its keys against the simulator's own") from None
        issues.raise_any()


def _attach(world: mosaik.World, simulator: plugin_keys.Simulator, ports: Ports) -> None:
    """Start one simulator, and make each of its connections."""
    root = _start(world, simulator)
    entities = {entity.eid: entity for entity in _with_descendants(root)}
    for connection in simulator.connections:
        entity = entities.get(connection.entity or root.eid)
        if entity is None:
            raise InvalidInput(f"it has no entity {connection.entity!r}; {suggest(connection.entity, entities)}")
        _connect(world, connection, entity, ports)


def _start(world: mosaik.World, simulator: plugin_keys.Simulator) -> Any:
    """Start a simulator, and return the one entity of its model."""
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
    models = factory._async_model_factory.models
    if simulator.model not in models:
        raise InvalidInput(f"it has no model {simulator.model!r}; {suggest(simulator.model, models)}")
    with blame_plugin(f"the simulator {simulator.name}", f"creating {simulator.model}", 0):
        return getattr(factory, simulator.model)(**simulator.model_parameters)


def _connect(world: mosaik.World, connection: plugin_keys.Connection, entity: Any, ports: Ports) -> None:
    """Connect another simulator's entity and a site's. The quantity says in which direction values go."""
    site_entities = ports.orders if connection.quantity.startswith("order") else ports.sites
    site_entity = site_entities[connection.site]
    attributes: tuple[str, str]
    if connection.quantity in get_args(plugin_keys.Fed):
        source = entity
        destination = site_entity
        attributes = (connection.attribute, connection.quantity)
    else:
        source = site_entity
        destination = entity
        attributes = (connection.quantity, connection.attribute)
    delay: dict[str, Any] = {}
    if connection.delayed:
        delay = {"time_shifted": True, "initial_data": {attributes[0]: None}}
    world.connect(source, destination, attributes, transform=partial(_scale, connection.scale), **delay)


def _scale(factor: float, value: Any) -> Any:
    """Multiply a number by a factor, and pass on anything else as it is."""
    return factor * value if isinstance(value, int | float) else value


def _with_descendants(entity: Any) -> Iterator[Any]:
    yield entity
    for child in entity.children:
        yield from _with_descendants(child)
