"""The checkpoint: one NumPy archive, with a JSON document that refers to its arrays. Nothing in it is pickled."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from dercosim.models.checkpointing import Saved
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.storage.files import atomic_write

FORMAT_VERSION = 1
NAME = "checkpoint.npz"
_ARRAY = "$array"


class DamagedResult(InvalidInput):
    """A stored run lacks something that was written, so it cannot go on."""


def write_checkpoint(folder: Path, saved: Saved) -> None:
    """Replace a folder's checkpoint by `saved`, which may hold NumPy arrays beside what JSON can."""
    arrays: dict[str, Any] = {}

    def encode(value: np.ndarray | np.generic) -> Any:
        """Return a NumPy number as a plain one. Set an array aside, and return a reference to it."""
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return value.item()
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}

    document = json.dumps({"format_version": FORMAT_VERSION} | saved, default=encode)
    with atomic_write(folder / NAME) as stream:
        np.savez(stream, allow_pickle=False, document=np.frombuffer(document.encode(), np.uint8), **arrays)


def read_checkpoint(folder: Path) -> Saved:
    """Return a folder's checkpoint. Raise DamagedResult if it is unreadable, and InvalidInput if it is too new."""
    file = folder / NAME
    try:
        with np.load(file, allow_pickle=False) as arrays:

            def decode(mapping: dict[str, Any]) -> Any:
                """Return the array that a JSON object refers to, or else the object itself."""
                return arrays[mapping[_ARRAY]] if _ARRAY in mapping else mapping

            saved: Saved = json.loads(arrays["document"].tobytes(), object_hook=decode)
        version = saved["format_version"]
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise DamagedResult(f"{file} is damaged ({error})") from None
    if version > FORMAT_VERSION:
        raise InvalidInput(
            f"{file} has format {version}, and this release reads up to {FORMAT_VERSION}; upgrade dercosim"
        )
    return saved
