import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of acceptance cases and real data."""
    if not (folder := os.environ.get("DERCOSIM_SHARED")):
        pytest.skip("DERCOSIM_SHARED is not set")
    return Path(folder).resolve()
