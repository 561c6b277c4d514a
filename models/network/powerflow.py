"""The grid plant: an AC power flow by power-grid-model, independent of the coordinators' own network model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array
from power_grid_model.errors import IterationDiverge, SparseMatrixError

from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.numerics.arrays import Complexes, Floats, Ints

# The feeder is in per unit of 1 kVA, so any one voltage serves as every node's rating.
_VOLTS = 1e3
_OHMS = _VOLTS**2 / 1e3
_AMPS = 1e3 / (np.sqrt(3) * _VOLTS)
_STIFF_VA = 1e20


@dataclass(frozen=True)
class GridState:
    """All NaN if the power flow has no solution."""

    vm_pu: Floats  # of the nodes
    entering_kva: Complexes  # shape (branches, 2): the power that enters each end
    loading: Floats  # of the branches: current over rating, at the worse end
    shunt_kw: float
    import_kw: float

    @property
    def losses_kw(self) -> Floats:
        return np.asarray(self.entering_kva.real.sum(axis=1))


class GridPlant:
    def __init__(self, feeder: FeederModel, nodes: Ints) -> None:
        """`nodes` are those of the sites."""
        self.feeder, self._connected = feeder, nodes != NOWHERE
        self._nodes = nodes[self._connected]
        branches, everywhere = feeder.branches, np.arange(feeder.node_count)
        start, end = branches.ends.T
        z, y, shunt = branches.impedance * _OHMS, branches.shunt / _OHMS, feeder.node_shunt / _OHMS
        tables: dict[ComponentType, Any] = {}

        def add(component: ComponentType, count: int, **columns: Any) -> Any:
            table = initialize_array(DatasetType.input, component, count)
            table["id"] = sum(map(len, tables.values())) + np.arange(count)
            for name, values in columns.items():
                table[name] = values
            tables[component] = table
            return table

        add(ComponentType.node, len(everywhere), u_rated=_VOLTS)
        ends = {"from_node": start, "to_node": end, "from_status": 1, "to_status": 1}
        section = {"r1": z.real, "x1": z.imag, "g1": y.real, "b1": y.imag, "k": branches.ratio, "sn": 0}
        add(ComponentType.generic_branch, len(branches), **ends, **section, theta=branches.shift_rad)
        add(ComponentType.shunt, len(everywhere), node=everywhere, status=1, g1=shunt.real, b1=shunt.imag)
        stiff = {"u_ref": feeder.source_vm_pu, "sk": _STIFF_VA}
        add(ComponentType.source, len(feeder.sources), node=feeder.sources, status=1, **stiff)
        loads = add(ComponentType.sym_load, len(everywhere), node=everywhere, status=1, type=LoadGenType.const_power)
        self._update = initialize_array(DatasetType.update, ComponentType.sym_load, len(loads))
        self._update["id"] = loads["id"]
        self._model = PowerGridModel(tables)

    def run(self, p_kw: Floats, q_kvar: Floats) -> GridState:
        """The state under the sites' net powers."""
        feeder, branches = self.feeder, self.feeder.branches
        load_kw = np.bincount(self._nodes, p_kw[self._connected], feeder.node_count)
        if not len(branches) and not feeder.node_shunt.any():  # nothing but sources
            vm_pu, nothing = np.zeros(feeder.node_count), np.empty((0, 2))
            vm_pu[feeder.sources] = feeder.source_vm_pu
            return GridState(vm_pu, nothing.astype(complex), nothing[:, 0], 0.0, load_kw.sum())
        self._update["p_specified"] = 1e3 * load_kw
        self._update["q_specified"] = 1e3 * np.bincount(self._nodes, q_kvar[self._connected], feeder.node_count)
        self._model.update(update_data={ComponentType.sym_load: self._update})
        wanted = [ComponentType.node, ComponentType.generic_branch]
        try:
            out = self._model.calculate_power_flow(max_iterations=50, output_component_types=wanted)
        except (IterationDiverge, SparseMatrixError):
            nothing = np.full((len(branches), 2), np.nan)
            return GridState(np.full(feeder.node_count, np.nan), nothing.astype(complex), nothing[:, 0], np.nan, np.nan)

        def at_ends(quantity: str) -> Floats:
            if not len(branches):
                return np.empty((0, 2))
            return np.column_stack([out[ComponentType.generic_branch][f"{quantity}_{end}"] for end in ("from", "to")])

        vm_pu = out[ComponentType.node]["u_pu"].copy()
        entering_kva = np.asarray(at_ends("p") + 1j * at_ends("q"), dtype=np.complex128) / 1e3
        loading = (at_ends("i") / _AMPS / branches.rating_kva).max(axis=1)
        shunt_kw = feeder.node_shunt.real * vm_pu**2
        # A stiff source's own power is a huge admittance times a rounding error, so sum what leaves its node.
        import_kw = entering_kva.real[np.isin(branches.ends, feeder.sources)].sum()
        import_kw += (load_kw + shunt_kw)[feeder.sources].sum()
        return GridState(vm_pu, entering_kva, loading, shunt_kw.sum(), import_kw)
