"""A battery evens out PV to hourly sales, planned in charge and in energy (Aaslid et al. 2020, 4.4)."""

import datetime as dt
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from dercosim.agents.forecast.forecasters import noise
from dercosim.agents.site.general.plan import Plan
from dercosim.models.battery.dynamics import Packs
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.fields import Duration, Whole
from dercosim.scenarios.keys.sites import Prosumer
from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.batteries.pack import IMPORT_PRICE, CellPack, CellReplay, PackKeys
from dercosim.studies.findings import Findings
from dercosim.studies.site_experiment import SiteExperiment

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 26, 7), "zone": "Europe/Berlin", "duration": "12h", "step": "1min"},
    "converter_kw": 150,
}
_MODELS = {"charge": "ivq", "energy": "pe"}  # the planner's models, and the paper's names for them
_SALE_PRICE = IMPORT_PRICE
_CLOUD_H = 0.1
_CLOUD_DEPTH = 0.5


class Keys(PackKeys):
    """The keys of the study `pv-smoothing`."""

    generation: Values | None = None
    hold: Duration = dt.timedelta(hours=1)
    seed: Annotated[Whole, Field(ge=0)] = 0


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Plan the day once with each model, and replay both plans on the cells."""
    experiment = SiteExperiment(keys, issues, once=True)
    clock = experiment.clock
    generation_kw = _generation_kw(keys, experiment)
    experiment.model_cache.steps("hold", keys.hold)
    pack = CellPack(keys, experiment)
    price = np.full(clock.steps, _SALE_PRICE)
    step_ends = slice(clock.step_s - 1, None, clock.step_s)  # among the seconds of a replay

    figures: dict[str, float] = {}
    columns: dict[str, Any] = {"time": experiment.times, "generation_kw": generation_kw}
    for model, label in _MODELS.items():
        battery = pack.battery(model=model, hold=keys.hold)
        site = Prosumer(
            name="site",
            pv=experiment.pv(generation_kw),
            battery=battery,
            import_limit_kw=0,
            export_limit_kw=keys.converter_kw,
        )
        premises = experiment.premises(site, price, price)
        plan = experiment.plan(f"the {model} model", premises)
        sold_kw = -plan.schedule(premises).p_kw[0]
        replay = pack.replay(keys.initial_charge, pack.dc_kw(plan).repeat(clock.step_s))
        columns[f"{label}_sold_kw"] = sold_kw
        columns[f"{label}_planned_ah"] = pack.charges(plan)[1:] * pack.cell.capacity_ah
        columns[f"{label}_replayed_ah"] = replay.charge[step_ends] * pack.cell.capacity_ah
        columns[f"{label}_current_a"] = replay.current_c[step_ends] * pack.cell.capacity_ah
        columns[f"{label}_voltage_v"] = replay.voltage_v[step_ends]

        sold_kwh = clock.hours * sold_kw.sum()
        stock_cost = _SALE_PRICE * battery.discharge_efficiency * (plan.path_kwh[0, 0] - plan.path_kwh[0, -1])
        model_figures = {
            "sold_kwh": sold_kwh,
            "stock_cost": stock_cost,
            "net_cost": stock_cost - _SALE_PRICE * sold_kwh,
            **_limit_violations(pack, replay),
            "clipped_kwh": _clipped_kwh(pack, plan, keys.converter_kw, clock.hours),
        }
        figures |= {f"{label}_{name}": value for name, value in model_figures.items()}

    note = "the replay keeps no limit; beyond the cell's data its spline is extrapolated in current, and held in charge"
    return Findings(figures=figures, table=pd.DataFrame(columns), panels=_panels(pack), notes=[*experiment.notes, note])


def _generation_kw(keys: Keys, experiment: SiteExperiment) -> Floats:
    """Return the user's generation, or SimBench's under synthetic clouds, as its profile is too smooth at this step."""
    ratings_kw = {"PV3": 1.5 * keys.converter_kw}
    generation_kw: Floats = experiment.power("generation", keys.generation, ratings_kw).clip(min=0)
    if keys.generation is not None:
        return generation_kw
    (clouds,) = noise(experiment.clock, keys.seed, ["clouds"], _CLOUD_H)
    sunshine_share: Floats = np.clip(0.7 + _CLOUD_DEPTH * clouds, 0.15, 1)
    return generation_kw * sunshine_share


def _limit_violations(pack: CellPack, replay: CellReplay) -> dict[str, float]:
    """Return the most by which a replay passes the cell's limits on voltage, current and charge."""
    cell = pack.cell
    voltage_v = max(replay.voltage_v.max() - cell.max_v, cell.min_v - replay.voltage_v.min(), 0)
    current_c = max(replay.current_c.max() - cell.max_c, cell.min_c - replay.current_c.min(), 0)
    charge = max(replay.charge.max() - 1, -replay.charge.min(), 0)
    return {
        "voltage_beyond_v": voltage_v,
        "current_beyond_a": cell.capacity_ah * current_c,
        "charge_beyond_ah": cell.capacity_ah * charge,
    }


def _clipped_kwh(pack: CellPack, plan: Plan, rated_kw: float, hours: float) -> float:
    """Return the energy that the plant, which keeps the cell's limits, would clip from a plan."""
    ratings = Packs(
        capacity_kwh=np.full(1, pack.capacity_kwh, dtype=np.float64),
        min_kwh=np.zeros(1),
        max_kwh=np.full(1, pack.capacity_kwh, dtype=np.float64),
        power_kw=np.full(1, rated_kw, dtype=np.float64),
        kva=np.full(1, rated_kw, dtype=np.float64),
    )
    energy_kwh = plan.path_kwh[:, 0].copy()
    total_kwh = 0.0
    for wanted_kw, pv_kw in zip(plan.battery_kw.T.copy(), plan.pv_kw.T.copy(), strict=True):
        _, energy_kwh, _, clipped_kwh = pack.store.run(ratings, energy_kwh, wanted_kw, pv_kw, hours)
        total_kwh += clipped_kwh.sum()
    return total_kwh


def _panels(pack: CellPack) -> dict[str, list[str]]:
    """Return the plot's panels, whose labels state the cell's limits."""

    def of_both_models(*names: str) -> list[str]:
        return [f"{label}_{name}" for name in names for label in _MODELS.values()]

    cell = pack.cell
    min_a = cell.min_c * cell.capacity_ah
    max_a = cell.max_c * cell.capacity_ah
    return {
        "Power, kW": ["generation_kw", *of_both_models("sold_kw")],
        "Charge, Ah": of_both_models("planned_ah", "replayed_ah"),
        f"Voltage, V\n(limits {cell.min_v:.2f}, {cell.max_v:.2f})": of_both_models("voltage_v"),
        f"Current, A\n(limits {min_a:.0f}, {max_a:.0f})": of_both_models("current_a"),
    }
