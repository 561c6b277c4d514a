"""Cache files that carry a checksum, so that a damaged or outdated one is made again and never used."""

import hashlib
import os
import uuid
from contextlib import suppress
from pathlib import Path

import platformdirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Return the folder that DERCOSIM_CACHE names, or else the user's cache folder."""
    return Path(os.environ.get("DERCOSIM_CACHE") or platformdirs.user_cache_dir("dercosim"))


def read_cached(file: Path, version: bytes = b"") -> bytes | None:
    """Return what `write_cached` stored, or None if the file is missing, damaged or of another `version`."""
    try:
        with file.open("rb") as stream:
            checksum = stream.read(_CHECKSUM_BYTES)
            data = stream.read()
    except OSError:
        return None
    if checksum != _checksum(data, version):
        return None
    return data


def write_cached(file: Path, data: bytes, version: bytes = b"") -> bool:
    """Store data behind its checksum, and return whether that succeeded. Other processes see all of it or none."""
    # Not tempfile, which on Windows retries almost for ever in a folder that it may not write to.
    draft = file.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(data, version) + data)
        draft.replace(file)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True


def _checksum(data: bytes, version: bytes) -> bytes:
    digest = hashlib.sha256(version)
    digest.update(data)
    return digest.digest()
