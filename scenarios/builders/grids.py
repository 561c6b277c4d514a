"""A scenario's feeders and their copies, as one grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.numerics.arrays import Ints
from dercosim.scenarios.keys.grid import Feeder as FeederKeys
from dercosim.scenarios.keys.grid import Grid
from dercosim.scenarios.loading.errors import InvalidInput, IssueCollector, suggest
from dercosim.scenarios.readers.feeders.feeder_file import FeederFile, read_feeder

ONLY = "feeder"  # the name of one that is not listed


@dataclass(frozen=True)
class FeederInstance:
    name: str
    key: str
    file: FeederFile
    keys: Grid | FeederKeys
    first: int  # of its nodes
    suffix: str = ""  # of a copy's name, and of its sites' names
    origin: int = 0  # the first node of the feeder that it copies

    def holds(self, node: int) -> bool:
        return self.first <= node < self.first + self.file.feeder.node_count


class Grids:
    """The feeders that were read come first, and then their copies."""

    def __init__(self, grid: Grid | None, issues: IssueCollector) -> None:
        self._grid = grid
        self.read: list[FeederInstance] = []
        for name, key, keys in _listed(grid, issues) if grid else ():
            with issues.catching(f"{key}.source"):
                first = sum(part.file.feeder.node_count for part in self.read)
                self.read.append(FeederInstance(name, key, read_feeder(keys, grid), keys, first))
        self.is_given = grid is not None or issues.under("grid")
        self._is_whole = not issues.under("grid.feeders") and (bool(self.read) or not self.is_given)

    @cached_property
    def parts(self) -> list[FeederInstance]:
        parts = list(self.read)
        for own in self.read:
            for suffix in (f"#{count}" for count in range(2, own.keys.copies + 1)):
                first = parts[-1].first + parts[-1].file.feeder.node_count
                parts.append(replace(own, name=own.name + suffix, first=first, suffix=suffix, origin=own.first))
        return parts

    @cached_property
    def feeder(self) -> FeederModel:
        if not self._grid:
            return FeederModel.copper_plate()
        limits_kw = [np.inf if kw is None else kw for kw in (self._grid.import_limit_kw, self._grid.export_limit_kw)]
        feeder = FeederModel.joined([part.file.feeder for part in self.parts])
        branches = feeder.branches
        if self._grid.max_loading is not None:
            branches = replace(branches, max_loading=np.full(len(branches), self._grid.max_loading))
        return replace(feeder, branches=branches, exchange_kw=(limits_kw[0], limits_kw[1]))

    @property
    def bus_names(self) -> np.ndarray:
        """The name of each bus's feeder."""
        return np.repeat(self._names[:-1], [len(part.file.feeder.bus_index) for part in self.parts] or 0)

    @property
    def renumbered_buses(self) -> list[Ints]:
        """The indices of the buses of each table of lines with named buses, unless all of them are positions."""
        indices = (part.file.feeder.bus_index for part in self.read if part.file.bus_labels)
        return [own for own in indices if (own != np.arange(len(own))).any()]

    def names(self, nodes: Ints) -> np.ndarray:
        """The name of each node's feeder, or "" where it has none."""
        rows = np.searchsorted([part.first for part in self.parts], nodes, side="right") - 1
        return np.asarray(self._names[np.where(nodes == NOWHERE, -1, rows)])

    def part(self, name: str | None, *, copies: bool = False) -> FeederInstance | None:
        """None if there is no grid, or one that has its own faults."""
        named = {part.name: part for part in (self.parts if copies else self.read)}
        if name in named or (name is None and len(self.read) == 1 and self._is_whole):
            return named[name] if name else self.read[0]
        if self._is_whole and name is not None:
            raise InvalidInput(
                f"there is no feeder {name!r}; {suggest(name, named) if named else 'leave `feeder` out'}"
            )
        if self._is_whole and self.read:
            raise InvalidInput(f"the grid has several feeders, so it needs `feeder` too; {suggest('', named)}")
        return None

    @property
    def _names(self) -> np.ndarray:
        return np.array([*(part.name for part in self.parts), ""], dtype=object)


def _listed(grid: Grid, issues: IssueCollector) -> list[tuple[str, str, Grid | FeederKeys]]:
    if not grid.feeders:
        if grid.source is None and not issues.under("grid"):
            issues.add("grid.source", "is missing; add it, or list [[grid.feeders]]")
        return [] if grid.source is None else [(ONLY, "grid", grid)]
    for key in FeederKeys.model_fields.keys() & Grid.model_fields.keys() - {"copies", "background"}:
        if getattr(grid, key) is not None:
            issues.add(f"grid.{key}", "belongs to each of grid.feeders; move it there")
    names = [feeder.name for feeder in grid.feeders]
    for name in names:
        if names.count(name) > 1 or "#" in name:
            issues.add(f"grid.feeders.{name}.name", "must be its own, and without #, which marks copies")
    # What the grid says of copies and background holds for every feeder.
    listed = (
        each.model_copy(update={"copies": each.copies * grid.copies, "background": each.background and grid.background})
        for each in grid.feeders
    )
    return [(each.name, f"grid.feeders.{each.name}", each) for each in listed]
