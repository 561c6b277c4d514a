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
        return np.asarray(np.isfinite(self.rating_kva).any(axis=1))

    def label(self, row: int) -> str:
        return f"{self.kind[row]} {self.index[row]}"

    def admittance(self) -> Complexes:
        """Shape (branches, 2, 2): the currents into both ends, from the voltages at both ends, without the shift."""
        own, mutual = 1 / self.impedance + self.shunt / 2, -1 / (self.impedance * self.ratio)
        return np.array([[own / self.ratio**2, mutual], [mutual, own]]).transpose(2, 0, 1)


@dataclass(frozen=True)
class FeederModel:
    """Buses that closed switches join share a node. A line behind an open switch ends at a node with no bus."""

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
        """Separate feeders as one, with their nodes in turn. Buses and branches keep their own indices."""
        firsts = np.cumsum([0, *(feeder.node_count for feeder in feeders)])
        pairs = list(zip(feeders, firsts, strict=False))
        return cls(
            np.concatenate([feeder.bus_index for feeder in feeders]),
            np.concatenate([np.where(f.bus_node == NOWHERE, NOWHERE, f.bus_node + first) for f, first in pairs]),
            np.concatenate([feeder.node_shunt for feeder in feeders]),
            np.concatenate([feeder.sources + first for feeder, first in pairs]),
            np.concatenate([feeder.source_vm_pu for feeder in feeders]),
            Branches.stack([replace(f.branches, ends=f.branches.ends + first) for f, first in pairs]),
            np.concatenate([feeder.stated_band_pu for feeder in feeders]),
        )

    @classmethod
    def copper_plate(cls) -> "FeederModel":
        """One node with no bus, no limits and no losses."""
        none, pairs = np.empty(0, dtype=np.int64), np.empty((0, 2), dtype=np.int64)
        sections = np.empty(0, dtype=np.complex128)
        reals = np.empty(0)
        branches = Branches(none.astype(str), none, pairs, sections, sections, reals, reals, np.empty((0, 2)), reals)
        return cls(
            bus_index=none,
            bus_node=none,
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
        buses, rows = np.full(self.node_count, NOWHERE), np.flatnonzero(self.bus_node != NOWHERE)[::-1]
        buses[self.bus_node[rows]] = self.bus_index[rows]
        return buses

    @property
    def node_count(self) -> int:
        return len(self.node_shunt)
