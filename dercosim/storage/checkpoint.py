"""The checkpoint: one NumPy archive, with a JSON document that refers to its arrays. Nothing in it is pickled."""

import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dercosim.models.checkpointing import Saved
from dercosim.scenarios.loading.errors import InvalidInput

FORMAT_VERSION = 1
NAME = "checkpoint.npz"
_ARRAY = "$array"


class DamagedResult(InvalidInput):
    """A stored run lacks something that was written, so it cannot go on."""


@contextmanager
def atomic_write(file: Path) -> Iterator[BinaryIO]:
    """The file is as it was, or whole and on the disk. Readers of a folder of parts pass over the draft's name."""
    draft = file.with_name(f".{file.name}.draft")
    try:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def write_checkpoint(folder: Path, saved: Saved) -> None:
    arrays: dict[str, Any] = {}

    def referred(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return value.item()
        arrays[name := f"a{len(arrays)}"] = value
        return {_ARRAY: name}

    document = json.dumps({"format_version": FORMAT_VERSION} | saved, default=referred)
    with atomic_write(folder / NAME) as stream:
        np.savez(stream, allow_pickle=False, document=np.frombuffer(document.encode(), np.uint8), **arrays)


def read_checkpoint(folder: Path) -> Saved:
    try:
        with np.load(folder / NAME, allow_pickle=False) as archive:
            text = archive["document"].tobytes()
            saved: Saved = json.loads(text, object_hook=lambda own: archive[own[_ARRAY]] if _ARRAY in own else own)
        version = saved["format_version"]
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise DamagedResult(f"{folder / NAME} is damaged ({error})") from None
    if version > FORMAT_VERSION:
        raise InvalidInput(
            f"{folder / NAME} has format {version}, and this release reads up to {FORMAT_VERSION}; upgrade dercosim"
        )
    return saved
