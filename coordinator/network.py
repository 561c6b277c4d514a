"""The grid as coordinators know it: operations on a radial feeder and its limits, and the power flows that they give.

Other modules need not know the feeder's tree, the rows of its limits or the layout of a flow's array.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dercosim.models.network.limits import Limits
from dercosim.models.network.marginal import marginal_costs
from dercosim.models.network.projection import PRICE_P, PRICE_Q, ProjectionState, losses_would_pay, project
from dercosim.models.network.tree import L, P, Q, Tree, V
from dercosim.models.numerics.arrays import Bools, Floats, Ints

__all__ = ["Flow", "Headroom", "Network", "ProjectionState", "select_steps"]


class Flow(np.ndarray[Any, np.dtype[np.float64]]):
    """The AC power flow in each step of a horizon. Every quantity is NaN in a step that has no solution.

    It is also the array of the branch-flow variables, whose first axis is time. Those are on bases of their own, so
    read the named quantities instead. A choice of steps, such as `flow[:4]`, keeps the names. Any other index, and any
    arithmetic, gives a plain array.
    """

    _network: "Network"

    @classmethod
    def of(cls, network: "Network", variables: Floats) -> Self:
        """Name the quantities in an array of branch-flow variables."""
        flow = variables.view(cls)
        flow._network = network
        return flow

    @property
    def vm_pu(self) -> Floats:
        """Shape (steps, nodes): the magnitude of each node's voltage, in per unit of its nominal voltage."""
        return np.sqrt(np.asarray(self)[..., V]) * self._network._tree.base_pu

    @property
    def site_vm_pu(self) -> Floats:
        """Shape (sites, steps): the magnitude of the voltage at each site's node."""
        return self.vm_pu[:, self._network.site_nodes].T

    @property
    def p_kw(self) -> Floats:
        """Shape (steps, nodes): the active power that each node draws from upstream, or at a source from outside.

        It feeds all at and beyond the node, including the halves of the branches' shunts that lie at the node.
        """
        return np.asarray(self)[..., P]

    @property
    def q_kvar(self) -> Floats:
        """Shape (steps, nodes): the reactive power that each node draws, in the same sense as `p_kw`."""
        return np.asarray(self)[..., Q]

    @property
    def losses_kw(self) -> Floats:
        """Shape (steps,): the losses of all lines and transformers."""
        return self._network.losses_kw(self)

    def __getitem__(self, index: Any) -> Any:
        values = np.asarray(self)[index]
        chooses_steps = isinstance(index, slice | list | np.ndarray) and values.shape[1:] == self.shape[1:]
        return Flow.of(self._network, values) if chooses_steps else values

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, Flow):
            self._network = source._network

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        values = np.asarray(array)
        return values if values.ndim else values[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Flow.of, (self._network, np.asarray(self))


class Headroom(NamedTuple):
    """How far the load at one node may move from a power flow, with one value a step. A fall is negative."""

    flow_kw: Floats  # that the node takes from the terminals of its branch
    rated_down_kw: Floats  # within that branch's rating, as is the next
    rated_up_kw: Floats
    down_kw: Floats  # within the rating, the voltage limits and the limits that feeders share, as is the next
    up_kw: Floats


@dataclass(frozen=True, eq=False)
class Network:
    """All that a coordinator knows of the grid. The sites' powers and prices have the shape (sites, steps).

    A method that takes a flow also takes its plain array.
    """

    _tree: Tree
    _limits: Limits
    site_nodes: Ints  # the one map from sites to nodes; a site that is not on a feeder counts as at a source

    @property
    def node_count(self) -> int:
        return len(self._tree.parent)

    @property
    def limit_count(self) -> int:
        return len(self._limits.node)

    @property
    def is_voltage_limit(self) -> Bools:
        return self._limits.is_voltage

    @property
    def tolerance_kw(self) -> Floats:
        """Shape (limits,): the excess at which each limit still counts as kept."""
        return self._limits.tolerance

    def flow(self, p_kw: Floats, q_kvar: Floats) -> Flow:
        """Solve the AC power flow under the sites' net powers."""
        load_kw = self._tree.gather(self.site_nodes, p_kw)
        load_kvar = self._tree.gather(self.site_nodes, q_kvar)
        return Flow.of(self, self._tree.flow(load_kw, load_kvar))

    def losses_kw(self, flow: Floats) -> Floats:
        """Shape (steps,): the losses of all lines and transformers."""
        variables = np.asarray(flow)
        return variables[..., L] @ self._tree.r + variables[..., V] @ self._tree.g_loss

    def excess_kw(self, flow: Floats) -> Floats:
        """Shape (steps, limits): roughly the power that must move for each limit to hold. Below 0, the room left."""
        return self._limits.overshoots(np.asarray(flow))

    def violation_kw(self, flow: Floats) -> Floats:
        """Shape (steps, limits): the excess, or 0 where a limit holds. A step with no power flow breaks every limit."""
        return self._limits.excess(np.asarray(flow))

    def keeps_limits(self, flow: Floats) -> bool:
        """Whether every limit holds in every step, to within its tolerance."""
        return bool((self.violation_kw(flow) <= self.tolerance_kw).all())

    def prices(self, flow: Floats, limit_prices: Floats, loss_price: Floats) -> tuple[Floats, Floats]:
        """What one more kWh, and kvarh, at each site costs through these prices of the limits and of losses."""
        costs = self._marginal_costs(flow, limit_prices, loss_price)[:, self.site_nodes]
        return costs[..., P].T, costs[..., Q].T

    def node_prices(self, flow: Floats, limit_prices: Floats, loss_price: Floats) -> Floats:
        """Shape (steps, nodes): what one more kWh at each node costs through these prices."""
        return self._marginal_costs(flow, limit_prices, loss_price)[..., P]

    def headroom(self, node: int, flow: Floats) -> Headroom:
        """How far the load at a node may fall and rise. The room that voltages leave is exact to first order."""
        variables = np.asarray(flow)
        rated_down_kw, rated_up_kw = self._limits.room_kw(node, variables)
        voltage_down_kw, voltage_up_kw = self._limits.voltage_room_kw(self._tree, node, variables)
        exchange_down_kw, exchange_up_kw = self._limits.exchange_room_kw(variables)
        return Headroom(
            flow_kw=self._tree.delivered_kw(variables, node),
            rated_down_kw=rated_down_kw,
            rated_up_kw=rated_up_kw,
            down_kw=np.max([rated_down_kw, voltage_down_kw, exchange_down_kw], axis=0),
            up_kw=np.min([rated_up_kw, voltage_up_kw, exchange_up_kw], axis=0),
        )

    def flat_start(self, steps: int) -> ProjectionState:
        """The state from which a first projection starts: no power flows, and no limit has a price."""
        return ProjectionState.flat(self._tree, self._limits, steps)

    def project(
        self, targets: Floats, inverse_rho: Floats, loss_price: Floats, violation_price: float, state: ProjectionState
    ) -> Floats:
        """Move `state` to the power flow within the limits that lies nearest to the sites' targets.

        It returns the prices at the sites, and the nearest powers are targets − prices·inverse_rho. All three have the
        shape (2, sites, steps), for active and then reactive power.
        """
        node_targets = self._tree.gather_each(self.site_nodes, np.concatenate([targets, inverse_rho]))
        project(self._tree, self._limits, loss_price, violation_price, node_targets, state)
        return np.stack([state.prices[..., axis].T[self.site_nodes] for axis in (PRICE_P, PRICE_Q)])

    def projected_prices(self, state: ProjectionState) -> Floats:
        """Shape (steps, nodes): what the grid adds to the price of active power, according to a projection."""
        return state.prices[..., PRICE_P]

    def is_relaxation_tight(self, loss_price: Floats, state: ProjectionState) -> bool:
        """Whether a projection also solves the cone relaxation, which makes it the global optimum."""
        return not losses_would_pay(self._tree, self._limits, loss_price, state)

    def current_derating(self, low_flow: Floats, high_flow: Floats) -> Floats:
        """Shape (steps, limits): the factor by which each limit on a current must shrink, and 1 for other limits.

        A power that keeps the shrunk limit at the voltages of `high_flow` keeps the true one at those of `low_flow`.
        """
        low_v = np.asarray(low_flow)[:, self._limits.node, V]
        high_v = np.asarray(high_flow)[:, self._limits.node, V]
        is_current = self._limits.weights[:, L] > 0
        return np.where(is_current, np.minimum(low_v / high_v, 1), 1)

    def with_stricter_limits(self, derating: Floats) -> "Network":
        """The same network with each limit multiplied by its factor, and then lowered by its tolerance."""
        bound = derating * self._limits.bound - self._limits.tolerance
        return replace(self, _limits=self._limits._replace(bound=bound))

    def branch_flow_model(self) -> tuple[Tree, Limits]:
        """The tree and the rows of the limits, for the one method that states their equations itself."""
        return self._tree, self._limits

    def _marginal_costs(self, flow: Floats, limit_prices: Floats, loss_price: Floats) -> Floats:
        return marginal_costs(self._tree, self._limits, np.asarray(flow), limit_prices, loss_price)


def select_steps(state: ProjectionState, steps: slice | Ints) -> ProjectionState:
    """Some steps of a projection's state. A slice gives views, so projecting those moves the whole state."""
    return ProjectionState._make(array[steps] for array in state)
