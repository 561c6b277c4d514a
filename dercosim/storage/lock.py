"""The lock that keeps two commands from writing to one folder."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.storage.files import remove_if_empty

LOCK = ".dercosim.lock"
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP  # what some network file systems answer


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Make the folder and hold its lock, which the operating system frees if the process dies.

    Making the lock's file also shows that the folder can be written to. Folders that stay empty are removed again.
    """
    with ExitStack() as cleanup:
        try:
            for parent in reversed([folder, *folder.parents]):
                if not parent.exists():
                    parent.mkdir(exist_ok=True)
                    cleanup.callback(remove_if_empty, parent)
            cleanup.enter_context(_hold_lock(folder / LOCK))
        except Timeout:
            cure = "wait for it to end, or choose another folder"
            raise InvalidInput(f"another dercosim command is writing to {folder}; {cure}") from None
        except OSError as error:
            raise InvalidInput(f"cannot write to {folder}: {error.strerror}; choose another folder") from None
        yield


@contextmanager
def _hold_lock(file: Path) -> Iterator[None]:
    """Hold the lock on a file, or raise Timeout if another process does. Where there are no locks, go on without."""
    # The library's fallback is a marker file, which would outlast a run that died on another node of a cluster.
    lock = FileLock(file, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield
    finally:
        # The file goes while it is still held, so that it cannot be another command's by then. Windows may refuse
        # that, and there the library removes it.
        with suppress(OSError):
            file.unlink()
        lock.release()
