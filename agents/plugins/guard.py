"""Calls into users' code, so that whatever goes wrong there is put down to it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar, cast

import cvxpy as cp
import numpy as np

from dercosim.models.checkpointing import Saved, Stateful, is_plain
from dercosim.models.numerics.arrays import Floats

_Given = TypeVar("_Given")

SHIPPED = "__dercosim_shipped__"  # marks a module that workers are sent, as they may not have its file


class PluginError(RuntimeError):
    """A plug-in raised an error, or broke its contract."""


class ContractViolation(ValueError):
    """How it broke the contract, from code that does not know which plug-in it was."""


@contextmanager
def blame_plugin(label: str, method: str, step: int | None) -> Iterator[None]:
    who = label if step is None else f"{label} at step {step}"
    try:
        yield
    except ContractViolation as breach:
        raise PluginError(f"{who}: {method} {breach}") from None
    except Exception as error:
        if isinstance(error, MemoryError) or type(error).__module__.startswith("dercosim."):
            raise  # these have their own messages
        trace: Any = error.__traceback__
        own = trace.tb_next.tb_next if trace.tb_next else None  # past this manager and its caller
        place = f" ({own.tb_frame.f_code.co_filename}, line {own.tb_lineno})" if own else ""
        raise PluginError(f"{who}: {method} raised {error!r}{place}") from error


def checked(values: Any, shape: tuple[int, ...], name: str = "values") -> Floats:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ContractViolation(f"gave {values!r:.60} for {name}; it must give numbers") from None
    if array.shape != shape:
        raise ContractViolation(f"gave {name} of the shape {array.shape}; it must be {shape}")
    if not np.isfinite(array).all():
        raise ContractViolation(f"gave NaN or infinity for {name}; it must give finite numbers")
    return array


def of_kind(given: Any, kind: Callable[..., _Given]) -> _Given:
    if not isinstance(given, cast(type, kind)):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise ContractViolation(f"gave {given!r:.60}; it must give {article} {kind.__name__}")
    return cast(_Given, given)


def check_convex(cost: cp.Expression | float, constraints: Sequence[cp.Constraint], *, integers: bool = False) -> None:
    whole = cp.Problem(cp.Minimize(cost), list(constraints))
    if not whole.is_dcp() or (whole.is_mixed_integer() and not integers):
        rules = "cvxpy's DCP rules" + ", without integers" * (not integers)
        raise ContractViolation(f"gave a model that is not convex; it must follow {rules}")
    if any(np.isnan(each.value.sum()) for each in whole.constants()):
        raise ContractViolation("gave a model that holds NaN")


@dataclass(frozen=True)
class PluginSpec:
    """How to make a plug-in."""

    label: str
    kind: type
    parameters: Mapping[str, Any]

    def make(self, *arguments: Any) -> Any:
        with blame_plugin(self.label, "__init__", 0):
            return self.kind(*arguments, **deepcopy(dict(self.parameters)))


class PluginInstance:
    """A plug-in at work. Its state is its attributes, unless its class has `save` and `restore`."""

    def __init__(self, plugin_spec: PluginSpec, *arguments: Any) -> None:
        self.label, self.own, self._plugin_spec, self._arguments = (
            plugin_spec.label,
            plugin_spec.make(*arguments),
            plugin_spec,
            arguments,
        )
        self._is_stateful = isinstance(self.own, Stateful)
        # A class that only inherits those two may have added state that they do not know.
        self._saves_all = self._is_stateful and "save" in vars(plugin_spec.kind)

    def save(self) -> Saved:
        """An attribute that a checkpoint cannot hold must be as it was made, or else the run cannot be resumed."""
        if self._saves_all:
            return self._own_state()
        attributes, new = _attributes(self.own), _attributes(fresh := self._plugin_spec.make(*self._arguments))
        inherited = {"inherited": self._own_state()} if self._is_stateful else {}
        if inherited:
            fresh.restore(deepcopy(inherited["inherited"]))
            restored = {name for name, value in _attributes(fresh).items() if value is not new.get(name)}
            attributes = {name: value for name, value in attributes.items() if name not in restored}
        plain = {name: value for name, value in attributes.items() if is_plain(value)}
        streams = {n: v.bit_generator.state for n, v in attributes.items() if isinstance(v, np.random.Generator)}
        lost = [n for n, v in attributes.items() if n not in plain | streams and not _is_same(v, new.get(n))]
        return {"plain": plain, "streams": streams, "lost": lost} | inherited

    def restore(self, saved: Saved | None) -> None:
        """None stands for a kind that had nothing to save."""
        if saved is None:
            return
        if self._saves_all:
            self.own.restore(saved)
            return
        if lost := saved["lost"]:
            cure = "keep its state in numbers, text, arrays, lists and dictionaries, and run it again"
            raise PluginError(f"{self.label} cannot be resumed, as no checkpoint can hold its {lost[0]}; {cure}")
        if "inherited" in saved:
            self.own.restore(saved["inherited"])
        for name, value in saved["plain"].items():
            object.__setattr__(self.own, name, value)
        for name, state in saved["streams"].items():
            getattr(self.own, name).bit_generator.state = state

    def _own_state(self) -> Saved:
        saved: Saved = self.own.save()
        if not isinstance(saved, dict) or not is_plain(saved):
            cure = "it must give a dictionary of numbers, text, arrays, lists and dictionaries"
            raise PluginError(f"{self.label}: save gave {saved!r:.60}; {cure}")
        return saved


def _attributes(own: object) -> dict[str, Any]:
    state = object.__getstate__(own)  # a pair, where it has slots
    parts: Any = state if isinstance(state, tuple) else (state,)
    return {name: value for part in parts for name, value in (part or {}).items()}


def _is_same(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if is_dataclass(one) and type(one) is type(other):
        return all(_is_same(getattr(one, each.name), getattr(other, each.name)) for each in fields(one))
    with suppress(Exception):
        return bool(np.all(one == other))
    return False
