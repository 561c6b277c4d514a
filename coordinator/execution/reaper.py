"""Ends some processes, and all that they start, once its own input closes.

Ray's main processes end with the one that started them, but after `kill -9` its agents linger for minutes.
"""

import sys
import threading
from contextlib import suppress

import psutil

_POLL_S = 0.5


def reap(pids: list[int]) -> None:
    """Keep track of these processes and their descendants until standard input closes, and then kill them all."""
    processes = set()
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            processes.add(psutil.Process(pid))
    roots = list(processes)
    input_reader = threading.Thread(target=sys.stdin.read)
    input_reader.start()
    while input_reader.is_alive():
        for root in roots:
            with suppress(psutil.NoSuchProcess):
                processes.update(root.children(recursive=True))
        input_reader.join(_POLL_S)
    for process in processes:
        with suppress(psutil.NoSuchProcess):  # which psutil also raises for an id that has been reused
            process.kill()


if __name__ == "__main__":
    reap(list(map(int, sys.argv[1:])))
