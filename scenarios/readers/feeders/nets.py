"""A pandapower net from whatever `grid.source` names."""

import copy
import inspect
import random
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dercosim.scenarios.keys.grid import Feeder, Grid
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.feeders.line_table import read_lines
from dercosim.scenarios.readers.feeders.matpower import read_matpower
from dercosim.scenarios.readers.feeders.pandapower_json import decode_net
from dercosim.scenarios.readers.series import simbench
from dercosim.scenarios.readers.text import read_text

_PICKLES = ".p", ".pkl", ".pickle"
SUFFIXES = ".json", ".m", ".mat", *_PICKLES  # any other file is a table


@dataclass(frozen=True)
class Opened:
    layout: str
    net: Any
    notes: list[str]
    simbench_scenario: int | None = None  # whose profiles its elements name
    bus_labels: dict[int, str] = field(default_factory=dict)  # of a table of lines that does not only number them


def open_net(keys: Grid | Feeder) -> Opened:
    source: Any = keys.source
    is_named = isinstance(keys.source, str | Path)
    library, _, name = (part.strip() for part in (str(source) if is_named else "").partition(":"))
    suffix = Path(source).suffix.lower() if is_named else ""
    if is_named and library not in ("simbench", "pandapower") and suffix not in SUFFIXES:
        net, notes = read_lines(Path(source), keys)
        is_numbered = (net.bus.name == net.bus.index.astype(str)).all()
        return Opened("table of lines", net, notes, bus_labels={} if is_numbered else net.bus.name.to_dict())
    if given := [key for key in ("voltage_kv", "source_bus", "sheet", "decimal") if getattr(keys, key) is not None]:
        raise InvalidInput(f"`{given[0]}` describes a table of lines, which this is not; leave it out")
    if not is_named:
        return Opened("pandapower net", copy.deepcopy(source), [])
    if library == "simbench":
        return Opened("SimBench grid", simbench.read_net(name), [], int(name.split("-")[-2]))
    if library == "pandapower":
        return Opened("pandapower's own network", _built_in(name), [])
    if suffix == ".m":
        return Opened("MATPOWER case", read_matpower(Path(source)), [])
    if suffix == ".json":
        return Opened("pandapower JSON", *decode_net(source, read_text(Path(source), lenient=True)))
    if suffix == ".mat":
        raise InvalidInput(f"{source} is a binary MATLAB file; write the case to a .m file with MATPOWER's savecase")
    raise InvalidInput(
        f"{source} is a pickle, which can run code and is never read; save the net with pandapower.to_json"
    )


def _built_in(name: str) -> Any:
    import pandapower.networks

    def needs_nothing(maker: Any) -> bool:
        parameters = inspect.signature(maker).parameters.values()
        return all(each.default is not each.empty or each.kind == each.VAR_KEYWORD for each in parameters)

    makers = {
        each.removeprefix("create_"): maker
        for each, maker in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks.") and needs_nothing(maker)
    }
    if (maker := makers.get(name.removeprefix("create_"))) is None:
        raise InvalidInput(f"pandapower has no network {name!r}; {suggest(name, makers)}")
    state = random.getstate()
    try:
        random.seed(0)  # Kerber's suburbs draw their cables at random
        return maker()
    finally:
        random.setstate(state)
