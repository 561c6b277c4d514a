"""The one call through which every cvxpy model is solved."""

import threading
from typing import Any

import cvxpy as cp
import numpy as np

# cvxpy numbers its objects through shared counters, so only one thread may build a model at a time.
MODELLING = threading.RLock()
TIME_LIMIT_S = 600.0  # of a solve that is given no limit of its own
TIME_LIMIT_REASON = "its time or iteration limit"  # the reason in a SolveError
_HIGHS_FEASIBLE = 2  # the status that HiGHS gives a feasible solution


class SolveError(RuntimeError):
    """A solver ended without an optimum."""


def solve(model: cp.Problem, solver: str, *, rescale: bool = False, **options: Any) -> bool:
    """Solve a model, and return whether the solver reached full accuracy.

    If there is no solution, it raises SolveError with the solver's reason. A mixed-integer search that reaches its
    time limit with a solution counts as not fully accurate.

    With `rescale`, the plan does not depend on the currency, but the model's value and multipliers have no meaning.

    It takes the steps of `model.solve` one by one, because that method warns, and threads cannot filter warnings apart.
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
        raw_solution = chain.solve_via_data(model, data, warm_start=True, solver_opts=options)
        solution = chain.invert(raw_solution, inverse)
    except cp.SolverError as error:
        raise SolveError("numerical failure") from error
    if solution.status == cp.USER_LIMIT:
        if not model.is_mixed_integer():
            raise SolveError(TIME_LIMIT_REASON)
        if solution.attr[cp.settings.EXTRA_STATS].primal_solution_status != _HIGHS_FEASIBLE:
            raise SolveError(TIME_LIMIT_REASON)
    elif solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolveError(solution.status)
    model.unpack(solution)
    return bool(solution.status == cp.OPTIMAL)


def _with_unit_costs(data: dict[str, Any]) -> dict[str, Any]:
    """Return a solver's data with the objective divided by its mean coefficient, as tolerances are absolute."""
    linear_key = cp.settings.C if cp.settings.C in data else cp.settings.Q
    linear_costs = data[linear_key]
    coefficients = np.abs(linear_costs[linear_costs != 0])
    if not coefficients.size:
        return data
    objective_keys = [key for key in (linear_key, cp.settings.P) if key in data]
    return data | {key: data[key] / coefficients.mean() for key in objective_keys}
