"""The disk cache of compiled functions.

It stands in for numba's own, which notices changes only in a function's own file, raises on a damaged file and when
there is nowhere to write, and tests folders with tempfile.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, config, serialize

from dercosim.models.cache import cache_folder, read_cached, write_cached

# An import at a module's top level, with names that may run over several lines in brackets.
_IMPORT = re.compile(r"^(?:from (?P<origin>[\w.]+) )?import (?P<names>\([^)]*\)|.*)", re.MULTILINE)


class KernelCache(caching.NullCache):
    """One function's machine code, in a file for each signature.

    That code includes the functions that it calls and the constants that it reads. So it is valid only while the source
    of its module is unchanged, and of every module of the package that this imports, directly or not.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self._name = f"{source.stem}.{function.__name__}"
        self._folders = _folders(source.parent)
        # The sources are read now, as they may be replaced before the function is first called.
        self._version = _source_digest(function.__module__) + numba.__version__.encode()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the cached code for a signature, or None if no folder has a valid file."""
        target_context.refresh()
        name = self._file_name(sig, target_context.codegen())
        for folder in self._folders:
            data = read_cached(folder / name, self._version)
            if data is not None:
                parts = pickle.loads(data)
                return compiler.CompileResult._rebuild(target_context, *parts)  # type: ignore[no-untyped-call]
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Write the code to the first folder that takes it. If none does, each process compiles the function again."""
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        data = serialize.dumps(cres._reduce())  # type: ignore[no-untyped-call]
        name = self._file_name(sig, cres.codegen)
        for folder in self._folders:
            if write_cached(folder / name, data, self._version):
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        """Return a name that depends on the processor and on Python too, as different machines may share a folder."""
        variant = repr((signature, codegen.magic_tuple(), sys.implementation.cache_tag))
        return f"{self._name}-{_short_digest(variant)}.kernel"


def _folders(source_folder: Path) -> list[Path]:
    """Return the cache folders in order of preference. Installations that share a folder each have a subfolder."""
    subfolder = f"{source_folder.name}-{_short_digest(str(source_folder))}"
    numba_cache_dir = getattr(config, "CACHE_DIR", "")  # NUMBA_CACHE_DIR
    if numba_cache_dir:
        return [Path(numba_cache_dir, subfolder)]
    return [source_folder / "__pycache__", cache_folder() / "kernels" / subfolder]


def _short_digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


@cache
def _source_digest(module: str) -> bytes:
    """Return the digest of a module's source and of all that it imports from its own package, directly or not."""
    reached = {module}
    waiting = [module]
    while waiting:
        new = _imported_modules(waiting.pop()) - reached
        reached |= new
        waiting += new
    sources = "".join(_source(name) for name in sorted(reached))
    return hashlib.sha256(sources.encode()).digest()


def _imported_modules(module: str) -> set[str]:
    """Return the modules of its own package that a module imports at its top level.

    They have all been imported by the time that its functions are defined.
    """
    candidates = set()
    for statement in _IMPORT.finditer(_source(module)):
        names = re.findall(r"[\w.]+", statement["names"])
        origin = statement["origin"]
        if origin:
            candidates.add(origin)
            candidates.update(f"{origin}.{name}" for name in names)
        else:
            candidates.update(names)
    package = module.partition(".")[0]
    return {name for name in candidates if name.partition(".")[0] == package and name in sys.modules}


@cache
def _source(module: str) -> str:
    file = sys.modules[module].__file__
    if file is None:  # a folder without an __init__.py
        return ""
    return Path(file).read_text(encoding="utf-8")
