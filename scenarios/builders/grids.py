"""A scenario's feeders and their copies, as one grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.numerics.arrays import Ints
from dercosim.scenarios.keys.grid import Feeder, Grid
from dercosim.scenarios.loading.errors import InvalidInput, IssueCollector, suggest
from dercosim.scenarios.readers.feeders.feeder_file import FeederFile, read_feeder

ONLY_FEEDER_NAME = "feeder"  # the name of the grid's only feeder, when [[grid.feeders]] lists none


@dataclass(frozen=True, kw_only=True)
class FeederInstance:
    """One feeder of the grid, or one copy of it. Its nodes are a consecutive range of the whole grid's."""

    name: str
    key: str  # the dotted key of its table
    file: FeederFile
    keys: Grid | Feeder
    first_node: int
    suffix: str = ""  # of a copy's name, and of its sites' names
    original_first_node: int = 0  # of the feeder that it copies

    def original_holds(self, node: int) -> bool:
        """Whether a node belongs to the feeder of which this is a copy."""
        return self.original_first_node <= node < self.original_first_node + self.file.feeder.node_count

    def copy_of(self, node: int) -> int:
        """This copy's node that stands for a node of the original feeder."""
        return node - self.original_first_node + self.first_node


class Grids:
    """A scenario's feeders. `read` holds those that were read, and `parts` holds those and then their copies."""

    def __init__(self, grid: Grid | None, issues: IssueCollector) -> None:
        self._grid = grid
        self.read: list[FeederInstance] = []
        first_node = 0
        for name, key, keys in _feeder_tables(grid, issues):
            with issues.catching(f"{key}.source"):
                file = read_feeder(keys, grid)
                self.read.append(FeederInstance(name=name, key=key, file=file, keys=keys, first_node=first_node))
                first_node += file.feeder.node_count
        self.is_given = grid is not None or issues.has_issue_under("grid")
        self._is_complete = not issues.has_issue_under("grid.feeders") and (bool(self.read) or not self.is_given)

    @cached_property
    def parts(self) -> list[FeederInstance]:
        """The feeders that were read and then their copies, in the order of their nodes."""
        instances = list(self.read)
        for original in self.read:
            for number in range(2, original.keys.copies + 1):
                last = instances[-1]
                copy = replace(
                    original,
                    name=f"{original.name}#{number}",
                    suffix=f"#{number}",
                    first_node=last.first_node + last.file.feeder.node_count,
                    original_first_node=original.first_node,
                )
                instances.append(copy)
        return instances

    @property
    def copies(self) -> list[FeederInstance]:
        """The feeders' copies, without the feeders that were read."""
        return self.parts[len(self.read) :]

    @cached_property
    def feeder(self) -> FeederModel:
        """All feeders and their copies as one model with the scenario's limits, or one lossless bus without a grid."""
        grid = self._grid
        if not grid:
            return FeederModel.copper_plate()
        feeder = FeederModel.joined([instance.file.feeder for instance in self.parts])
        branches = feeder.branches
        if grid.max_loading is not None:
            branches = replace(branches, max_loading=np.full(len(branches), grid.max_loading))
        import_kw = np.inf if grid.import_limit_kw is None else grid.import_limit_kw
        export_kw = np.inf if grid.export_limit_kw is None else grid.export_limit_kw
        return replace(feeder, branches=branches, exchange_kw=(import_kw, export_kw))

    @property
    def bus_feeder_names(self) -> np.ndarray:
        """The name of each bus's feeder."""
        names = np.array([instance.name for instance in self.parts], dtype=object)
        bus_counts = [len(instance.file.feeder.bus_index) for instance in self.parts]
        return np.repeat(names, bus_counts or 0)

    @property
    def renumbered_buses(self) -> list[Ints]:
        """The indices of the buses of each table of lines with named buses, unless all of them are positions."""
        all_indices = (instance.file.feeder.bus_index for instance in self.read if instance.file.bus_labels)
        return [indices for indices in all_indices if (indices != np.arange(len(indices))).any()]

    def names(self, nodes: Ints) -> np.ndarray:
        """The name of each node's feeder, or "" where it has none."""
        names = np.array([*(instance.name for instance in self.parts), ""], dtype=object)
        first_nodes = [instance.first_node for instance in self.parts]
        positions = np.searchsorted(first_nodes, nodes, side="right") - 1
        return np.asarray(names[np.where(nodes == NOWHERE, -1, positions)])

    def find(self, name: str | None, *, copies: bool = False) -> FeederInstance | None:
        """The feeder with this name, or with no name the only feeder. With `copies`, a copy may be named too.

        It is None if there is no grid, or if the feeder may be one that could not be read.
        """
        by_name = {instance.name: instance for instance in (self.parts if copies else self.read)}
        if name in by_name:
            return by_name[name]
        if not self._is_complete:
            return None
        if name is not None:
            cure = suggest(name, by_name) if by_name else "leave `feeder` out"
            raise InvalidInput(f"there is no feeder {name!r}; {cure}")
        if len(self.read) > 1:
            raise InvalidInput(f"the grid has several feeders, so it needs `feeder` too; {suggest('', by_name)}")
        return self.read[0] if self.read else None


def _feeder_tables(grid: Grid | None, issues: IssueCollector) -> list[tuple[str, str, Grid | Feeder]]:
    """The name, the dotted key and the table of each feeder that is to be read."""
    if grid is None:
        return []
    if not grid.feeders:
        if grid.source is not None:
            return [(ONLY_FEEDER_NAME, "grid", grid)]
        if not issues.has_issue_under("grid"):
            issues.add("grid.source", "is missing; add it, or list [[grid.feeders]]")
        return []
    _check_listed_feeders(grid, issues)
    tables: list[tuple[str, str, Grid | Feeder]] = []
    for feeder in grid.feeders:
        # What the grid says of copies and background holds for every feeder.
        update = {"copies": feeder.copies * grid.copies, "background": feeder.background and grid.background}
        tables.append((feeder.name, f"grid.feeders.{feeder.name}", feeder.model_copy(update=update)))
    return tables


def _check_listed_feeders(grid: Grid, issues: IssueCollector) -> None:
    """Check that [grid] has none of the keys of a single feeder, and that the feeders' names differ."""
    common_keys = Feeder.model_fields.keys() & Grid.model_fields.keys()
    for key in common_keys - {"copies", "background"}:
        if getattr(grid, key) is not None:
            issues.add(f"grid.{key}", "belongs to each of grid.feeders; move it there")
    names = [feeder.name for feeder in grid.feeders]
    for name in names:
        if names.count(name) > 1 or "#" in name:
            issues.add(f"grid.feeders.{name}.name", "must be its own, and without #, which marks copies")
