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
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", forceinline=True)(function)
    dispatcher._cache = KernelCache(function)  # where cache=True would put numba's own
    return cast(_Function, dispatcher)


@dataclass(frozen=True)
class Rows:
    """A record whose arrays all have one row a site. Other fields hold for every site."""

    def take(self, rows: slice | Ints) -> Self:
        """The same record for some of the sites."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: part[rows] for name, part in parts.items() if isinstance(part, np.ndarray)}
        records = {name: part.take(rows) for name, part in parts.items() if isinstance(part, Rows)}
        return replace(self, **arrays, **records)

    @classmethod
    def stack(cls, records: Sequence[Self]) -> Self:
        """One record for the sites of several, which must hold only arrays and records."""
        if len(records) == 1:
            return records[0]
        columns = ([getattr(record, field.name) for record in records] for field in fields(cls))
        return cls(
            *(parts[0].stack(parts) if isinstance(parts[0], Rows) else np.concatenate(parts) for parts in columns)
        )

    def put(self, rows: Ints, record: Self) -> None:
        """Overwrite some of the sites in place."""
        for field in fields(self):
            mine, theirs = getattr(self, field.name), getattr(record, field.name)
            if isinstance(mine, Rows):
                mine.put(rows, theirs)
            else:
                mine[rows] = theirs

    def where(self, chosen: Bools, other: Self) -> Self:
        """A record with the chosen sites from the other one."""
        parts: dict[str, Any] = {}
        for field in fields(self):
            mine, theirs = getattr(self, field.name), getattr(other, field.name)
            if isinstance(mine, Rows):
                parts[field.name] = mine.where(chosen, theirs)
            elif isinstance(mine, np.ndarray):
                parts[field.name] = np.where(chosen.reshape(-1, *[1] * (mine.ndim - 1)), theirs, mine)
        return replace(self, **parts)


def size_bytes(value: Any) -> int:
    """Of all the arrays in a record, or in lists of them."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    return sum(map(size_bytes, value)) if isinstance(value, list | tuple) else 0
