"""Calls into users' code, made so that whatever goes wrong there is attributed to the plug-in."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar, cast

import cvxpy as cp
import numpy as np

from dercosim.models.checkpointing import Saved, Stateful, is_plain
from dercosim.models.numerics.arrays import Floats

_Expected = TypeVar("_Expected")

SHIPPED = "__dercosim_shipped__"  # marks a module that workers are sent, as they may not have its file


class PluginError(RuntimeError):
    """A plug-in raised an error, or broke its contract."""


class ContractViolation(ValueError):
    """A broken contract, as reported by code that does not know the plug-in's name. `blame_plugin` adds the name."""


@contextmanager
def blame_plugin(label: str, method: str, step: int | None) -> Iterator[None]:
    """Turn an error within the block into a PluginError that names the plug-in, its method and the step."""
    who = label if step is None else f"{label} at step {step}"
    try:
        yield
    except ContractViolation as violation:
        raise PluginError(f"{who}: {method} {violation}") from None
    except Exception as error:
        if isinstance(error, MemoryError) or type(error).__module__.startswith("dercosim."):
            raise  # these have their own messages
        raise PluginError(f"{who}: {method} raised {error!r}{_place_in_plugin(error)}") from error


def _place_in_plugin(error: Exception) -> str:
    """Return the file and line in the function that the guarded block called, or "" if the block itself raised."""
    in_manager = error.__traceback__
    in_block = in_manager.tb_next if in_manager else None
    in_plugin = in_block.tb_next if in_block else None
    if in_plugin is None:
        return ""
    return f" ({in_plugin.tb_frame.f_code.co_filename}, line {in_plugin.tb_lineno})"


def finite_array(values: Any, shape: tuple[int, ...], name: str = "values") -> Floats:
    """Return a copy of the values as floats. Raises ContractViolation unless they are finite and have this shape."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ContractViolation(f"gave {values!r:.60} for {name}; it must give numbers") from None
    if array.shape != shape:
        raise ContractViolation(f"gave {name} of the shape {array.shape}; it must be {shape}")
    if not np.isfinite(array).all():
        raise ContractViolation(f"gave NaN or infinity for {name}; it must give finite numbers")
    return array


def require_instance(given: Any, kind: Callable[..., _Expected]) -> _Expected:
    """Return what a plug-in gave. Raises ContractViolation unless it is an instance of the class `kind`."""
    if not isinstance(given, cast(type, kind)):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise ContractViolation(f"gave {given!r:.60}; it must give {article} {kind.__name__}")
    return cast(_Expected, given)


def check_convex(cost: cp.Expression | float, constraints: Sequence[cp.Constraint], *, integers: bool = False) -> None:
    """Raise ContractViolation if a model is not convex or holds NaN. With `integers`, it may have integer variables."""
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    if not problem.is_dcp() or (problem.is_mixed_integer() and not integers):
        rules = "cvxpy's DCP rules" if integers else "cvxpy's DCP rules, without integers"
        raise ContractViolation(f"gave a model that is not convex; it must follow {rules}")
    if any(np.isnan(constant.value.sum()) for constant in problem.constants()):
        raise ContractViolation("gave a model that holds NaN")


@dataclass(frozen=True)
class PluginSpec:
    """A plug-in's class and keyword arguments, with the label that names it in errors."""

    label: str
    kind: type
    parameters: Mapping[str, Any]

    def make(self, *arguments: Any) -> Any:
        """Return a new instance of the class, made with these arguments and its own copy of the parameters."""
        with blame_plugin(self.label, "__init__", 0):
            parameters = deepcopy(dict(self.parameters))
            return self.kind(*arguments, **parameters)


class PluginInstance:
    """A plug-in in a run, whose state can be checkpointed. `own` is the user's object.

    The state is the object's attributes, unless its class has `save` and `restore`.
    """

    def __init__(self, plugin_spec: PluginSpec, *arguments: Any) -> None:
        self.label = plugin_spec.label
        self.own = plugin_spec.make(*arguments)
        self._plugin_spec = plugin_spec
        self._arguments = arguments
        self._is_stateful = isinstance(self.own, Stateful)
        # A class that only inherits `save` and `restore` may have added state that they do not know.
        self._saves_all = self._is_stateful and "save" in vars(plugin_spec.kind)

    def save(self) -> Saved:
        """Return the plug-in's state.

        An attribute that a checkpoint cannot hold must still be as in a new instance. Otherwise it is listed as lost,
        and the run cannot be resumed.
        """
        if self._saves_all:
            return self._call_save()
        attributes = _attributes(self.own)
        fresh = self._plugin_spec.make(*self._arguments)
        initial = _attributes(fresh)
        saved: Saved = {"plain": {}, "streams": {}, "lost": []}
        if self._is_stateful:
            # Restoring a new instance shows which attributes the inherited `save` covers.
            saved["inherited"] = self._call_save()
            fresh.restore(deepcopy(saved["inherited"]))
            covered = {name for name, value in _attributes(fresh).items() if value is not initial.get(name)}
            attributes = {name: value for name, value in attributes.items() if name not in covered}
        for name, value in attributes.items():
            if is_plain(value):
                saved["plain"][name] = value
            elif isinstance(value, np.random.Generator):
                saved["streams"][name] = value.bit_generator.state
            elif not _is_same(value, initial.get(name)):
                saved["lost"].append(name)
        return saved

    def restore(self, saved: Saved | None) -> None:
        """Put back a state that `save` returned. None stands for a kind that had nothing to save."""
        if saved is None:
            return
        if self._saves_all:
            self.own.restore(saved)
            return
        if lost := saved["lost"]:
            advice = "keep its state in numbers, text, arrays, lists and dictionaries, and run it again"
            raise PluginError(f"{self.label} cannot be resumed, as no checkpoint can hold its {lost[0]}; {advice}")
        if "inherited" in saved:
            self.own.restore(saved["inherited"])
        for name, value in saved["plain"].items():
            object.__setattr__(self.own, name, value)
        for name, state in saved["streams"].items():
            getattr(self.own, name).bit_generator.state = state

    def _call_save(self) -> Saved:
        """Return what the plug-in's own `save` gives, after checking that a checkpoint can hold it."""
        saved: Saved = self.own.save()
        if not isinstance(saved, dict) or not is_plain(saved):
            advice = "it must give a dictionary of numbers, text, arrays, lists and dictionaries"
            raise PluginError(f"{self.label}: save gave {saved!r:.60}; {advice}")
        return saved


def _attributes(instance: object) -> dict[str, Any]:
    """Return an object's attributes by name, including those in slots."""
    state: Any = object.__getstate__(instance)  # a pair of dictionaries, where the class has slots
    namespaces = state if isinstance(state, tuple) else (state,)
    attributes: dict[str, Any] = {}
    for namespace in namespaces:
        attributes.update(namespace or {})
    return attributes


def _is_same(one: Any, other: Any) -> bool:
    """Return whether two values are equal. Values that cannot be compared count as different."""
    if one is other:
        return True
    if is_dataclass(one) and type(one) is type(other):
        return all(_is_same(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    with suppress(Exception):
        return bool(np.all(one == other))
    return False
