"""The general local solver: any agent's cvxpy statement with the signal's pull added."""

import threading
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Schedule, Signal, Stating

Method = Literal["clarabel", "osqp"]

# Even an answer that a solver calls inaccurate is well within the coordinators' tolerances.
_OPTIONS: dict[Method, dict[str, Any]] = {
    "clarabel": {"solver": cp.CLARABEL},
    "osqp": {"solver": cp.OSQP, "eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 50_000, "polishing": False},
}
# cvxpy numbers its objects through shared counters, so only one thread may build a model at a time.
MODELLING = threading.RLock()
TIME_LIMIT_S = 600.0  # of a solve that states none
_FEASIBLE = 2  # HiGHS's status of a solution
TIME_LIMIT = "its time or iteration limit"


class SolveError(RuntimeError):
    """A solver ended without an optimum."""


def solve(model: cp.Problem, solver: str, *, rescale: bool = False, **options: Any) -> bool:
    """Solve, and say whether to full accuracy. Raises SolveError with the solver's reason.

    A mixed-integer search that reaches its time limit with a solution counts as not fully accurate.
    With `rescale`, the plan does not depend on the currency, but the model's value and multipliers have no meaning.
    This takes the steps of `model.solve` one by one, because that warns, and threads cannot filter warnings apart.
    """
    if solver == cp.SCIP:
        options["scip_params"] = {"limits/time": TIME_LIMIT_S} | options.get("scip_params", {})
    else:
        options.setdefault("time_limit", TIME_LIMIT_S)
    try:
        with MODELLING:
            data, chain, inverse = model.get_problem_data(
                solver, canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts=options
            )
        if rescale:
            data = _with_unit_costs(data)
        solution = chain.invert(chain.solve_via_data(model, data, warm_start=True, solver_opts=options), inverse)
    except cp.SolverError as error:
        raise SolveError("numerical failure") from error
    if solution.status == cp.USER_LIMIT:
        if not (
            model.is_mixed_integer() and solution.attr[cp.settings.EXTRA_STATS].primal_solution_status == _FEASIBLE
        ):
            raise SolveError(TIME_LIMIT)
    elif solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolveError(solution.status)
    model.unpack(solution)
    return bool(solution.status == cp.OPTIMAL)


def _with_unit_costs(data: dict[str, Any]) -> dict[str, Any]:
    """A solver's data with the objective divided by its mean coefficient, as solvers' tolerances are absolute."""
    linear = cp.settings.C if cp.settings.C in data else cp.settings.Q
    coefficients = np.abs(data[linear][data[linear] != 0])
    if not coefficients.size:
        return data
    return data | {key: data[key] / coefficients.mean() for key in (linear, cp.settings.P) if key in data}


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
