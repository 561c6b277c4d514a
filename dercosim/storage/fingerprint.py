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
from dercosim.scenarios.builders.inputs import coarse
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.sources import Series


def fingerprint(setup: Setup) -> dict[str, str]:
    """By top-level key. Defaults are left out, so that keys which a later release adds change nothing."""
    feeder, clock, branches = setup.feeder, setup.clock, setup.feeder.branches
    scenario = setup.scenario
    if scenario.grid:
        scenario = scenario.model_copy(update={"grid": without_usual_limits(scenario.grid)})
    parts = {key: repr(value).encode() for key, value in _described(scenario).items() if key != "execution"}
    parts["time"] += repr((clock.steps, clock.replan)).encode()
    if setup.scenario.execution.solver != "kernel":
        parts["execution.solver"] = setup.scenario.execution.solver.encode()
    if setup.scenario.grid:
        complexes = np.concatenate([branches.impedance, branches.shunt, feeder.node_shunt])
        arrays = (
            branches.ends,
            np.abs(complexes),
            complexes.real,
            branches.ratio,
            branches.rating_kva,
            feeder.source_vm_pu,
        )
        own = [
            (site.load_kw, site.load_kvar)
            for site in setup.sites
            if site.kind == SiteKind.BACKGROUND or setup.scenario.fleet
        ]
        parts["grid"] += b"".join(map(coarse, (*arrays, setup.nodes, *own)))
        parts["grid"] += b"".join(map(coarse, limits_from_files(feeder, setup.scenario.grid)))
        parts["grid"] += b"".join(map(coarse, setup.grids.renumbered_buses))
    for key, digest in setup.digests.items():
        parts[key] = parts.get(key, b"") + digest.encode()
    return {key: hashlib.sha256(part).hexdigest()[:16] for key, part in parts.items()}


def _is_former_default(key: str, value: Any) -> bool:
    """The first checkpoints' scenarios state this default, which their digests leave out."""
    former = {"unserved_per_kwh": 10, "pulse_per_kw": 1e-4 / 60, "excess_per_kwh": 0.01}
    return key in former and value == former[key]


def _described(value: Any, key: str = "") -> Any:
    """Files count by what they hold, not by where they are. Series and feeders count as they were read."""
    if isinstance(value, Series | pd.Series) or key == "source":
        return "read"
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        usual = {name: _described(field.get_default(call_default_factory=True)) for name, field in fields.items()}
        stated = ((name, part) for name, part in value if not _is_former_default(name, part))
        return {name: own for name, part in stated if (own := _described(part, name)) != usual[name]}
    if isinstance(value, dict):
        return {name: _described(part) for name, part in sorted(value.items())}
    if isinstance(value, list | tuple | np.ndarray):
        return [_described(part) for part in value]
    if isinstance(value, dt.datetime) and value.tzinfo:
        return value.timestamp()
    if isinstance(value, type):
        with suppress(OSError, TypeError):
            return inspect.getsource(value)
    if isinstance(value, str) and ".py:" in value:
        file, _, name = value.rpartition(":")
        return [_described(Path(file)), name]
    if isinstance(value, Path):
        files = sorted(value.iterdir()) if value.is_dir() and key != "folder" else [value]
        return [hashlib.sha256(file.read_bytes()).hexdigest() for file in files if file.is_file()]
    return repr(float(value)) if isinstance(value, int | float) else str(value)
