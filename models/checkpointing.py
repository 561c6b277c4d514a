"""What a part of a run must remember to go on after a break."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

# Arrays, numbers, text and None, in lists and dictionaries. Its keys are part of the checkpoint's format.
Saved = dict[str, Any]


@runtime_checkable
class Stateful(Protocol):
    def save(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...


def is_plain(value: Any) -> bool:
    """A checkpoint gives it back as it was."""
    if type(value) is dict:
        return all(isinstance(key, str) and is_plain(part) for key, part in value.items())
    if type(value) is list:
        return all(map(is_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return not value.dtype.hasobject
    return value is None or type(value) in (bool, int, float, str)


def restore_each(parts: Sequence[Stateful], saved: Sequence[Saved]) -> None:
    for part, own in zip(parts, saved, strict=True):
        part.restore(own)
