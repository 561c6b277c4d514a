"""The general local solver, which adds a signal's proximal term to any agent's cvxpy statement."""

from typing import Any, Literal

import cvxpy as cp

from dercosim.agents.contract import HasStatement, Schedule, Signal
from dercosim.agents.optimisation.solve import MODELLING, TIME_LIMIT_S, SolveError, solve

Method = Literal["clarabel", "osqp"]

# Even an answer that a solver calls inaccurate is well within the coordinators' tolerances.
_OPTIONS: dict[Method, dict[str, Any]] = {
    "clarabel": {"solver": cp.CLARABEL},
    "osqp": {"solver": cp.OSQP, "eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 50_000, "polishing": False},
}


class ProximalSolver:
    """A solver that answers signals with the schedule that minimises a problem's cost plus the proximal term.

        minimise   cost + Σ hours·ρ/2·(power − target)²,   over active and reactive power

    Solvers' tolerances are absolute, so power is measured from its idle value and in the site's own size S, as
    x = (power − idle)/S. Divided by hours·S and without its constant, the objective is

        cost/(hours·S) + Σ (ρ·S/2·x² − ρ·(target − idle)·x)

    The problem is compiled once, with the two coefficients as parameters. Each call then only updates the objective.
    """

    def __init__(self, problem: HasStatement, method: Method, limit_s: float = TIME_LIMIT_S) -> None:
        self._method = method
        self._limit_s = limit_s
        with MODELLING:
            statement = problem.statement(cones=method != "osqp")
            self._read_schedule = statement.schedule
            offer = problem.offer()
            self._size_kw = float(max(offer.flexible_kw.max(), offer.flexible_kvar.max())) or 1.0

            # Each of these lists holds active power first, and then reactive power.
            net_powers = [statement.p_kw, statement.q_kvar]
            self._idle_powers = [offer.p_kw, offer.q_kvar]
            self._quadratic_costs = [cp.Parameter(offer.p_kw.shape, nonneg=True) for _ in net_powers]
            self._linear_costs = [cp.Parameter(offer.p_kw.shape) for _ in net_powers]

            cost = statement.cost / (statement.hours * self._size_kw)
            constraints = list(statement.constraints)
            for axis, net_power in enumerate(net_powers):
                idle_power = self._idle_powers[axis]
                change = cp.Variable(idle_power.shape)
                constraints.append(change == (net_power - idle_power) / self._size_kw)
                quadratic_term = cp.sum(cp.multiply(self._quadratic_costs[axis], cp.square(change))) / 2
                linear_term = cp.sum(cp.multiply(self._linear_costs[axis], change))
                cost += quadratic_term - linear_term
            self._model = cp.Problem(cp.Minimize(cost), constraints)
            self._model.get_problem_data(_OPTIONS[method]["solver"], canon_backend=cp.SCIPY_CANON_BACKEND)

    def __call__(self, signal: Signal) -> Schedule:
        """Return the best schedule under a signal, or raise SolveError if no solver finds one."""
        for axis, (rho, target) in enumerate([(signal.rho_p, signal.target_kw), (signal.rho_q, signal.target_kvar)]):
            self._quadratic_costs[axis].value = rho * self._size_kw
            self._linear_costs[axis].value = rho * (target - self._idle_powers[axis])
        try:
            solve(self._model, rescale=True, time_limit=self._limit_s, **_OPTIONS[self._method])
        except SolveError:
            if self._method == "clarabel":
                raise
            # OSQP stalls on a few degenerate problems, which Clarabel solves.
            solve(self._model, rescale=True, time_limit=self._limit_s, **_OPTIONS["clarabel"])
        return self._read_schedule()
