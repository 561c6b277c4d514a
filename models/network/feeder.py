"""A feeder as nodes and π branches, in per unit of 1 kVA and of each node's nominal voltage.

On that base a power is in kW or kvar, and a current is the kVA that it carries at nominal voltage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dercosim.models.numerics.arrays import Bools, Complexes, Floats, Ints, Rows

NOWHERE = -1  # the node of a bus that is out of service, and of a site that is not on the feeder


@dataclass(frozen=True)
class Branches(Rows):
    """Lines and transformers in service. An ideal ratio at the start feeds a π section."""

    kind: NDArray[np.str_]  # "line" or "trafo"
    index: Ints  # in the feeder file's table of that kind
    ends: Ints  # shape (branches, 2): the start and end nodes
    impedance: Complexes
    shunt: Complexes  # half at each side
    ratio: Floats
    shift_rad: Floats  # of the ratio; 0 unless the branch closes a loop, as only there does it move power
    rating_kva: Floats  # shape (branches, 2): the rated current at each end, infinite if there is none
    max_loading: Floats  # the share of its rating that it may carry

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_rated(self) -> Bools:
        """Whether each branch has a rated current at either end."""
        return np.asarray(np.isfinite(self.rating_kva).any(axis=1))

    def label(self, row: int) -> str:
        """Return a branch's name for messages, such as "line 4", from its kind and index."""
        return f"{self.kind[row]} {self.index[row]}"

    def admittance(self) -> Complexes:
        """Return the matrices that give the currents into both ends from the voltages there, without the shift.

        With impedance z, shunt y and ratio k, each of the (branches, 2, 2) matrices is

            (1/z + y/2)/k²    −1/(z·k)
            −1/(z·k)          1/z + y/2
        """
        diagonal = 1 / self.impedance + self.shunt / 2
        mutual = -1 / (self.impedance * self.ratio)
        return np.array([[diagonal / self.ratio**2, mutual], [mutual, diagonal]]).transpose(2, 0, 1)


@dataclass(frozen=True)
class FeederModel:
    """The nodes, sources and branches of a feeder.

    Buses that closed switches join share a node. A line behind an open switch ends at a node with no bus.
    """

    bus_index: Ints
    bus_node: Ints
    node_shunt: Complexes  # capacitors and reactors, as admittances
    sources: Ints  # nodes
    source_vm_pu: Floats
    branches: Branches
    stated_band_pu: Floats  # shape (nodes, 2): the voltage limits in the feeder file, or NaN where it has none
    exchange_kw: tuple[float, float] = (np.inf, np.inf)  # the most that all sources together may import, and export

    @classmethod
    def joined(cls, feeders: Sequence["FeederModel"]) -> "FeederModel":
        """Return separate feeders as one, with their nodes in turn. Buses and branches keep their own indices."""
        bus_nodes = []
        sources = []
        branches = []
        first_nodes = np.cumsum([0, *(feeder.node_count for feeder in feeders)])
        for feeder, first_node in zip(feeders, first_nodes, strict=False):
            bus_nodes.append(np.where(feeder.bus_node == NOWHERE, NOWHERE, feeder.bus_node + first_node))
            sources.append(feeder.sources + first_node)
            branches.append(replace(feeder.branches, ends=feeder.branches.ends + first_node))
        return cls(
            bus_index=np.concatenate([feeder.bus_index for feeder in feeders]),
            bus_node=np.concatenate(bus_nodes),
            node_shunt=np.concatenate([feeder.node_shunt for feeder in feeders]),
            sources=np.concatenate(sources),
            source_vm_pu=np.concatenate([feeder.source_vm_pu for feeder in feeders]),
            branches=Branches.stack(branches),
            stated_band_pu=np.concatenate([feeder.stated_band_pu for feeder in feeders]),
        )

    @classmethod
    def copper_plate(cls) -> "FeederModel":
        """Return a feeder of one node, with no bus, no limits and no losses."""
        no_indices = np.empty(0, dtype=np.int64)
        branches = Branches(
            kind=no_indices.astype(str),
            index=no_indices,
            ends=np.empty((0, 2), dtype=np.int64),
            impedance=np.empty(0, dtype=np.complex128),
            shunt=np.empty(0, dtype=np.complex128),
            ratio=np.empty(0),
            shift_rad=np.empty(0),
            rating_kva=np.empty((0, 2)),
            max_loading=np.empty(0),
        )
        return cls(
            bus_index=no_indices,
            bus_node=no_indices,
            node_shunt=np.zeros(1, dtype=np.complex128),
            sources=np.zeros(1, dtype=np.int64),
            source_vm_pu=np.ones(1),
            branches=branches,
            stated_band_pu=np.full((1, 2), np.nan),
        )

    @property
    def fed_nodes(self) -> Ints:
        """The nodes of all buses whose voltage no source holds."""
        return np.setdiff1d(self.bus_node, [NOWHERE, *self.sources])

    @property
    def node_bus(self) -> Ints:
        """The first of each node's buses, or NOWHERE."""
        buses = np.full(self.node_count, NOWHERE)
        rows = np.flatnonzero(self.bus_node != NOWHERE)[::-1]  # backwards, so that the first bus is written last
        buses[self.bus_node[rows]] = self.bus_index[rows]
        return buses

    @property
    def node_count(self) -> int:
        return len(self.node_shunt)
