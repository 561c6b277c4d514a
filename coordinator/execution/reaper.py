"""Ends some processes, and all that they start, once its own input closes.

Ray's main processes end with the one that started them, but after `kill -9` its agents linger for minutes.
"""

import sys
import threading
from contextlib import suppress

import psutil

_LOOK_S = 0.5


def reap(pids: list[int]) -> None:
    family = set()
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            family.add(psutil.Process(pid))
    roots, closed = list(family), threading.Thread(target=sys.stdin.read)
    closed.start()
    while closed.is_alive():
        for root in roots:
            with suppress(psutil.NoSuchProcess):
                family.update(root.children(recursive=True))
        closed.join(_LOOK_S)
    for process in family:
        with suppress(psutil.NoSuchProcess):  # which psutil also raises for an id that has been reused
            process.kill()


if __name__ == "__main__":
    reap(list(map(int, sys.argv[1:])))
