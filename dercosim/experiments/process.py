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


class ProcessResult(NamedTuple):
    """How a command ended, and the time and memory that it took."""

    status: int | None  # None if it was stopped at the cap
    seconds: float
    peak_gb: float
    message: str  # the line of its error output that says most


def run_command(arguments: Sequence[str], settings: Mapping[str, Any], cap_s: float) -> ProcessResult:
    """Run `dercosim` with these arguments and settings, and stop it after `cap_s` seconds.

    The memory is that of the process and all that it starts. On Linux, what they share counts once.
    """
    # It imports from where this process does, and not from whatever the working folder holds.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", "dercosim", *arguments, "--quiet"]
    for key, value in settings.items():
        as_toml = tomli_w.dumps({"v": value}).removeprefix("v = ")
        command += ["--set", f"{key}={as_toml}"]
    started = time.perf_counter()
    peak_bytes = 0
    with (
        tempfile.TemporaryFile() as errors,
        psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=errors, env=environment) as process,
    ):
        try:
            status = process.poll()
            while status is None and time.perf_counter() - started < cap_s:
                peak_bytes = max(peak_bytes, _memory_bytes(process))
                time.sleep(_SAMPLE_S)
                status = process.poll()
        finally:
            _kill_with_children(process)
        errors.seek(0)
        error_text = errors.read().decode(errors="replace").strip()
    return ProcessResult(
        status=status,
        seconds=time.perf_counter() - started,
        peak_gb=peak_bytes / 1e9,
        message=_cause(error_text),
    )


def _cause(error_text: str) -> str:
    """Return the first input error that a command printed, or else its last line."""
    _, heading, issues = error_text.partition("with the input\n")
    if heading:
        return issues.partition("\n")[0]
    return error_text.rpartition("\n")[2]


def _kill_with_children(parent: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        for process in parent, *parent.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.kill()


def _memory_bytes(parent: psutil.Process) -> int:
    """Return the private memory of a process and its children, plus the most that any one of them shares."""
    private_bytes = 0
    most_shared_bytes = 0
    with suppress(psutil.NoSuchProcess):
        for process in parent, *parent.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                memory = process.memory_info()
                shared_bytes = getattr(memory, "shared", 0)
                private_bytes += memory.rss - shared_bytes
                most_shared_bytes = max(most_shared_bytes, shared_bytes)
    return private_bytes + most_shared_bytes
