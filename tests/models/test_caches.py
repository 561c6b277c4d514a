"""Each test of the kernels' cache uses a small package of its own, run in fresh processes."""

import os
import subprocess
import sys

import pytest

from dercosim.scenarios.readers.series import simbench

MODULES = {
    "__init__": "",
    "constants": "OFFSET = 1.0\n",
    "inner": """
from dercosim.models.numerics.arrays import compiled
from kernels.constants import (
    OFFSET,
)

@compiled
def scaled(x):
    return 2 * x + OFFSET
""",
    "outer": """
from dercosim.models.numerics.arrays import compiled
from kernels import inner

@compiled
def total(x):
    return 100 + inner.scaled(x)
""",
}
CALL = "from kernels.outer import total; print(total(3.0), 'cached' if total.stats.cache_hits else 'compiled')"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "kernels"
    folder.mkdir()
    for name, source in MODULES.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def call(package):
    """Call the package's kernel in a fresh process, and return its result and whether it came from the cache."""
    environment = os.environ | {"DERCOSIM_CACHE": str(package.parent / "cache"), "NUMBA_CACHE_DIR": ""}
    process = subprocess.run(
        [sys.executable, "-B", "-c", CALL], cwd=package.parent, env=environment, capture_output=True, text=True
    )
    return (process.stdout + process.stderr).strip()


def change_one_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


def test_a_caller_is_compiled_again_when_a_function_or_constant_that_it_uses_changes(package):
    assert call(package) == "107.0 compiled"
    (package / "inner.py").write_text(MODULES["inner"].replace("2 * x", "3 * x"))
    assert call(package) == "110.0 compiled"
    (package / "constants.py").write_text("OFFSET = 5.0\n")
    assert call(package) == "114.0 compiled"


def test_a_damaged_kernel_is_compiled_again_and_then_cached(package):
    call(package)
    (outer,) = package.glob("__pycache__/outer.*")
    (inner,) = package.glob("__pycache__/inner.*")
    change_one_bit(outer)
    inner.write_bytes(b"")
    assert call(package) == "107.0 compiled"
    assert call(package) == "107.0 cached"


def test_kernels_run_with_nowhere_to_write_and_else_use_the_users_cache(package):
    # A file in a folder's place stops even an administrator.
    (package / "__pycache__").touch()
    (package.parent / "cache").touch()
    assert call(package) == "107.0 compiled"
    (package.parent / "cache").unlink()
    call(package)
    assert call(package) == "107.0 cached"


@pytest.mark.parametrize("damage", [change_one_bit, lambda file: file.write_bytes(b"")])
def test_damaged_simbench_data_is_extracted_again_once(damage, tmp_path, monkeypatch):
    """One extraction fills the cache, and one more repairs it."""
    monkeypatch.setenv("DERCOSIM_CACHE", str(tmp_path))
    extracted = []

    def extract():
        extracted.append(True)
        return b"0123456789" * 20

    simbench._cached("profiles", extract)
    (file,) = tmp_path.glob("*/*")
    damage(file)
    assert simbench._cached("profiles", extract) == b"0123456789" * 20
    assert simbench._cached("profiles", extract) == b"0123456789" * 20
    assert len(extracted) == 2


def test_simbench_data_is_read_with_nowhere_to_write(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DERCOSIM_CACHE", str(tmp_path / "file"))
    assert simbench._cached("profiles", lambda: b"data") == b"data"
