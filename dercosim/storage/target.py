"""The folder that a command writes to: whether it may, and how a new result takes an older one's place."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.storage import checkpoint
from dercosim.storage.files import remove
from dercosim.storage.folder import SUMMARY, as_json
from dercosim.storage.lock import LOCK, lock_folder
from dercosim.storage.manifest import MANIFEST, REPORT, RUNS, add_to_manifest, foreign_files, remove_outputs

_DRAFT = ".result.draft"


@contextmanager
def claim_folder(folder: Path, names: Iterable[str], *, may_replace: bool) -> Iterator[None]:
    """Hold a folder in order to write these files. Raise InvalidInput if they could not or must not go there."""
    with lock_folder(folder):
        foreign = foreign_files(folder, names)
        if foreign:
            raise InvalidInput(
                f"no result in {folder} lists {', '.join(foreign)} as its own, and not even --force replaces other "
                "files; move them, or choose another folder"
            )
        if not may_replace:
            check_empty(folder)
        yield


def check_empty(folder: Path) -> None:
    """Raise InvalidInput if a folder holds anything but its lock, its manifest and drafts."""
    names = [path.name for path in folder.iterdir() if path.name not in (LOCK, MANIFEST) and path.suffix != ".draft"]
    if not names:
        return
    cure = "--force"
    is_unfinished_sweep = RUNS in names and SUMMARY not in names
    if checkpoint.NAME in names or is_unfinished_sweep:
        cure = "--resume to go on with the run in it, or --force"
    raise InvalidInput(f"{folder} already holds files; choose another folder, or add {cure} to replace a result in it")


@contextmanager
def draft_result(folder: Path, summary: Mapping[str, Any], spared: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder in which to write a result's files, and then move them and the summary into `folder`.

    The older result stays until all are written, and its files that are `spared` stay for good.
    """
    with draft_folder(folder) as draft:
        yield draft
        (draft / SUMMARY).write_text(as_json(summary), encoding="utf-8")
        names = [*drafted_files(draft), REPORT]
        add_to_manifest(folder, names)
        remove_outputs(folder, spared)
        add_to_manifest(folder, names)  # again, to strike off what has gone
        publish(draft, folder)


@contextmanager
def draft_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder for drafts inside a result folder, and remove it afterwards.

    Only the holder of the folder's lock writes there, so one that is already there is a dead run's.
    """
    draft = folder / _DRAFT
    remove(draft)
    draft.mkdir()
    try:
        yield draft
    finally:
        remove(draft)


def drafted_files(draft: Path) -> list[str]:
    """Return the names of all files in a folder of drafts, relative to it."""
    return [file.relative_to(draft).as_posix() for file in draft.rglob("*") if file.is_file()]


def publish(draft: Path, folder: Path) -> None:
    """Move the drafted files into the result folder.

    The summary moves last, so that a mixture of old and new never passes for a result.
    """
    for name in sorted(drafted_files(draft), key=lambda name: name == SUMMARY):
        (folder / name).parent.mkdir(exist_ok=True)
        (draft / name).replace(folder / name)
