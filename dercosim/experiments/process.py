"""Runs a command of dercosim in a process of its own, so that its memory and time can be measured and capped."""

import os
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
    # It imports from where this process does, and not from whatever the working folder holds.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", "dercosim", *arguments, "--quiet"]
    for key, value in settings.items():
        command += ["--set", f"{key}={tomli_w.dumps({'v': value}).removeprefix('v = ')}"]
    started, peak = time.perf_counter(), 0
    with (
        tempfile.TemporaryFile() as errors,
        psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=errors, env=environment) as run,
    ):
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
        said = errors.read().decode(errors="replace").strip()
    return Ended(status, time.perf_counter() - started, peak / 1e9, _cause(said))


def _cause(said: str) -> str:
    """The first fault of bad input, or else the last line."""
    _, is_input, issues = said.partition("with the input\n")
    return issues.partition("\n")[0] if is_input else said.rpartition("\n")[2]


def _held_bytes(run: psutil.Process) -> int:
    total = shared = 0
    with suppress(psutil.NoSuchProcess):
        for process in run, *run.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                memory = process.memory_info()
                own_shared = getattr(memory, "shared", 0)
                total, shared = total + memory.rss - own_shared, max(shared, own_shared)
    return total + shared
