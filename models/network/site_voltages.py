"""The voltages that sites meet at their own nodes."""

from typing import Any

import numpy as np

from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.network.powerflow import GridPlant
from dercosim.models.numerics.arrays import Floats, Ints


class SiteVoltages:
    """A function from the sites' net powers to their voltages in per unit, or NaN for a site that is on no feeder."""

    def __init__(self, feeder: FeederModel, nodes: Ints) -> None:
        self._feeder = feeder
        self._nodes = nodes
        self._grid = GridPlant(feeder, nodes)

    def __call__(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        return np.where(self._nodes == NOWHERE, np.nan, self._grid.run(p_kw, q_kvar).vm_pu[self._nodes])

    def __reduce__(self) -> tuple[Any, ...]:
        """The model inside a GridPlant cannot be pickled, so it is built again."""
        return SiteVoltages, (self._feeder, self._nodes)
