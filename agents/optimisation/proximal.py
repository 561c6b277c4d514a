"""The general local solver: any agent's cvxpy statement with the signal's pull added."""

from typing import Any, Literal

import cvxpy as cp

from dercosim.agents.contract import Schedule, Signal, Stating
from dercosim.agents.optimisation.solve import MODELLING, TIME_LIMIT_S, SolveError, solve

Method = Literal["clarabel", "osqp"]

# Even an answer that a solver calls inaccurate is well within the coordinators' tolerances.
_OPTIONS: dict[Method, dict[str, Any]] = {
    "clarabel": {"solver": cp.CLARABEL},
    "osqp": {"solver": cp.OSQP, "eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 50_000, "polishing": False},
}


class ProximalSolver:
    """Compiles a problem once. Each call then only updates the solver's objective."""

    def __init__(self, problem: Stating, method: Method, limit_s: float = TIME_LIMIT_S) -> None:
        self._method, self._limit_s = method, limit_s
        with MODELLING:
            statement = problem.statement(cones=method != "osqp")
            self._read = statement.schedule
            offer = problem.offer()
            # Solvers' tolerances are absolute, so power is measured in the site's own size.
            self._size_kw = float(max(offer.flexible_kw.max(), offer.flexible_kvar.max())) or 1.0
            self._origin = offer.p_kw, offer.q_kvar
            self._rho = [cp.Parameter(offer.p_kw.shape, nonneg=True) for _ in "pq"]
            self._pull = [cp.Parameter(offer.p_kw.shape) for _ in "pq"]
            cost, constraints = statement.cost / (statement.hours * self._size_kw), list(statement.constraints)
            for net, origin, rho, pull in zip(
                (statement.p_kw, statement.q_kvar), self._origin, self._rho, self._pull, strict=True
            ):
                moved = cp.Variable(origin.shape)
                constraints.append(moved == (net - origin) / self._size_kw)
                cost += cp.sum(cp.multiply(rho, cp.square(moved))) / 2 - cp.sum(cp.multiply(pull, moved))
            self._model = cp.Problem(cp.Minimize(cost), constraints)
            self._model.get_problem_data(_OPTIONS[method]["solver"], canon_backend=cp.SCIPY_CANON_BACKEND)

    def __call__(self, signal: Signal) -> Schedule:
        for axis, (rho, target) in enumerate([(signal.rho_p, signal.target_kw), (signal.rho_q, signal.target_kvar)]):
            self._rho[axis].value = rho * self._size_kw
            self._pull[axis].value = rho * (target - self._origin[axis])
        try:
            solve(self._model, rescale=True, time_limit=self._limit_s, **_OPTIONS[self._method])
        except SolveError:
            if self._method == "clarabel":
                raise
            # OSQP stalls on a few degenerate problems, which Clarabel solves.
            solve(self._model, rescale=True, time_limit=self._limit_s, **_OPTIONS["clarabel"])
        return self._read()
