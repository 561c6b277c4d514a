"""The pack of Aaslid et al. 2020 that both of their studies use, and its plans replayed second by second."""

import datetime as dt
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from dercosim.agents.planners.nlp_aaslid import converter_efficiencies
from dercosim.agents.site.general.plan import Plan
from dercosim.models.battery.cell import trace
from dercosim.models.battery.dynamics import CellStore
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.batteries import Battery, Cell, Converter
from dercosim.scenarios.keys.fields import Duration, Fraction, Positive, Whole
from dercosim.studies.site_experiment import SiteExperiment, Timed, with_planner

# Tables 2 and 3, taken as cents.
BUY, SELL, _END_VALUE = 0.10, 0.09, 0.15
_CELL_EFFICIENCY = 0.98  # of the energy model, each way; the paper gives none


class PackKeys(Timed):
    cell: Cell | None = None
    converter: Converter | None = None
    cells: Annotated[Whole, Field(ge=1)] = 192
    converter_kw: Positive
    initial_charge: Fraction = 20 / 29
    time_limit: Duration = dt.timedelta(seconds=60)


class Pack:
    def __init__(self, keys: PackKeys, experiment: SiteExperiment) -> None:
        """Raises InputError with every fault so far."""
        self._keys, rated_kw = keys, keys.converter_kw
        models: dict[str, Any] = {"plant": "cell", "cell": keys.cell, "converter": keys.converter, "dc_coupled": True}
        battery = Battery(capacity_kwh=1, power_kw=rated_kw, min_soc=0, **models)
        store = experiment.model_cache.battery_models("", battery).build.store
        experiment.ready()
        assert isinstance(store, CellStore)
        self.store, self.cell = store, store.cell
        self.capacity_kwh = keys.cells * self.cell.capacity_ah * self.cell.mean_v / 1e3
        soc = float(self.cell.energy(keys.initial_charge))
        charging, discharging = converter_efficiencies(store.converter, 1.0)
        changes = {
            "capacity_kwh": self.capacity_kwh,
            "initial_soc": soc,
            "charge_efficiency": _CELL_EFFICIENCY * charging,
            "discharge_efficiency": _CELL_EFFICIENCY * discharging,
        }
        self._battery = battery.model_copy(update=changes)

    def battery(self, **planner: Any) -> Battery:
        shared = {"kind": "aaslid", "end_value_per_kwh": _END_VALUE, "time_limit": self._keys.time_limit}
        return with_planner(self._battery, shared | planner)

    def charges(self, plan: Plan) -> Floats:
        """Before the first step and after each."""
        return self.cell.charge(plan.path_kwh[0] / self.capacity_kwh)

    def dc_kw(self, plan: Plan) -> Floats:
        """What the real converter leaves for the cells."""
        rated_kw, (battery_kw,), (pv_kw,) = self._keys.converter_kw, plan.battery_kw, plan.pv_kw
        return np.asarray(battery_kw - rated_kw * self.store.converter.loss((battery_kw - pv_kw) / rated_kw))

    def replay(self, charge: float, dc_kw: Floats) -> Floats:
        """Charge, current and voltage after each second, with no limit kept."""
        return trace(self.cell, charge, dc_kw / self.capacity_kwh)
