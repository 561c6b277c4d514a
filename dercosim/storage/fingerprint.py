"""Digests of all that decides a run's results, so that it is resumed only with the same."""

import datetime as dt
import hashlib
import inspect
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.bands import limits_from_files, without_usual_limits
from dercosim.scenarios.builders.inputs import digest_bytes
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.sources import Series

# The first checkpoints' scenarios state these defaults, which their digests leave out.
_FORMER_DEFAULTS = {"unserved_per_kwh": 10, "pulse_per_kw": 1e-4 / 60, "excess_per_kwh": 0.01}


def fingerprint(setup: Setup) -> dict[str, str]:
    """Return a digest of a run's inputs under each top-level key of its scenario.

    Defaults are left out, so that keys which a later release adds change nothing.
    """
    scenario = setup.scenario
    if scenario.grid:
        scenario = scenario.model_copy(update={"grid": without_usual_limits(scenario.grid)})
    contents = {key: repr(value).encode() for key, value in _canonical_form(scenario).items() if key != "execution"}
    contents["time"] += repr((setup.clock.steps, setup.clock.replan)).encode()
    if scenario.execution.solver != "kernel":
        contents["execution.solver"] = scenario.execution.solver.encode()
    if scenario.grid:
        contents["grid"] += _grid_bytes(setup)
    for key, digest in setup.digests.items():
        contents[key] = contents.get(key, b"") + digest.encode()
    return {key: hashlib.sha256(content).hexdigest()[:16] for key, content in contents.items()}


def _grid_bytes(setup: Setup) -> bytes:
    """Return the rounded bytes of the feeder as it was read: its branches, sources, loads, limits and bus numbers."""
    scenario = setup.scenario
    assert scenario.grid is not None
    feeder = setup.feeder
    branches = feeder.branches
    impedances_and_shunts = np.concatenate([branches.impedance, branches.shunt, feeder.node_shunt])
    loads = [
        (site.load_kw, site.load_kvar) for site in setup.sites if site.kind == SiteKind.BACKGROUND or scenario.fleet
    ]
    arrays = [
        branches.ends,
        np.abs(impedances_and_shunts),
        impedances_and_shunts.real,
        branches.ratio,
        branches.rating_kva,
        feeder.source_vm_pu,
        setup.nodes,
        *loads,
        *limits_from_files(feeder, scenario.grid),
        *setup.grids.renumbered_buses,
    ]
    return b"".join(map(digest_bytes, arrays))


def _canonical_form(value: Any, key: str = "") -> Any:
    """Return a scenario's value under `key` as texts in lists and dictionaries, whose `repr` can be digested.

    Files count by what they hold, not by where they are. Series and feeders count as they were read, elsewhere.
    """
    if isinstance(value, Series | pd.Series) or key == "source":
        return "read"
    if isinstance(value, BaseModel):
        return _non_default_keys(value)
    if isinstance(value, dict):
        return {name: _canonical_form(item) for name, item in sorted(value.items())}
    if isinstance(value, list | tuple | np.ndarray):
        return [_canonical_form(item) for item in value]
    if isinstance(value, dt.datetime) and value.tzinfo:
        return value.timestamp()
    if isinstance(value, type):
        with suppress(OSError, TypeError):
            return inspect.getsource(value)
    if isinstance(value, str) and ".py:" in value:
        file, _, name = value.rpartition(":")
        return [_canonical_form(Path(file)), name]
    if isinstance(value, Path):
        files = sorted(value.iterdir()) if value.is_dir() and key != "folder" else [value]
        return [hashlib.sha256(file.read_bytes()).hexdigest() for file in files if file.is_file()]
    if isinstance(value, int | float):
        return repr(float(value))
    return str(value)


def _non_default_keys(table: BaseModel) -> dict[str, Any]:
    """Return the canonical form of each key of a scenario's table that differs from its default."""
    fields = type(table).model_fields
    forms = {}
    for key, value in table:
        if key in _FORMER_DEFAULTS and value == _FORMER_DEFAULTS[key]:
            continue
        form = _canonical_form(value, key)
        default = fields[key].get_default(call_default_factory=True)
        if form != _canonical_form(default):
            forms[key] = form
    return forms
