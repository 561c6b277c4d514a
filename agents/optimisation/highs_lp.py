"""A linear programme in HiGHS that keeps its matrix and basis, for problems that come again with other numbers."""

import highspy
import numpy as np
from scipy import sparse

from dercosim.agents.optimisation.solve import TIME_LIMIT_S, SolveError
from dercosim.models.numerics.arrays import Floats


def slices(sizes: dict[str, int]) -> dict[str, slice]:
    """Where blocks of these sizes lie, one after another."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


class LinearProgramme:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self._highs, (rows, columns) = highspy.Highs(), matrix.shape
        self._rows, self._columns = np.arange(rows, dtype=np.int32), np.arange(columns, dtype=np.int32)
        self._highs.setOptionValue("output_flag", False)
        self._highs.addVars(columns, np.zeros(columns), np.zeros(columns))
        self._highs.addRows(
            rows, np.zeros(rows), np.zeros(rows), matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def price(self, costs: Floats) -> None:
        self._highs.changeColsCost(len(costs), self._columns, costs)

    def minimise(self, low: Floats, high: Floats, lower: Floats, upper: Floats) -> tuple[float, Floats]:
        """Within bounds on the variables, and on the rows. Raises SolveError."""
        highs = self._highs
        highs.changeColsBounds(len(low), self._columns, low, high)
        highs.changeRowsBounds(len(lower), self._rows, lower, upper)
        highs.setOptionValue("time_limit", highs.getRunTime() + TIME_LIMIT_S)  # its clock runs on over all solves
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:  # an old basis can be ill-conditioned
            highs.clearSolver()
            highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolveError(highs.modelStatusToString(highs.getModelStatus()))
        return highs.getObjectiveValue(), np.array(highs.getSolution().col_value)
