"""The direction of a meter in steps where exporting earns more than importing costs.

The bill buy·p⁺ − sell·p⁻ is concave in those steps, and equals the lesser of buy·p and sell·p. A plan therefore gives
each of them a direction, and is billed at that direction's price whichever way the power then flows. This is convex
and never understates the bill. Net power is measured from the contract throughout.
"""

from importlib.util import find_spec
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Statement
from dercosim.agents.optimisation.solve import MODELLING, solve
from dercosim.models.numerics.arrays import Bools, Floats

_NO_POWER_KW = 1e-6
# Many plans are nearly equal, so a proof can take very long. A limit on nodes, unlike one on time, is repeatable.
_GAP = 1e-3
_MOST_NODES = 300


class PowerRange(NamedTuple):
    """The bounds on a meter's net power in each step."""

    lowest_kw: Floats
    highest_kw: Floats

    @property
    def only_exports(self) -> Bools:
        """Whether in each step the meter can export, but cannot import."""
        return np.asarray((self.lowest_kw < -_NO_POWER_KW) & (self.highest_kw <= _NO_POWER_KW))

    def undecided(self, buy: Floats, sell: Floats) -> Bools:
        """Mark the steps in which the bill is concave and the meter can run either way."""
        can_export = self.lowest_kw < -_NO_POWER_KW
        can_import = self.highest_kw > _NO_POWER_KW
        return np.asarray((sell > buy) & can_export & can_import)


def one_way(buy: Floats, sell: Floats, exports: Bools) -> tuple[Floats, Floats]:
    """Return convex prices of buying and selling, for a meter that exports in these steps and imports in the others."""
    is_concave = sell > buy
    price = np.where(exports, sell, buy)
    return np.where(is_concave, price, buy), np.where(is_concave, price, sell)


def power_range(statement: Statement, steps: Bools) -> PowerRange:
    """Return the range of a statement's total net power, which is finite in the marked `steps`.

    The variables' own bounds give the range. Where such a bound is infinite in a marked step, a solve under the
    statement's constraints finds it.
    """
    p_kw = statement.p_kw
    site_lowest_kw, site_highest_kw = p_kw.get_bounds()
    lowest_kw = np.broadcast_to(site_lowest_kw, p_kw.shape).sum(axis=0)
    highest_kw = np.broadcast_to(site_highest_kw, p_kw.shape).sum(axis=0)
    weights = cp.Parameter(len(steps))
    extreme = cp.Problem(cp.Minimize(weights @ cp.sum(p_kw, axis=0)), statement.constraints)
    for sign, bound_kw in (1, lowest_kw), (-1, highest_kw):
        for step in np.flatnonzero(steps & ~np.isfinite(bound_kw)):
            weights.value = np.where(np.arange(len(steps)) == step, sign, 0)
            solve(extreme, cp.CLARABEL)
            bound_kw[step] = sign * extreme.value
    return PowerRange(lowest_kw=lowest_kw, highest_kw=highest_kw)


def best_exports(
    importing: Statement, contract_kw: Floats, buy: Floats, sell: Floats, reach: PowerRange, idle_kw: Floats
) -> Bools:
    """Mark the steps in which the cheapest plan exports, which a mixed-integer programme finds.

    The statement `importing` bills each undecided step at the price of buying. With z = 1 where the meter exports,
    and with lowest and highest from `reach`,

        minimise   its cost − Σ hours·(sell − buy)·sold
        subject to 0 ≤ sold ≤ −lowest·z,   sold ≤ −p + highest·(1 − z)

    A problem that is not linear needs SCIP. Without SCIP, the meter runs in the direction of `idle_kw`.
    """
    steps = np.flatnonzero(reach.undecided(buy, sell))
    exports = reach.only_exports
    if not steps.size:
        return exports
    lowest_kw = reach.lowest_kw[steps]
    highest_kw = reach.highest_kw[steps]
    premium_per_kw = importing.hours * (sell - buy)[steps]
    typical_step_cost = float(np.mean(premium_per_kw * (highest_kw - lowest_kw)))
    with MODELLING:
        is_exporting = cp.Variable(steps.size, boolean=True)
        sold_kw = cp.Variable(steps.size, nonneg=True)
        net_kw = (cp.sum(importing.p_kw, axis=0) - contract_kw)[steps]
        constraints = [
            sold_kw <= cp.multiply(-lowest_kw, is_exporting),
            sold_kw <= cp.multiply(highest_kw, 1 - is_exporting) - net_kw,
        ]
        cost = (importing.cost - premium_per_kw @ sold_kw) / typical_step_cost
        search = cp.Problem(cp.Minimize(cost), importing.constraints + constraints)
    if search.is_lp():
        solve(search, cp.HIGHS, mip_rel_gap=_GAP, mip_max_nodes=_MOST_NODES)
    elif find_spec("pyscipopt"):
        solve(search, cp.SCIP, scip_params={"limits/gap": _GAP, "limits/nodes": _MOST_NODES})
    else:
        exports[steps] = idle_kw[steps] < 0
        return exports
    exports[steps] = np.asarray(is_exporting.value) > 0.5
    return exports
