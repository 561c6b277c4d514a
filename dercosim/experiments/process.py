"""Runs a command of dercosim in a process of its own, so that its memory and time can be measured and capped."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import psutil
import tomli_w

_SAMPLE_S = 0.2


class Ended(NamedTuple):
    status: int | None  # None if it was stopped at the cap
    seconds: float
    peak_gb: float
    message: str


def measured(arguments: Sequence[str], settings: Mapping[str, Any], cap_s: float) -> Ended:
    """The memory is that of the process and all that it starts. On Linux, what they share counts once."""
    command = [sys.executable, "-m", "dercosim", *arguments, "--quiet"]
    for key, value in settings.items():
        command += ["--set", f"{key}={tomli_w.dumps({'v': value}).removeprefix('v = ')}"]
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as errors, psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=errors) as run:
        try:
            while (status := run.poll()) is None and time.perf_counter() - started < cap_s:
                peak = max(peak, _held_bytes(run))
                time.sleep(_SAMPLE_S)
        finally:
            with suppress(psutil.NoSuchProcess):
                for process in run, *run.children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
        errors.seek(0)
        last = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
    return Ended(status, time.perf_counter() - started, peak / 1e9, last)


def _held_bytes(run: psutil.Process) -> int:
    total = shared = 0
    with suppress(psutil.NoSuchProcess):
        for process in run, *run.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                memory = process.memory_info()
                own_shared = getattr(memory, "shared", 0)
                total, shared = total + memory.rss - own_shared, max(shared, own_shared)
    return total + shared
