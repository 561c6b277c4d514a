"""The one call through which every cvxpy model is solved."""

import threading
from typing import Any

import cvxpy as cp
import numpy as np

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
