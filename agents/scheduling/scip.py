"""Stores in SCIP, which solves mixed-integer problems with quadratic costs and with non-convex constraints."""

from typing import Any

import numpy as np

from dercosim.agents.proximal import SolveError
from dercosim.agents.scheduling.methods import Region, Solution
from dercosim.models.arrays import Floats
from dercosim.models.losses import Stores

_GAP = 1e-7


class Programme:
    """A model that holds stores under eqs. 3.1 and 3.2. A problem adds its own variables, constraints and costs."""

    def __init__(self, stores: Stores, steps: int, hours: float, region: Region | None) -> None:
        try:
            import pyscipopt
        except ModuleNotFoundError:
            raise ModuleNotFoundError('this needs SCIP; install it with: pip install "pyscipopt>=6,<7"') from None
        self.model = model = pyscipopt.Model()
        model.hideOutput()
        ones = np.ones((len(stores.power_mw), steps))
        low_mw, high_mw = region or (-stores.power_mw * ones, stores.power_mw * ones)
        self.power_mw = power = model.addMatrixVar(ones.shape, lb=low_mw, ub=high_mw)
        self._loss_mw = loss = model.addMatrixVar(ones.shape)
        energy = model.addMatrixVar(ones.shape, lb=stores.min_mwh * ones, ub=stores.max_mwh * ones)
        model.addMatrixCons(energy[:, :1] == stores.initial_mwh + hours * (power - loss)[:, :1])
        model.addMatrixCons(energy[:, 1:] == energy[:, :-1] + hours * (power - loss)[:, 1:])

        intercept_mw, slope = stores.chord(low_mw, high_mw)
        model.addMatrixCons(loss <= intercept_mw + slope * power)  # eqs. 3.15c and 3.18c
        if stores.quadratic_per_mw.any():
            curve = stores.quadratic_per_mw * power * power
            model.addMatrixCons(loss >= curve if region else loss == curve)  # eq. 3.18b, or 3.6
        elif region:  # eq. 3.15b
            model.addMatrixCons(loss >= stores.charge_loss * power)
            model.addMatrixCons(loss >= -stores.discharge_loss * power)
        else:  # eqs. 3.12 and 3.13
            charge, discharge = model.addMatrixVar(ones.shape), model.addMatrixVar(ones.shape)
            charging = model.addMatrixVar(ones.shape, vtype="B")
            model.addMatrixCons(power == charge - discharge)
            model.addMatrixCons(loss == stores.charge_loss * charge + stores.discharge_loss * discharge)
            model.addMatrixCons(charge <= high_mw * charging)
            model.addMatrixCons(discharge <= -low_mw * (1 - charging))

    def squares(self, values: Any) -> Any:
        """Variables that bound the squares of others from above, as SCIP's objective must be linear."""
        squares = self.model.addMatrixVar(values.shape)
        self.model.addMatrixCons(squares >= values * values)
        return squares

    def minimise(self, cost: Any, limit_s: float, generation_mw: Any = None) -> Solution:
        model = self.model
        model.setObjective(cost)
        model.setParams({"limits/time": limit_s, "limits/gap": _GAP})
        model.optimize()
        if (status := model.getStatus()) == "userinterrupt":
            raise KeyboardInterrupt
        if not model.getNSols():
            raise SolveError(status)

        def values(variables: Any) -> Floats:
            return np.array(model.getVal(variables), dtype=np.float64)

        power_mw, gap = values(self.power_mw), 0.0 if status in ("optimal", "gaplimit") else model.getGap()
        generated_mw = power_mw[:0] if generation_mw is None else values(generation_mw)
        return Solution(model.getObjVal(), power_mw, values(self._loss_mw), generated_mw, gap)
