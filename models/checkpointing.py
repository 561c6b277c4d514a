"""What a part of a run must remember to go on after a break."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

# Arrays, numbers, text and None, in lists and dictionaries. Its keys are part of the checkpoint's format.
Saved = dict[str, Any]


@runtime_checkable
class Stateful(Protocol):
    """An object whose state outlasts a step: `restore` takes what `save` returned."""

    def save(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...


def is_plain(value: Any) -> bool:
    """Return whether a checkpoint can store a value and give it back as it was."""
    if type(value) is dict:
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    if type(value) is list:
        return all(map(is_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return not value.dtype.hasobject
    return value is None or type(value) in (bool, int, float, str)


def restore_each(parts: Sequence[Stateful], saved: Sequence[Saved]) -> None:
    """Restore each object from the saved state at the same position."""
    for stateful, state in zip(parts, saved, strict=True):
        stateful.restore(state)
