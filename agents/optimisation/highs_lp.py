"""A linear programme in HiGHS that keeps its matrix and basis, for problems that come again with other numbers."""

import highspy
import numpy as np
from scipy import sparse

from dercosim.agents.optimisation.solve import TIME_LIMIT_S, SolveError
from dercosim.models.numerics.arrays import Floats


def block_slices(sizes: dict[str, int]) -> dict[str, slice]:
    """Return the slice of a vector that each named block takes, if blocks of these sizes lie one after another."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


class LinearProgramme:
    """A linear programme with a fixed matrix A, whose costs and bounds may change between solves.

        minimise   costs·x
        subject to low ≤ x ≤ high,   lower ≤ A·x ≤ upper

    Each solve starts from the basis of the last one.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        row_count, column_count = matrix.shape
        self._rows = np.arange(row_count, dtype=np.int32)
        self._columns = np.arange(column_count, dtype=np.int32)
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        # The bounds are placeholders until `minimise` sets them.
        column_bounds = np.zeros(column_count)
        row_bounds = np.zeros(row_count)
        self._highs.addVars(column_count, column_bounds, column_bounds)
        row_starts = matrix.indptr[:-1]
        self._highs.addRows(row_count, row_bounds, row_bounds, matrix.nnz, row_starts, matrix.indices, matrix.data)

    def price(self, costs: Floats) -> None:
        """Set the cost of each variable for the solves that follow."""
        self._highs.changeColsCost(len(costs), self._columns, costs)

    def minimise(self, low: Floats, high: Floats, lower: Floats, upper: Floats) -> tuple[float, Floats]:
        """Return the least cost and the variables that reach it, or raise SolveError if HiGHS finds no optimum.

        `low` and `high` bound the variables. `lower` and `upper` bound the rows.
        """
        highs = self._highs
        highs.changeColsBounds(len(low), self._columns, low, high)
        highs.changeRowsBounds(len(lower), self._rows, lower, upper)
        highs.setOptionValue("time_limit", highs.getRunTime() + TIME_LIMIT_S)  # HiGHS's clock runs on over all solves
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:  # an old basis can be ill-conditioned
            highs.clearSolver()
            highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolveError(highs.modelStatusToString(highs.getModelStatus()))
        return highs.getObjectiveValue(), np.array(highs.getSolution().col_value)
