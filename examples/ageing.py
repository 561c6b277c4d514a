"""A new planner that states a model: a battery that ages faster the fuller it is kept."""

from dataclasses import dataclass

import numpy as np

from dercosim.plugins import Algebra, BatteryState, Flows, Premises, energy_variable


@dataclass
class Calendar:
    cost_per_kwh_h: float = 0.002  # of holding energy

    family = "mixed"

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows):
        charge_kw, discharge_kw = model.variable(0, battery.power_kw), model.variable(0, battery.power_kw)
        model.exclusive(f"{name} charging", charge_kw, discharge_kw, np.full(premises.steps, battery.power_kw))
        stored_kw = battery.charge_efficiency * charge_kw - discharge_kw / battery.discharge_efficiency
        path_kwh = energy_variable(model, premises, battery)
        model.require(flows.battery_kw == charge_kw - discharge_kw)
        model.require(path_kwh[1:] == path_kwh[:-1] + model.times(premises.hours, stored_kw))
        model.spend(self.cost_per_kwh_h * premises.hours, path_kwh[1:])
        return path_kwh
