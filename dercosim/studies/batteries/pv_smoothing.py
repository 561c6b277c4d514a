"""A battery evens out PV to hourly sales, planned in charge and in energy (Aaslid et al. 2020, 4.4)."""

import datetime as dt
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.agents.forecast.forecasters import noise
from dercosim.agents.site.general.plan import Plan
from dercosim.models.battery.dynamics import Packs
from dercosim.scenarios.keys.fields import Duration, Whole
from dercosim.scenarios.keys.sites import Prosumer
from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.batteries.pack import BUY, Pack, PackKeys
from dercosim.studies.common import Findings
from dercosim.studies.site_experiment import SiteExperiment

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 26, 7), "zone": "Europe/Berlin", "duration": "12h", "step": "1min"},
    "converter_kw": 150,
}
_MODELS = {"charge": "ivq", "energy": "pe"}  # the paper's names
_CLOUD_H, _CLOUD_DEPTH = 0.1, 0.5


class Keys(PackKeys):
    generation: Values | None = None
    hold: Duration = dt.timedelta(hours=1)
    seed: Annotated[Whole, Field(ge=0)] = 0


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    experiment, rated_kw = SiteExperiment(keys, issues, once=True), keys.converter_kw
    generation_kw, clock = (
        experiment.power("generation", keys.generation, {"PV3": 1.5 * rated_kw}).clip(min=0),
        experiment.clock,
    )
    if keys.generation is None:  # the profile is too smooth at this step
        generation_kw = generation_kw * np.clip(
            0.7 + _CLOUD_DEPTH * noise(clock, keys.seed, ["clouds"], _CLOUD_H)[0], 0.15, 1
        )
    experiment.model_cache.steps("hold", keys.hold)
    pack, price = Pack(keys, experiment), np.full(clock.steps, BUY)
    figures: dict[str, float] = {}
    cell, columns = pack.cell, {"time": experiment.times, "generation_kw": generation_kw}
    for model, label in _MODELS.items():
        battery = pack.battery(model=model, hold=keys.hold)
        site = Prosumer(
            name="site", pv=experiment.pv(generation_kw), battery=battery, import_limit_kw=0, export_limit_kw=rated_kw
        )
        plan = experiment.plan(f"the {model} model", premises := experiment.premises(site, price, price))
        sold_kw = -plan.schedule(premises).p_kw[0]
        charge, current, voltage_v = pack.replay(keys.initial_charge, pack.dc_kw(plan).repeat(clock.step_s))
        ends = slice(clock.step_s - 1, None, clock.step_s)
        series = {
            "sold_kw": sold_kw,
            "planned_ah": pack.charges(plan)[1:],
            "replayed_ah": charge[ends],
            "current_a": current[ends],
        }
        columns |= {
            f"{label}_{name}": values * (1 if name == "sold_kw" else cell.capacity_ah)
            for name, values in series.items()
        }
        columns[f"{label}_voltage_v"] = voltage_v[ends]
        sold_kwh = clock.hours * sold_kw.sum()
        stock_cost = BUY * battery.discharge_efficiency * (plan.path_kwh[0, 0] - plan.path_kwh[0, -1])
        found: dict[str, Any] = {
            "sold_kwh": sold_kwh,
            "stock_cost": stock_cost,
            "net_cost": stock_cost - BUY * sold_kwh,
            "voltage_beyond_v": max(voltage_v.max() - cell.max_v, cell.min_v - voltage_v.min(), 0),
            "current_beyond_a": cell.capacity_ah * max(current.max() - cell.max_c, cell.min_c - current.min(), 0),
            "charge_beyond_ah": cell.capacity_ah * max(charge.max() - 1, -charge.min(), 0),
            "clipped_kwh": _clipped_kwh(pack, plan, rated_kw, clock.hours),
        }
        figures |= {f"{label}_{name}": value for name, value in found.items()}

    def both(*names: str) -> list[str]:
        return [f"{label}_{name}" for name in names for label in _MODELS.values()]

    panels = {
        "Power, kW": ["generation_kw", *both("sold_kw")],
        "Charge, Ah": both("planned_ah", "replayed_ah"),
        f"Voltage, V\n(limits {cell.min_v:.2f}, {cell.max_v:.2f})": both("voltage_v"),
        f"Current, A\n(limits {cell.min_c * cell.capacity_ah:.0f}, {cell.max_c * cell.capacity_ah:.0f})": both(
            "current_a"
        ),
    }
    note = "the replay keeps no limit; beyond the cell's data its spline is extrapolated in current, and held in charge"
    return Findings(figures, pd.DataFrame(columns), panels, [*experiment.notes, note])


def _clipped_kwh(pack: Pack, plan: Plan, rated_kw: float, hours: float) -> float:
    """On the plant, which keeps the limits."""
    packs = Packs(*np.array([[pack.capacity_kwh], [0], [pack.capacity_kwh], [rated_kw], [rated_kw]], dtype=np.float64))
    energy_kwh, total_kwh = plan.path_kwh[:, 0].copy(), 0.0
    for wanted_kw, pv_kw in zip(plan.battery_kw.T.copy(), plan.pv_kw.T.copy(), strict=True):
        _, energy_kwh, _, clipped_kwh = pack.store.run(packs, energy_kwh, wanted_kw, pv_kw, hours)
        total_kwh += clipped_kwh.sum()
    return total_kwh
