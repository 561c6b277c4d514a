"""Finds the classes that a scenario names: built in, by entry point, in a module, or in a file beside it."""

import hashlib
import importlib
import inspect
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import ValidationError

from dercosim.agents.plugins.guard import SHIPPED, PluginError, PluginSpec
from dercosim.coordinator.traits import BUILT_IN_COORDINATORS
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.loading.wording import parameter_messages

Kind = str | type

BUILT_IN = {
    "agents": {
        "vehicles": "dercosim.agents.devices.vehicles:Vehicles",
        "heat_pump": "dercosim.agents.devices.heat_pumps:HeatPump",
        "water_heater": "dercosim.agents.devices.water_heaters:WaterHeater",
    },
    "forecasters": {"persistence": "dercosim.agents.forecast.forecasters:Persistence"},
    "coordinators": {name: str(traits.class_path) for name, traits in BUILT_IN_COORDINATORS.items()},
}
# A scenario that was given one of these classes in Python stored its path, under which the first release had it.
_FORMER_PATHS = {
    "dercosim.agents.guests.vehicles:Vehicles": BUILT_IN["agents"]["vehicles"],
    "dercosim.agents.prosumer.vehicles:Vehicles": BUILT_IN["agents"]["vehicles"],
    "dercosim.agents.forecasters:Persistence": BUILT_IN["forecasters"]["persistence"],
    "dercosim.coordinator.uncoordinated:OwnRule": BUILT_IN["coordinators"]["none"],
    "dercosim.coordinator.uncoordinated:OwnBill": BUILT_IN["coordinators"]["local"],
    "dercosim.coordinator.envelopes:Envelopes": BUILT_IN["coordinators"]["envelopes"],
    "dercosim.coordinator.dual:DualDecomposition": BUILT_IN["coordinators"]["dual"],
    "dercosim.coordinator.admm:Admm": BUILT_IN["coordinators"]["admm"],
    "dercosim.coordinator.central:Central": BUILT_IN["coordinators"]["central"],
}
# The methods that a class of each group needs. Each tuple lists alternatives, of which it needs one.
_REQUIRED_METHODS: dict[str, list[tuple[str, ...]]] = {
    "agents": [("state", "pose"), ("rule", "pose"), ("act",)],
    "planners": [("plan", "state")],
    "forecasters": [("predict",)],
    "coordinators": [("coordinate",)],
    "simulators": [("step",)],
}
_REFERENCE = re.compile(r"(.+):([^\W\d][\w.]*)")  # "module:Class"


def _registry(group: str) -> dict[str, str]:
    """The reference to the class of each kind that an entry point registers or that is built in."""
    installed = {point.name: point.value for point in entry_points(group=f"dercosim.{group}")}
    return installed | BUILT_IN.get(group, {})


def kind_validator(group: str, built_in_names: Sequence[str] = ()) -> Callable[[Any], Any]:
    """The validator of a key that takes a class, "module:Class", a registered name or one of `built_in_names`."""

    def check(value: Any) -> Any:
        if isinstance(value, type):
            return value
        if isinstance(value, str):
            is_built_in = value in built_in_names or value in BUILT_IN.get(group, {})
            # The registry comes last, as reading the entry points takes milliseconds.
            if is_built_in or _REFERENCE.fullmatch(value) or value in _registry(group):
                return value
        known = dict.fromkeys([*built_in_names, *_registry(group)])
        cure = suggest(value, known) if known else "correct it"
        raise ValueError(f'{value!r:.60} is no kind of {group[:-1]}, nor "module:Class"; {cure}')

    return check


def with_module_path(kind: Any, folders: Sequence[Path]) -> Any:
    """A reference with its module as a path, if one of the folders holds that file."""
    reference = _REFERENCE.fullmatch(kind) if isinstance(kind, str) else None
    if not reference:
        return kind
    module, class_name = reference.groups()
    file_name = module if module.endswith(".py") else module.replace(".", "/") + ".py"
    for folder in folders:
        file = folder / file_name
        if file.is_file():
            return f"{file.resolve()}:{class_name}"
    return kind


def label(kind: Kind) -> str:
    """The short name by which messages and results call a kind."""
    if isinstance(kind, type):
        return kind.__name__
    module, _, name = kind.rpartition(":")
    return f"{Path(module).stem}:{name}" if module.endswith(".py") else kind


def find(group: str, kind: Kind) -> type:
    """The class of a kind, which must have the methods of its group. Importing it runs the code of its module."""
    found = _import_kind(group, kind) if isinstance(kind, str) else kind
    if not isinstance(found, type):
        raise InvalidInput(f"{label(kind)} is not a class; name one")
    if group == "agents" and "batch_name" in vars(found):
        return found  # a built-in device, whose batch has the methods
    for alternatives in _REQUIRED_METHODS[group]:
        if not any(callable(getattr(found, name, None)) for name in alternatives):
            raise InvalidInput(f"{label(kind)} lacks the method {' or '.join(alternatives)}; add it")
    return found


def _import_kind(group: str, kind: str) -> Any:
    """The object that a kind's name or reference stands for."""
    reference = kind
    if ":" not in kind:
        reference = BUILT_IN.get(group, {}).get(kind) or _registry(group)[kind]
    reference = _FORMER_PATHS.get(reference, reference)
    module, _, class_name = reference.rpartition(":")
    is_file = module.endswith(".py")
    try:
        found: Any = _import_file(Path(module)) if is_file else importlib.import_module(module)
    except (Exception, SystemExit) as error:
        cure = "correct it" if is_file else f"install it, or put {module}.py beside the scenario"
        raise InvalidInput(f"{label(kind)} cannot be imported: {error!r:.300}; {cure}") from None
    for attribute in class_name.split("."):
        if not hasattr(found, attribute):
            classes = [name for name, value in vars(found).items() if isinstance(value, type)]
            raise InvalidInput(f"{module} has no class {class_name}; {suggest(class_name, classes)}")
        found = getattr(found, attribute)
    return found


def built_in(name: str) -> type:
    """The class of a built-in coordinator, of "persistence" or of "vehicles", to derive from or to call on."""
    groups = {kind: group for group, kinds in BUILT_IN.items() for kind in kinds}
    if name not in groups:
        raise ValueError(f"{name!r:.60} is no built-in class; {suggest(name, groups)}")
    return find(groups[name], name)


def is_built_in_device(kind: type) -> bool:
    """Whether a class is that of a built-in device. A class derived from one may differ from it, so it is a plug-in."""
    return "batch_name" in vars(kind)


def find_or_none(group: str, kind: Kind) -> type | None:
    """The class of a kind, or None if it cannot be found. `plugin_spec` is what reports the reason."""
    with suppress(InvalidInput):
        return find(group, kind)
    return None


def plugin_spec(group: str, kind: Kind, parameters: Mapping[str, Any], owner: str = "") -> PluginSpec:
    """A plug-in's class with its parameters, which are checked by making an instance.

    A coordinator needs its network for that, so only its signature is checked. `owner` names the site or key that
    uses the plug-in, for messages.
    """
    spec_label = f"{label(kind)} of {owner}" if owner else label(kind)
    spec = PluginSpec(label=spec_label, kind=find(group, kind), parameters=parameters)
    try:
        if group == "coordinators":
            inspect.signature(spec.kind).bind(None, **parameters)
        elif is_built_in_device(spec.kind):
            spec.kind(**parameters)  # it leaves them as they are, and copying them would take most of the time
        else:
            spec.make()
    except (PluginError, TypeError, ValidationError) as error:
        cause = error if isinstance(error, ValidationError) else error.__cause__ or error
        if isinstance(cause, ValidationError):
            raise InvalidInput(*parameter_messages(spec.kind, cause)) from None
        raise InvalidInput(f"{label(kind)} cannot be made: {cause!r:.300}; check its `parameters`") from None
    return spec


def _import_file(file: Path) -> ModuleType:
    """Import a file under a name made from its path and content.

    It then hides no other module, and is read again once it has changed.
    """
    source = file.read_bytes()
    digest = hashlib.sha256(bytes(file) + source).hexdigest()
    name = f"{file.stem}_{digest[:12]}"
    if name in sys.modules:
        return sys.modules[name]
    module = ModuleType(name)
    module.__file__ = str(file)
    sys.modules[name] = module
    imported_before = set(sys.modules)
    sys.path.insert(0, str(file.parent))
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.path.remove(str(file.parent))
    # Workers may not have the file or its neighbours, so these are marked to be sent to them.
    dependencies = [sys.modules[other] for other in set(sys.modules) - imported_before]
    for imported in module, *dependencies:
        imported_file = Path(getattr(imported, "__file__", None) or "/")
        if imported_file.parent == file.parent:
            setattr(imported, SHIPPED, True)
    return sys.modules[name]
