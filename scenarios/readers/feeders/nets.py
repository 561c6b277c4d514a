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
class SourceNet:
    """The pandapower net that was made of a source, the name of the source's format, and notes on reading it."""

    layout: str
    net: Any
    notes: list[str]
    simbench_scenario: int | None = None  # whose profiles its elements name
    bus_labels: dict[int, str] = field(default_factory=dict)  # of a table of lines that does not only number them


def open_net(keys: Grid | Feeder) -> SourceNet:
    """Return the net for a source, which is a file, a name such as "simbench:CODE", or a net that is then copied."""
    source: Any = keys.source
    if not isinstance(keys.source, str | Path):
        _reject_table_keys(keys)
        return SourceNet(layout="pandapower net", net=copy.deepcopy(source), notes=[])
    library, _, name = (part.strip() for part in str(source).partition(":"))
    file = Path(source)
    suffix = file.suffix.lower()
    if library not in ("simbench", "pandapower") and suffix not in SUFFIXES:
        net, notes = read_lines(file, keys)
        is_numbered = (net.bus.name == net.bus.index.astype(str)).all()
        bus_labels = {} if is_numbered else net.bus.name.to_dict()
        return SourceNet(layout="table of lines", net=net, notes=notes, bus_labels=bus_labels)
    _reject_table_keys(keys)
    if library == "simbench":
        net = simbench.read_net(name)
        return SourceNet(layout="SimBench grid", net=net, notes=[], simbench_scenario=int(name.split("-")[-2]))
    if library == "pandapower":
        return SourceNet(layout="pandapower's own network", net=_built_in(name), notes=[])
    if suffix == ".m":
        return SourceNet(layout="MATPOWER case", net=read_matpower(file), notes=[])
    if suffix == ".json":
        net, notes = decode_net(source, read_text(file, lenient=True))
        return SourceNet(layout="pandapower JSON", net=net, notes=notes)
    if suffix == ".mat":
        raise InvalidInput(f"{source} is a binary MATLAB file; write the case to a .m file with MATPOWER's savecase")
    raise InvalidInput(
        f"{source} is a pickle, which can run code and is never read; save the net with pandapower.to_json"
    )


def _reject_table_keys(keys: Grid | Feeder) -> None:
    """Raise InvalidInput if a key is set that only a table of lines takes."""
    for key in "voltage_kv", "source_bus", "sheet", "decimal":
        if getattr(keys, key) is not None:
            raise InvalidInput(f"`{key}` describes a table of lines, which this is not; leave it out")


def _built_in(name: str) -> Any:
    """Return one of the networks that pandapower can create without arguments."""
    import pandapower.networks

    def needs_no_arguments(maker: Any) -> bool:
        parameters = inspect.signature(maker).parameters.values()
        return all(item.default is not item.empty or item.kind == item.VAR_KEYWORD for item in parameters)

    makers = {
        maker_name.removeprefix("create_"): maker
        for maker_name, maker in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks.") and needs_no_arguments(maker)
    }
    maker = makers.get(name.removeprefix("create_"))
    if maker is None:
        raise InvalidInput(f"pandapower has no network {name!r}; {suggest(name, makers)}")
    state = random.getstate()
    try:
        random.seed(0)  # Kerber's suburbs draw their cables at random
        return maker()
    finally:
        random.setstate(state)
