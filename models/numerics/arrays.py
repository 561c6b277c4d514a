"""Array types, records of arrays with one row a site, and the compiler's settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Self, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from dercosim.models.numerics.kernel_cache import KernelCache

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with numba: cached on disk, free of the GIL, and dividing by zero as numpy does.

    It is inlined in its callers, as passing records of arrays costs more than many of these functions do.
    """
    return _compile(function, counts_references=True)


def compiled_in_place(function: _Function) -> _Function:
    """Compile a function that neither creates nor returns arrays, so that it need not count references to them.

    Counting is atomic, and takes over half the time of a loop that passes records of arrays to other functions.
    """
    return _compile(function, counts_references=False)


def _compile(function: _Function, *, counts_references: bool) -> _Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": True, "_nrt": counts_references}
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher._cache = KernelCache(function)  # where cache=True would put numba's own
    return cast(_Function, dispatcher)


@dataclass(frozen=True)
class Rows:
    """A record whose arrays all have one row a site. Other fields hold for every site."""

    def take(self, rows: slice | Ints) -> Self:
        """Return the same record for some of the sites."""
        changes: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                changes[field.name] = value[rows]
            elif isinstance(value, Rows):
                changes[field.name] = value.take(rows)
        return replace(self, **changes)

    @classmethod
    def stack(cls, records: Sequence[Self]) -> Self:
        """Return one record for the sites of several, which must hold only arrays and records."""
        if len(records) == 1:
            return records[0]
        columns: dict[str, Any] = {}
        for field in fields(cls):
            values = [getattr(record, field.name) for record in records]
            if isinstance(values[0], Rows):
                columns[field.name] = values[0].stack(values)
            else:
                columns[field.name] = np.concatenate(values)
        return cls(**columns)

    def put(self, rows: Ints, record: Self) -> None:
        """Overwrite some of the sites in place."""
        for field in fields(self):
            target = getattr(self, field.name)
            source = getattr(record, field.name)
            if isinstance(target, Rows):
                target.put(rows, source)
            else:
                target[rows] = source

    def where(self, chosen: Bools, other: Self) -> Self:
        """Return a record that has the chosen sites from `other`, and the rest from this one."""
        changes: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            other_value = getattr(other, field.name)
            if isinstance(value, Rows):
                changes[field.name] = value.where(chosen, other_value)
            elif isinstance(value, np.ndarray):
                trailing_axes = (1,) * (value.ndim - 1)
                changes[field.name] = np.where(chosen.reshape(-1, *trailing_axes), other_value, value)
        return replace(self, **changes)


def size_bytes(value: Any) -> int:
    """Return the total size of the arrays in a value, which may be an array, a record, or lists of them."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if is_dataclass(value):
        return sum(size_bytes(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, list | tuple):
        return sum(map(size_bytes, value))
    return 0
