"""A feeder from any source: the steps that read it, and how its buses are found."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.network.tree import Tree, first_loop
from dercosim.scenarios.keys.grid import Feeder as FeederKeys
from dercosim.scenarios.keys.grid import Grid
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.feeders.circuit import convert_net
from dercosim.scenarios.readers.feeders.net_checks import (
    close_short_lines,
    element_notes,
    missing_fields,
    unmodelled_elements,
)
from dercosim.scenarios.readers.feeders.net_profiles import has_profiles
from dercosim.scenarios.readers.feeders.nets import open_net
from dercosim.scenarios.readers.feeders.saved_options import obey_options, option_issues
from dercosim.scenarios.readers.feeders.stated_limits import limit_notes
from dercosim.scenarios.readers.text import some


@dataclass(frozen=True)
class FeederFile:
    """A feeder as it was read: its pandapower net, the model made of it, and notes on the reading."""

    label: str
    layout: str
    net: Any
    feeder: FeederModel
    tree: Tree  # without the branches that close loops
    loop: str  # what keeps the feeder from being radial, if anything
    simbench_scenario: int | None  # whose profiles its elements name
    bus_labels: dict[int, str]  # by index and in the table's order, of a table of lines that does not only number them
    notes: list[str]

    @property
    def has_profiles(self) -> bool:
        return self.simbench_scenario is not None or has_profiles(self.net)

    def bus_text(self, index: int) -> str:
        """Return a bus as messages name it: by its index, and by its label if that differs."""
        label = self.bus_labels.get(index, str(index))
        return f"bus {index}" if label == str(index) else f"bus {index} ({label})"

    @cached_property
    def _indices_by_name(self) -> dict[str, list[int]]:
        names = self.net.bus.name.astype(str)
        return {name: indices.tolist() for name, indices in names.groupby(names).groups.items()}

    def locate(self, bus: int | str) -> tuple[int, int]:
        """Return the index and the node of a bus that is given by its index or name."""
        table = self.net.bus
        found = self._indices_by_name.get(bus, []) if isinstance(bus, str) else [bus]
        if isinstance(bus, str) and not found and bus.strip().isdecimal():
            found = [int(bus)]
        if len(found) == 1 and found[0] not in table.index and 0 <= found[0] < len(self.bus_labels):
            found = [int(table.index[found[0]])]  # no bus has this label or index, so it is a position in the table
        if len(found) > 1:
            raise InvalidInput(f"{self.label} has several buses named {bus!r}; give one of the indices {some(found)}")
        if not found or found[0] not in table.index:
            if not found:
                remedy = suggest(bus, table.name.dropna() if table.name.notna().any() else table.index)
            elif self.bus_labels:
                remedy = f"its buses are {some(self.bus_labels.values())}"
            else:
                remedy = f"its indices run from {table.index.min()} to {table.index.max()}"
            raise InvalidInput(f"{self.label} has no bus {bus!r}; {remedy}")
        node = int(self.feeder.bus_node[table.index.get_loc(found[0])])
        if node == NOWHERE:
            raise InvalidInput(f"bus {bus!r} of {self.label} is out of service or cut off; choose another")
        return found[0], node


def read_feeder(keys: Grid | FeederKeys, grid: Grid | None = None) -> FeederFile:
    """Return the feeder that the keys name. `grid` is the table that lists it, whose limits overrule the file's."""
    grid = grid or (keys if isinstance(keys, Grid) else Grid())
    label = str(keys.source) if isinstance(keys.source, str | Path) else "the pandapower net"
    with _quiet():
        try:
            source = open_net(keys)
            net = source.net
            notes = source.notes
            issues = list(missing_fields(net))
            if not issues:
                issues = [*unmodelled_elements(net), *option_issues(net)]
            if not issues:
                notes += close_short_lines(net)
                notes += element_notes(net)
                notes += obey_options(net)
                feeder, issues = convert_net(net, notes)
                notes += limit_notes(net, feeder, grid)
        except InvalidInput:
            raise
        except Exception as error:  # pandapower fails in many ways on a net that it cannot use
            raise InvalidInput(
                f"{label} is not a usable net ({error!r:.200}); check it with pandapower.runpp"
            ) from None
    if issues:
        raise InvalidInput(*(f"{label}: {issue}" for issue in issues))
    branches, count = first_loop(feeder)
    loop = f"{some(branches, 60)} form a loop or join two sources" if count else ""
    if count > 1:
        loop += f" (one of {count})"
    return FeederFile(
        label=label,
        layout=source.layout,
        net=net,
        feeder=feeder,
        tree=Tree.of(feeder),
        loop=loop,
        simbench_scenario=source.simbench_scenario,
        bus_labels=source.bus_labels,
        notes=notes,
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence pandapower, which logs and warns about its own use of pandas. Users can do nothing about that."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
