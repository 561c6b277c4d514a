import os
from collections import Counter
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of acceptance cases and real data."""
    if not (folder := os.environ.get("DERCOSIM_SHARED")):
        pytest.skip("DERCOSIM_SHARED is not set")
    return Path(folder).resolve()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under `slow_after(n)`, a test's first n cases run by default, and the others are slow."""
    seen = Counter()
    for item in items:
        if marker := item.get_closest_marker("slow_after"):
            seen[item.function] += 1
            if seen[item.function] > marker.args[0]:
                item.add_marker(pytest.mark.slow)
