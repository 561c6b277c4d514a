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
    """The voltages, powers and loadings of one power flow. All are NaN if it has no solution."""

    vm_pu: Floats  # of the nodes
    entering_kva: Complexes  # shape (branches, 2): the power that enters each end
    loading: Floats  # of the branches: current over rating, at the worse end
    shunt_kw: float
    import_kw: float

    @property
    def losses_kw(self) -> Floats:
        """The active losses of each branch."""
        return np.asarray(self.entering_kva.real.sum(axis=1))


class GridPlant:
    """The simulated feeder: a balanced AC power flow with a constant-power load at each node, and stiff sources.

        V·conj(Y·V) = −(p + jq)   at every node that no source holds

    Y is made of the branches' π sections and the nodes' shunts. power-grid-model solves it by Newton and Raphson.
    """

    def __init__(self, feeder: FeederModel, nodes: Ints) -> None:
        """`nodes` gives each site's node, or NOWHERE for a site that is not on the feeder."""
        self.feeder = feeder
        self._connected = nodes != NOWHERE
        self._nodes = nodes[self._connected]
        tables = _input_tables(feeder)
        loads = tables[ComponentType.sym_load]
        self._update = initialize_array(DatasetType.update, ComponentType.sym_load, len(loads))
        self._update["id"] = loads["id"]
        self._model = PowerGridModel(tables)

    def run(self, p_kw: Floats, q_kvar: Floats) -> GridState:
        """Return the feeder's state under the sites' net powers."""
        feeder = self.feeder
        load_kw = np.bincount(self._nodes, p_kw[self._connected], feeder.node_count)
        if not len(feeder.branches) and not feeder.node_shunt.any():
            return _state_of_sources_alone(feeder, load_kw.sum())
        load_kvar = np.bincount(self._nodes, q_kvar[self._connected], feeder.node_count)
        self._update["p_specified"] = 1e3 * load_kw
        self._update["q_specified"] = 1e3 * load_kvar
        self._model.update(update_data={ComponentType.sym_load: self._update})
        wanted = [ComponentType.node, ComponentType.generic_branch]
        try:
            output = self._model.calculate_power_flow(max_iterations=50, output_component_types=wanted)
        except (IterationDiverge, SparseMatrixError):
            return _state_without_solution(feeder)

        def at_ends(quantity: str) -> Floats:
            if not len(feeder.branches):
                return np.empty((0, 2))
            table = output[ComponentType.generic_branch]
            return np.column_stack([table[f"{quantity}_from"], table[f"{quantity}_to"]])

        vm_pu = output[ComponentType.node]["u_pu"].copy()
        entering_kva = np.asarray(at_ends("p") + 1j * at_ends("q"), dtype=np.complex128) / 1e3
        loading = (at_ends("i") / _AMPS / feeder.branches.rating_kva).max(axis=1)
        shunt_kw = feeder.node_shunt.real * vm_pu**2
        # A stiff source's own power is a huge admittance times a rounding error, so sum what leaves its node.
        import_kw = entering_kva.real[np.isin(feeder.branches.ends, feeder.sources)].sum()
        import_kw += (load_kw + shunt_kw)[feeder.sources].sum()
        return GridState(
            vm_pu=vm_pu, entering_kva=entering_kva, loading=loading, shunt_kw=shunt_kw.sum(), import_kw=import_kw
        )


def _input_tables(feeder: FeederModel) -> dict[ComponentType, Any]:
    """Return the feeder as power-grid-model's input, with a load at every node. A node's id is its number."""
    tables: dict[ComponentType, Any] = {}

    def add(component: ComponentType, count: int, **columns: Any) -> None:
        table = initialize_array(DatasetType.input, component, count)
        first_id = sum(map(len, tables.values()))
        table["id"] = first_id + np.arange(count)
        for name, values in columns.items():
            table[name] = values
        tables[component] = table

    branches = feeder.branches
    nodes = np.arange(feeder.node_count)
    series_ohm = branches.impedance * _OHMS
    branch_shunt_s = branches.shunt / _OHMS
    node_shunt_s = feeder.node_shunt / _OHMS
    add(ComponentType.node, len(nodes), u_rated=_VOLTS)
    add(
        ComponentType.generic_branch,
        len(branches),
        from_node=branches.ends[:, 0],
        to_node=branches.ends[:, 1],
        from_status=1,
        to_status=1,
        r1=series_ohm.real,
        x1=series_ohm.imag,
        g1=branch_shunt_s.real,
        b1=branch_shunt_s.imag,
        k=branches.ratio,
        sn=0,
        theta=branches.shift_rad,
    )
    add(ComponentType.shunt, len(nodes), node=nodes, status=1, g1=node_shunt_s.real, b1=node_shunt_s.imag)
    sources = feeder.sources
    add(ComponentType.source, len(sources), node=sources, status=1, u_ref=feeder.source_vm_pu, sk=_STIFF_VA)
    add(ComponentType.sym_load, len(nodes), node=nodes, status=1, type=LoadGenType.const_power)
    return tables


def _state_of_sources_alone(feeder: FeederModel, import_kw: float) -> GridState:
    """Return the state of a feeder that has no branches and no shunts, and so needs no power flow."""
    vm_pu = np.zeros(feeder.node_count)
    vm_pu[feeder.sources] = feeder.source_vm_pu
    return GridState(
        vm_pu=vm_pu,
        entering_kva=np.empty((0, 2), dtype=np.complex128),
        loading=np.empty(0),
        shunt_kw=0.0,
        import_kw=import_kw,
    )


def _state_without_solution(feeder: FeederModel) -> GridState:
    branch_count = len(feeder.branches)
    return GridState(
        vm_pu=np.full(feeder.node_count, np.nan),
        entering_kva=np.full((branch_count, 2), np.nan, dtype=np.complex128),
        loading=np.full(branch_count, np.nan),
        shunt_kw=np.nan,
        import_kw=np.nan,
    )
