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

Kind = str | type

BUILT_IN = {
    "agents": {"vehicles": "dercosim.agents.prosumer.vehicles:Vehicles"},
    "forecasters": {"persistence": "dercosim.agents.forecast.forecasters:Persistence"},
    "coordinators": {name: str(traits.class_path) for name, traits in BUILT_IN_COORDINATORS.items()},
}
# A scenario that was given one of these classes in Python stored its path, under which the first release had it.
_FORMER_PATHS = {
    "dercosim.agents.guests.vehicles:Vehicles": BUILT_IN["agents"]["vehicles"],
    "dercosim.agents.forecasters:Persistence": BUILT_IN["forecasters"]["persistence"],
    "dercosim.coordinator.uncoordinated:OwnRule": BUILT_IN["coordinators"]["none"],
    "dercosim.coordinator.uncoordinated:OwnBill": BUILT_IN["coordinators"]["local"],
    "dercosim.coordinator.envelopes:Envelopes": BUILT_IN["coordinators"]["envelopes"],
    "dercosim.coordinator.dual:DualDecomposition": BUILT_IN["coordinators"]["dual"],
    "dercosim.coordinator.admm:Admm": BUILT_IN["coordinators"]["admm"],
    "dercosim.coordinator.central:Central": BUILT_IN["coordinators"]["central"],
}
_METHODS = {
    "agents": ("state or pose", "rule or pose", "act"),
    "planners": ("plan or state",),
    "forecasters": ("predict",),
    "coordinators": ("coordinate",),
    "simulators": ("step",),
}
_REFERENCE = re.compile(r"(.+):([^\W\d][\w.]*)")


def _registered(group: str) -> dict[str, str]:
    return {each.name: each.value for each in entry_points(group=f"dercosim.{group}")} | BUILT_IN.get(group, {})


def kind_validator(group: str, own: Sequence[str] = ()) -> Callable[[Any], Any]:
    """The check of a key that names a kind."""

    def check(value: Any) -> Any:
        is_text = isinstance(value, str)
        if isinstance(value, type) or (is_text and (value in own or _REFERENCE.fullmatch(value))):
            return value
        if not is_text or value not in _registered(group):
            cure = suggest(value, known) if (known := dict.fromkeys([*own, *_registered(group)])) else "correct it"
            raise ValueError(f'{value!r:.60} is no kind of {group[:-1]}, nor "module:Class"; {cure}')
        return value

    return check


def with_module_path(kind: Any, folders: Sequence[Path]) -> Any:
    """A reference with its module as a path, if one of the folders holds that file."""
    if isinstance(kind, str) and (found := _REFERENCE.fullmatch(kind)):
        name = found[1] if found[1].endswith(".py") else found[1].replace(".", "/") + ".py"
        for file in (folder / name for folder in folders):
            if file.is_file():
                return f"{file.resolve()}:{found[2]}"
    return kind


def label(kind: Kind) -> str:
    if isinstance(kind, type):
        return kind.__name__
    module, _, name = kind.rpartition(":")
    return f"{Path(module).stem}:{name}" if module.endswith(".py") else kind


def find(group: str, kind: Kind) -> type:
    """This runs the code of its module."""
    found: Any = kind
    if isinstance(kind, str):
        reference = kind if ":" in kind else BUILT_IN.get(group, {}).get(kind) or _registered(group)[kind]
        module, _, name = _FORMER_PATHS.get(reference, reference).rpartition(":")
        try:
            found = _from_file(Path(module)) if module.endswith(".py") else importlib.import_module(module)
        except (Exception, SystemExit) as error:
            cure = "correct it" if module.endswith(".py") else f"install it, or put {module}.py beside the scenario"
            raise InvalidInput(f"{label(kind)} cannot be imported: {error!r:.300}; {cure}") from None
        for part in name.split("."):
            if not hasattr(found, part):
                classes = [key for key, value in vars(found).items() if isinstance(value, type)]
                raise InvalidInput(f"{module} has no class {name}; {suggest(name, classes)}")
            found = getattr(found, part)
    if not isinstance(found, type):
        raise InvalidInput(f"{label(kind)} is not a class; name one")
    if missing := [
        method
        for method in _METHODS[group]
        if not any(callable(getattr(found, name, None)) for name in method.split(" or "))
    ]:
        raise InvalidInput(f"{label(kind)} lacks the method {missing[0]}; add it")
    return found


def built_in(name: str) -> type:
    """The class of a built-in coordinator, of "persistence" or of "vehicles", to derive from or to call on."""
    groups = {own: group for group, kinds in BUILT_IN.items() for own in kinds}
    if name not in groups:
        raise ValueError(f"{name!r:.60} is no built-in class; {suggest(name, groups)}")
    return find(groups[name], name)


def loadable(group: str, kind: Kind) -> type | None:
    """None for one that `plugin_spec` refuses."""
    with suppress(InvalidInput):
        return find(group, kind)
    return None


def plugin_spec(group: str, kind: Kind, parameters: Mapping[str, Any], owner: str = "") -> PluginSpec:
    """Checked by making one. A coordinator needs its network for that, so only its signature is checked."""
    made = PluginSpec(label(kind) + f" of {owner}" * bool(owner), find(group, kind), parameters)
    try:
        if group == "coordinators":
            inspect.signature(made.kind).bind(None, **parameters)
        else:
            made.make()
    except (PluginError, TypeError) as error:
        if isinstance(cause := error.__cause__ or error, ValidationError):
            issues = (f"parameters.{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in cause.errors())
            raise InvalidInput(*(f"{issue}; correct it" for issue in issues)) from None
        raise InvalidInput(f"{label(kind)} cannot be made: {cause!r:.300}; check its `parameters`") from None
    return made


def _from_file(file: Path) -> ModuleType:
    """Under a name of its own, so that it hides no other module, and is read again once it has changed."""
    source = file.read_bytes()
    name = f"{file.stem}_{hashlib.sha256(bytes(file) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__, before = str(file), set(sys.modules)
        sys.path.insert(0, str(file.parent))
        try:
            exec(compile(source, file, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            sys.path.remove(str(file.parent))
        for each in module, *(sys.modules[other] for other in set(sys.modules) - before):
            if Path(getattr(each, "__file__", None) or "/").parent == file.parent:
                setattr(each, SHIPPED, True)
    return sys.modules[name]
