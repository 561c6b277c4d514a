"""The pack of Aaslid et al. 2020 that both of their studies use, and its plans replayed second by second."""

import datetime as dt
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from dercosim.agents.planners.nlp_aaslid import converter_efficiencies
from dercosim.agents.site.general.plan import Plan
from dercosim.models.battery.cell import trace
from dercosim.models.battery.dynamics import CellDynamics
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.batteries import Battery, Cell, Converter
from dercosim.scenarios.keys.fields import Duration, Fraction, Positive, Whole
from dercosim.studies.site_experiment import SiteExperiment, TimedKeys, with_planner

# The prices per kWh of Tables 2 and 3, taken as cents.
IMPORT_PRICE = 0.10
EXPORT_PRICE = 0.09
_END_VALUE_PER_KWH = 0.15
_CELL_EFFICIENCY = 0.98  # of the energy model, each way; the paper gives none


class PackKeys(TimedKeys):
    """The keys that describe the pack and its converter."""

    cell: Cell | None = None
    converter: Converter | None = None
    cells: Annotated[Whole, Field(ge=1)] = 192
    converter_kw: Positive
    initial_charge: Fraction = 20 / 29
    time_limit: Duration = dt.timedelta(seconds=60)


class CellReplay(NamedTuple):
    """The state of one cell after each second of a replay."""

    charge: Floats  # as a share of its capacity
    current_c: Floats  # as a C-rate
    voltage_v: Floats


class CellPack:
    """A pack of equal cells behind a converter that it shares with the site's PV."""

    def __init__(self, keys: PackKeys, experiment: SiteExperiment) -> None:
        """Fit the cell and the converter, and raise InputError if any input so far was wrong."""
        self._keys = keys
        # The capacity follows from the fitted cell, so a nominal one stands in until that is known.
        battery = Battery(
            capacity_kwh=1,
            power_kw=keys.converter_kw,
            min_soc=0,
            plant="cell",
            cell=keys.cell,
            converter=keys.converter,
            dc_coupled=True,
        )
        store = experiment.model_cache.battery_models("", battery).build.store
        experiment.check()
        assert isinstance(store, CellDynamics)
        self.store = store
        self.cell = store.cell
        self.capacity_kwh = keys.cells * self.cell.capacity_ah * self.cell.mean_v / 1e3
        charging, discharging = converter_efficiencies(store.converter, 1.0)
        fitted_keys = {
            "capacity_kwh": self.capacity_kwh,
            "initial_soc": float(self.cell.energy(keys.initial_charge)),
            "charge_efficiency": _CELL_EFFICIENCY * charging,
            "discharge_efficiency": _CELL_EFFICIENCY * discharging,
        }
        self._battery = battery.model_copy(update=fitted_keys)

    def battery(self, **planner_keys: Any) -> Battery:
        """Return the pack as a scenario's battery, under Aaslid's planner with these keys."""
        planner = {"kind": "aaslid", "end_value_per_kwh": _END_VALUE_PER_KWH, "time_limit": self._keys.time_limit}
        return with_planner(self._battery, planner | planner_keys)

    def charges(self, plan: Plan) -> Floats:
        """Return the planned charge, as a share of the capacity, before the first step and after each."""
        return self.cell.charge(plan.path_kwh[0] / self.capacity_kwh)

    def dc_kw(self, plan: Plan) -> Floats:
        """Return the power that the real converter leaves for the cells in each step of a plan."""
        rated_kw = self._keys.converter_kw
        (battery_kw,) = plan.battery_kw
        (pv_kw,) = plan.pv_kw
        loss_kw = rated_kw * self.store.converter.loss((battery_kw - pv_kw) / rated_kw)
        return np.asarray(battery_kw - loss_kw)

    def replay(self, initial_charge: float, dc_kw: Floats) -> CellReplay:
        """Apply one power for each second to the cells, with no limit kept."""
        charge, current_c, voltage_v = trace(self.cell, initial_charge, dc_kw / self.capacity_kwh)
        return CellReplay(charge=charge, current_c=current_c, voltage_v=voltage_v)
