"""ADMM's network step and the marginal costs, against a general solver and against finite differences."""

import numpy as np
import pytest
from scipy.optimize import minimize

from dercosim import Grid
from dercosim.models.network.limits import Limits
from dercosim.models.network.marginal import marginal_costs
from dercosim.models.network.projection import PRICE_P, PRICE_Q, ProjectionState, project
from dercosim.models.network.tree import L, V
from dercosim.scenarios.readers.feeders.feeder_file import read_feeder

from support.feeders import awkward, street

LOSS_PRICE = 0.2
VIOLATION_PRICE = 200.0
FEEDERS = pytest.mark.parametrize("make_net", [street, awkward])


def tree_and_limits(make_net):
    grid = read_feeder(Grid(source=make_net()))
    return grid.tree, Limits.of(grid.feeder, grid.tree, (0.96, 1.04))


def flow_of(tree, power):
    """`power` has a row of kW and a row of kvar, with a column for each node."""
    return tree.flow(power[:1].copy(), power[1:].copy())


def loss_cost(tree, flow):
    return LOSS_PRICE * (flow[0, :, L] @ tree.r + flow[0, :, V] @ tree.g_loss)


def nearest_by_slsqp(tree, limits, target, inverse_rho):
    """The same problem in the nodes' powers alone, with the power flow as a black box."""

    def objective(flat):
        power = flat.reshape(target.shape)
        return loss_cost(tree, flow_of(tree, power)) + ((power - target) ** 2 / (2 * inverse_rho)).sum()

    def room(flat):
        return -limits.overshoots(flow_of(tree, flat.reshape(target.shape)))[0]

    found = minimize(
        objective,
        np.zeros(target.size),
        method="SLSQP",
        jac="3-point",
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-10, "maxiter": 300, "finite_diff_rel_step": 1e-4},
    )
    assert found.success
    return found.x.reshape(target.shape)


@FEEDERS
@pytest.mark.parametrize(("mean_kw", "binds"), [(1, False), (45, True), (-55, True)])
def test_the_network_step_solves_its_non_linear_programme(make_net, mean_kw, binds):
    tree, limits = tree_and_limits(make_net)
    rng = np.random.default_rng(3)
    count = len(tree.parent)
    target = mean_kw * rng.uniform(0.5, 1.5, (2, count)) * [[1], [0.2]]
    inverse_rho = rng.uniform(20, 100, (2, count))
    node_targets = np.ascontiguousarray(np.vstack([target, inverse_rho]).T[None])
    state = ProjectionState.flat(tree, limits, 1)
    for _ in range(10):  # a call stops early, as in ADMM the next round goes on from it
        project(tree, limits, np.array([LOSS_PRICE]), VIOLATION_PRICE, node_targets, state)
    power = target - inverse_rho * state.prices[0][:, [PRICE_P, PRICE_Q]].T
    assert state.multipliers.any() == binds
    assert power == pytest.approx(nearest_by_slsqp(tree, limits, target, inverse_rho), abs=0.01)
    assert state.flow[:, tree.order] == pytest.approx(flow_of(tree, power)[:, tree.order], rel=1e-6)


@FEEDERS
@pytest.mark.parametrize("seed", range(3))
def test_marginal_costs_are_the_slopes_of_the_priced_losses_and_limits(make_net, seed):
    tree, limits = tree_and_limits(make_net)
    rng = np.random.default_rng(seed)
    power = rng.uniform(-30, 20, (2, len(tree.parent)))
    limit_prices = rng.choice([0, 0.5], (1, len(limits.node)))

    def cost(power):
        flow = flow_of(tree, power)
        return loss_cost(tree, flow) + (limit_prices * limits.overshoots(flow)).sum()

    steps = 0.01 * np.eye(power.size).reshape(-1, *power.shape)
    slopes = np.reshape([(cost(power + step) - cost(power - step)) / 0.02 for step in steps], power.shape)
    found = marginal_costs(tree, limits, flow_of(tree, power), limit_prices, np.array([LOSS_PRICE]))
    assert pytest.approx(slopes, abs=1e-5) == found[0].T
